"""Requests by site and object over the last day, for the sites' owners."""

import heapq
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from backbone import store

if TYPE_CHECKING:
    from redis.asyncio import Redis

HOURS = 24
OBJECTS_A_REPORT = 500
OBJECTS_AN_HOUR = 10_000


def _keys(domain: str, kind: str) -> list[str]:
    """Newest first."""
    return [store.key(domain, f"{kind}:{int(time.time()) // 3600 - age}") for age in range(HOURS)]


async def add_counts(
    redis: "Redis", domain: str, sites: Mapping[str, int], objects: Mapping[bytes, int]
) -> None:
    """A site's count is exact. An object's leaves out the reports in which it was not among the most wanted."""
    pipeline = redis.pipeline(transaction=False)
    most_wanted = heapq.nlargest(OBJECTS_A_REPORT, objects.items(), key=lambda pair: pair[1])
    for kind, counts in (("site-hits", sites.items()), ("object-hits", most_wanted)):
        key = _keys(domain, kind)[0]
        for name, count in counts:
            pipeline.zincrby(key, count, name)
        pipeline.zremrangebyrank(key, 0, -OBJECTS_AN_HOUR - 1)
        pipeline.expire(key, HOURS * 3600)
    await pipeline.execute()


async def read_counts(redis: "Redis", domain: str, most: int) -> dict[str, list[dict[str, Any]]]:
    found: dict[str, list[dict[str, Any]]] = {}
    for kind, label in (("site", "site"), ("object", "url")):
        counts: Any = await redis.zunion(_keys(domain, f"{kind}-hits"), withscores=True)
        found[f"{kind}s"] = [
            {label: name.removeprefix(b"/").decode("ascii", "backslashreplace"), "requests": int(count)}
            for name, count in counts[::-1][: most if kind == "object" else None]
        ]
    return found
