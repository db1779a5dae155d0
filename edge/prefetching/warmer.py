"""Fetches one object the way an anonymous browser would, so that it lands under the key that browsers ask for."""

import asyncio
import time

from backbone.config import Config
from backbone.prefetching.plans import Wanted
from edge import clock
from edge.caching.reuse import may_reuse
from edge.errand import Errand
from edge.http.headers import Headers
from edge.messages import Bytes, Refusal, Request
from edge.pipeline.steps import Pipeline
from edge.pipeline.warming import Nobody, NotWorthIt
from edge.storage.cache import Cache
from edge.storage.purges import Verdict, tags_of
from edge.upstream.claims import FROM_CLIENT
from edge.upstream.errors import UpstreamError

# Each fetch counts as at least this much, which also limits the requests a second.
MIN_COST_BYTES = 20_000

_BROWSER_LINES = [
    (b"User-Agent", b"Edgeward-Prefetch"),
    (b"Accept", b"*/*"),
    (b"Accept-Encoding", b"br, gzip"),
]


class Pace:
    def __init__(self, bytes_a_second: float) -> None:
        self.rate = bytes_a_second
        self._free_at = 0.0

    async def spend(self, size: int) -> None:
        now = time.monotonic()
        self._free_at = max(self._free_at, now - 0.1) + size / self.rate
        await asyncio.sleep(max(0, self._free_at - now))


class _Paced(Nobody):
    """A large body arrives as fast as it is read, so slow reading limits the fetch."""

    def __init__(self, errand: Errand, pace: Pace) -> None:
        super().__init__(errand)
        self._pace = pace

    async def write(self, data: Bytes) -> None:
        await super().write(data)
        await self._pace.spend(len(data))


class Warmer:
    def __init__(self, config: Config, cache: Cache, pipeline: Pipeline, pace: Pace) -> None:
        self.config = config
        self.pace = pace
        self._cache = cache
        self._pipeline = pipeline

    def _errand(self, wanted: Wanted) -> Errand | None:
        router = self._cache.router
        if (route := router.route_of_key(wanted.key.encode("latin-1"))) is None or route.policy.bypass:
            return None
        host = self.config.hosts.hostname(route.serial).encode() if wanted.on_serial_host else route.host
        fields = router.digest(Headers([(b"Host", host), *_BROWSER_LINES]), wanted.secure, False)
        return Errand(Request(b"GET", route.target, fields, "127.0.0.1"), route, FROM_CLIENT, warming=True)

    def _purged_since(self, wanted: Wanted, tags: list[bytes]) -> bool:
        return self._cache.marks.verdict(wanted.key.encode("latin-1"), tags, wanted.position) is Verdict.HARD

    async def warm(self, wanted: Wanted, planned: bool) -> tuple[str, int]:
        """`fetched`, `held` or why not, and the size. An operator's order may name what a plan may not."""
        if (errand := self._errand(wanted)) is None:
            return "bypass", 0
        if planned and (errand.route.policy.signed or self._purged_since(wanted, [])):
            return "withdrawn", 0
        fields = errand.request.fields
        if held := await self._cache.find(errand.route.key, fields):
            is_fresh = not held.doubt and may_reuse(held.freshness, fields.asked, clock.now())
            # One that went stale unused is not renewed until a client wants it.
            if (is_fresh and (planned or held.body is not None)) or (planned and held.prefetched):
                return "held", held.length or 0
        sink = _Paced(errand, self.pace)
        await self.pace.spend(MIN_COST_BYTES)
        try:
            await self._pipeline.look_up(errand, sink)
        except (NotWorthIt, UpstreamError, Refusal) as error:
            return str(error), 0
        if (entry := errand.entry) is None or sink.status != 200:
            return f"status {sink.status}", 0
        if planned and self._purged_since(wanted, tags_of(entry.headers)):
            self._cache.drop(entry)  # Its tags are known only now.
            return "withdrawn", 0
        if entry is not held and not errand.trail.collapsed:
            self._cache.memory.prefetches.arrived(entry)
        return "fetched" if errand.trail.forward else "held", entry.length or 0
