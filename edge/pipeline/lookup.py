"""One GET or HEAD on its way through the cache: use what is stored, join a fetch, or make one."""

import math

from edge import clock
from edge.caching.reuse import (
    ERROR_STATUSES,
    may_join,
    may_reuse,
    may_reuse_on_error,
    may_reuse_while_revalidating,
)
from edge.caching.sharing import credentials_of
from edge.caching.variants import Variant, selects
from edge.errand import Errand, Trail
from edge.http.headers import Headers
from edge.messages import Sink
from edge.pipeline.delivery import Delivery
from edge.pipeline.fetch import End, Fetch, Outcome
from edge.pipeline.fetches import Fetches
from edge.pipeline.slices import Changed
from edge.storage.cache import Cache
from edge.storage.entry import Entry
from edge.storage.purges import Verdict
from edge.upstream.errors import UpstreamError

MAX_ROUNDS = 4


class Lookup:
    __slots__ = (
        "_alone",
        "_as_is",
        "_cache",
        "_delivery",
        "_errand",
        "_fetches",
        "_fields",
        "_sink",
        "_stale",
        "_varies_like",
    )

    def __init__(
        self, cache: Cache, fetches: Fetches, delivery: Delivery, errand: Errand, sink: Sink
    ) -> None:
        self._cache = cache
        self._fetches = fetches
        self._delivery = delivery
        self._errand = errand
        self._fields = errand.request.fields
        self._sink = sink
        self._stale: Entry | None = None
        # What earlier rounds have shown.
        asked = self._fields.asked
        self._as_is = asked.no_store
        # A cache upstream may answer a lenient request with something that others did not agree to.
        self._alone = asked.no_cache or asked.max_stale is not None or asked.stale_if_error is not None
        self._varies_like: Variant | None = None

    async def run(self) -> None:
        for round_number in range(1, MAX_ROUNDS + 1):
            self._as_is = self._as_is or round_number == MAX_ROUNDS
            try:
                if await self._use_stored() or await self._use_fetch():
                    return
            except Changed:
                if self._sink.committed or round_number == MAX_ROUNDS:
                    raise

    async def _use_stored(self) -> bool:
        errand, asked = self._errand, self._fields.asked
        entry = self._stale = await self._cache.find(errand.route.key, self._fields)
        now = clock.now()
        if entry is None:
            others = errand.route.key in self._cache.memory.variants
            errand.trail = Trail("vary-miss" if others else "uri-miss")
        elif not entry.doubt and may_reuse(entry.freshness, asked, now):
            await self._delivery.deliver(errand, self._sink, Trail(ttl=_staleness(entry, now)), entry)
            return True
        elif not entry.doubt and may_reuse_while_revalidating(entry.freshness, asked, now):
            may_fetch = not (asked.no_store or asked.only_if_cached)
            if may_fetch and self._fetches.joinable(errand, entry.variant) is None:
                self._fetches.start_shared(errand, entry).release()
            trail = Trail(ttl=_staleness(entry, now), detail="stale-while-revalidate")
            await self._delivery.deliver(errand, self._sink, trail, entry)
            return True
        else:
            errand.trail = Trail(
                "request" if now < entry.freshness.fresh_until and not entry.doubt else "stale"
            )
            self._varies_like = entry.variant
            # Each use of such a response must be validated for the client in question.
            self._alone = self._alone or not entry.freshness.has_lifetime
        if asked.only_if_cached:
            # The worker that owns the key may have it.
            self._alone = self._fetches.forwarder.first_stage(errand).is_worker
            if self._alone:
                return False
            raise _nothing_cached()
        return False

    async def _use_fetch(self) -> bool:
        errand, fetches = self._errand, self._fetches
        as_is = self._as_is or (self._stale is None and fetches.was_uncacheable(errand))
        as_is = as_is and not self._fields.asked.only_if_cached
        alone = as_is or self._alone
        if not alone and (joined := fetches.joinable(errand, self._varies_like)) is not None:
            return await self._use_joined(joined)
        fetch = (
            fetches.new(errand, self._stale)
            if alone
            else fetches.start_shared(errand, self._stale, self._sink.interim)
        )
        try:
            return await self._use_own(
                await (fetch.run(as_is, self._sink.interim) if alone else fetch.wait())
            )
        finally:
            fetch.release()

    async def _use_own(self, outcome: Outcome) -> bool:
        errand, trail, entry = self._errand, self._errand.trail, outcome.entry
        if outcome.end is End.ASK_AS_IS:
            if self._fields.asked.only_if_cached:
                raise _nothing_cached()
            self._as_is = True
            return False
        trail.status = outcome.status
        if await self._cover_failure(outcome):
            return True
        trail.detail = outcome.not_stored.value if outcome.not_stored else None
        if outcome.response is not None:
            await self._delivery.relay(errand, self._sink, trail, outcome.response)
        elif entry is not None and outcome.headers is not None:
            trail.stored = outcome.end is End.SHARED and not entry.dropped
            trail.before, trail.from_worker = outcome.cache_status, outcome.from_worker
            headers = (
                Headers(outcome.headers.lines + outcome.personal) if outcome.personal else outcome.headers
            )
            await self._delivery.deliver(
                errand, self._sink, trail, entry, headers, outcome.fill, outcome.made_for
            )
        return True

    async def _use_joined(self, fetch: Fetch) -> bool:
        outcome = await fetch.wait()
        errand, trail, entry, asked = self._errand, self._errand.trail, outcome.entry, self._fields.asked
        trail.status, trail.collapsed = outcome.status, True
        if await self._cover_failure(outcome):
            return True
        # Someone else's credentials say nothing about what a request with fewer will get.
        would_fare_alike = credentials_of(self._fields.headers) >= fetch.credentials
        if outcome.end is not End.SHARED or entry is None:
            self._alone = would_fare_alike
            return False
        self._varies_like = entry.variant
        if (
            entry.dropped
            or not self._cache.check(entry)
            or entry.doubt > (Verdict.SOFT if outcome.stands_in else Verdict.CURRENT)
            or not selects(self._fields, entry.variant)
        ):
            return False
        if not may_join(entry.freshness, asked, clock.now()):
            self._alone = would_fare_alike
            return False
        trail.before, trail.from_worker = outcome.cache_status, outcome.from_worker
        await self._delivery.deliver(errand, self._sink, trail, entry, outcome.headers, outcome.fill)
        return True

    async def _cover_failure(self, outcome: Outcome) -> bool:
        """Serves the stale response in place of an error, where allowed. Raises if there is neither."""
        response, stale, now = outcome.response, self._stale, clock.now()
        unreachable = isinstance(outcome.error, UpstreamError)
        if response is not None and response.status in ERROR_STATUSES:
            unreachable = b"error=" in response.headers.get(b"proxy-status", b"")  # As a peer reports it.
        elif not unreachable:
            stale = None
        if (
            stale is not None
            and not stale.dropped
            and self._cache.check(stale)
            and stale.doubt <= Verdict.SOFT
        ):
            grace = stale.freshness.outage_grace if unreachable else stale.freshness.error_grace
            if may_reuse_on_error(stale.freshness, self._fields.asked, now, grace):
                trail = self._errand.trail
                trail.ttl, trail.detail = _staleness(stale, now), "stale-if-error"
                await self._delivery.deliver(self._errand, self._sink, trail, stale)
                return True
        if isinstance(outcome.error, UpstreamError) and stale and stale.freshness.directives.must_revalidate:
            raise UpstreamError(outcome.error.kind, str(outcome.error), 504)  # RFC 9111 §5.2.2.2
        if outcome.error is not None:
            raise outcome.error.with_traceback(None)
        return False


def _nothing_cached() -> UpstreamError:
    return UpstreamError("http_request_denied", "only-if-cached was asked, and nothing usable is", 504)


def _staleness(entry: Entry, now: float) -> int | None:
    """Cache-Status's `ttl`, given only when it is negative: Age and Cache-Control tell the rest."""
    left = entry.freshness.fresh_until - now
    return math.floor(left) if left < 0 else None
