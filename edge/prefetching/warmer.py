"""Fetches one object the way an anonymous browser would, so that it lands under the key that browsers ask for."""

import asyncio
import time

from backbone.config import Config
from backbone.prefetching.plans import Wanted
from edge import clock
from edge.caching.reuse import may_reuse
from edge.context import FROM_CLIENT, RequestContext
from edge.http.headers import Headers
from edge.http.messages import Refusal, Request
from edge.pipeline.steps import Pipeline
from edge.routing import route_in
from edge.storage.cache import Cache
from edge.storage.purges import Verdict, tags_of

# Each fetch counts as at least this much, which also limits the requests a second.
MIN_COST_BYTES = 20_000

_BROWSER_LINES = [
    (b"User-Agent", b"Edgeward-Prefetch"),
    (b"Accept", b"*/*"),
    (b"Accept-Encoding", b"br, gzip"),
]


class Pace:
    """Spreads bytes over time."""

    def __init__(self, bytes_a_second: float) -> None:
        self.rate = bytes_a_second
        self._free_at = 0.0

    def delay_after(self, size: int) -> float:
        now = time.monotonic()
        self._free_at = max(self._free_at, now - 0.1) + size / self.rate
        return max(0, self._free_at - now)

    async def spend(self, size: int) -> None:
        await asyncio.sleep(self.delay_after(size))


class Warmer:
    """Fetches planned and ordered objects, at its `pace`."""

    def __init__(self, config: Config, cache: Cache, pipeline: Pipeline, pace: Pace) -> None:
        self.config = config
        self.pace = pace
        self._cache = cache
        self._pipeline = pipeline

    def _context(self, wanted: Wanted) -> RequestContext | None:
        router = self._cache.router
        if (route := router.route_of_key(wanted.key.encode("latin-1"))) is None:
            return None
        host = self.config.hosts.hostname(route.serial).encode() if wanted.on_serial_host else route.host
        fields = router.digest(Headers([(b"Host", host), *_BROWSER_LINES]), wanted.secure, False)
        request = Request(b"GET", route.target, fields, "127.0.0.1")
        try:
            route = route_in(route.site, route.host, route.target, request)
        except Refusal:
            return None
        if route.ruling.bypass or route.ruling.actions.redirect:
            return None
        context = RequestContext(request, route, FROM_CLIENT, warming=True)
        context.shape(uses_cache=True)
        return context

    def _purged_since(self, wanted: Wanted, tags: list[bytes]) -> bool:
        return self._cache.marks.verdict(wanted.key.encode("latin-1"), tags, wanted.position) is Verdict.HARD

    async def warm(self, wanted: Wanted, planned: bool) -> tuple[str, int]:
        """`fetched`, `held` or why not, and the size. An operator's order may name what a plan may not."""
        if (context := self._context(wanted)) is None:
            return "bypass", 0
        if planned and (context.route.policy.signed or self._purged_since(wanted, [])):
            return "withdrawn", 0
        fields = context.request.fields
        if held := await self._cache.find(context.route.key, fields):
            is_fresh = not held.verdict and may_reuse(held.freshness, fields.asked, clock.now())
            # One that went stale unused is not renewed until a client wants it.
            if (is_fresh and (planned or held.body is not None)) or (planned and held.prefetched):
                return "held", held.length or 0
        await self.pace.spend(MIN_COST_BYTES)
        done = await self._pipeline.warm(context, self.pace.delay_after)
        if done.error is not None:
            return str(done.error), 0
        if (entry := done.entry) is None or done.status != 200:
            return f"status {done.status}", 0
        if planned and self._purged_since(wanted, tags_of(entry.headers)):
            self._cache.drop(entry)  # Its tags are known only now.
            return "withdrawn", 0
        if entry is not held and not context.cache_status.collapsed:
            self._cache.memory.prefetches.arrived(entry)
        return "fetched" if context.cache_status.forward else "held", entry.length or 0
