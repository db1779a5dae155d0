"""The connection to Redis, and the names of a network's keys in it."""

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

FORMAT_VERSION = 1
STORE_ERRORS = (RedisError, OSError, TimeoutError)


def connect(url: str, timeout: float = 2.0) -> Redis:
    """A client that fails fast: callers go on with what they last knew, and try again themselves."""
    client: Redis = Redis.from_url(
        url, socket_timeout=timeout, socket_connect_timeout=timeout, retry=Retry(NoBackoff(), 0)
    )
    return client


def key(domain: str, name: str) -> str:
    """Networks with different domains can share one Redis."""
    return f"edgeward:v{FORMAT_VERSION}:{domain}:{name}"
