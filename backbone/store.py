"""The connection to Redis, and the names of a network's keys in it."""

import contextlib
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

from backbone.errors import EdgewardError

# The client is slow to import, and a member of a network without Redis never needs it.
if TYPE_CHECKING:
    from redis.asyncio import Redis

FORMAT_VERSION = 1


def errors() -> tuple[type[Exception], ...]:
    from redis.exceptions import RedisError

    return RedisError, OSError, TimeoutError


def connect(url: str, timeout: float = 2.0) -> "Redis":
    """A client that fails fast: callers go on with what they last knew, and try again themselves."""
    from redis.asyncio import Redis
    from redis.asyncio.retry import Retry
    from redis.backoff import NoBackoff

    client: Redis = Redis.from_url(
        url, socket_timeout=timeout, socket_connect_timeout=timeout, retry=Retry(NoBackoff(), 0)
    )
    return client


@contextlib.asynccontextmanager
async def session(url: str) -> AsyncIterator["Redis"]:
    """For a command that asks once, and has a person to tell if that fails."""
    try:
        async with connect(url) as redis:
            yield redis
    except errors() as error:
        raise EdgewardError(f"cannot read from Redis: {error}") from None


def key(domain: str, name: str) -> str:
    """Networks with different domains can share one Redis."""
    return f"edgeward:v{FORMAT_VERSION}:{domain}:{name}"
