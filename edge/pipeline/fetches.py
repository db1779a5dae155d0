"""The fetches under way, so that concurrent misses share one, and what recent ones taught."""

from cachetools import TTLCache

from edge import clock
from edge.caching.directives import NO_DIRECTIVES
from edge.caching.reuse import may_reuse, may_reuse_while_revalidating
from edge.caching.sharing import credentials_of
from edge.caching.storability import NotStored
from edge.caching.variants import Variant, select_alike, selects
from edge.errand import Errand
from edge.pipeline.fetch import Fetch, Outcome
from edge.pipeline.tasks import Background
from edge.storage.cache import Cache
from edge.storage.entry import Entry
from edge.storage.purges import Verdict
from edge.upstream.forwarder import Forwarder
from edge.upstream.response import OnInterim

UNCACHEABLE_SECONDS = 60
MAX_HINTS = 20_000

# These say nothing of what the next request for the URL will get.
_PASSING_REASONS = (NotStored.STATUS, NotStored.NO_MEMORY)


def _hint(errand: Errand) -> int:
    # A hash bounds the memory, and a collision only costs one shared fetch.
    return hash((errand.route.key, credentials_of(errand.request.fields.headers)))


def _still_usable(entry: Entry) -> bool:
    """A body can take longer to arrive than its response stays fresh."""
    judged = (entry.freshness, NO_DIRECTIVES, clock.now())
    return may_reuse(*judged) or may_reuse_while_revalidating(*judged)


class Fetches:
    def __init__(self, cache: Cache, forwarder: Forwarder, background: Background) -> None:
        self._cache = cache
        self.forwarder = forwarder
        self._background = background
        self._by_key: dict[bytes, dict[Fetch, None]] = {}
        self._uncacheable: TTLCache[int, NotStored] = TTLCache(MAX_HINTS, UNCACHEABLE_SECONDS)

    def __len__(self) -> int:
        return sum(map(len, self._by_key.values()))

    def was_uncacheable(self, errand: Errand) -> bool:
        """Such requests go straight to the origin, and do not wait for one another."""
        return _hint(errand) in self._uncacheable

    def new(self, errand: Errand, stale: Entry | None) -> Fetch:
        key = errand.route.key
        fetch = Fetch(self._cache, self.forwarder, self._background, errand, stale, self._ended)
        self._by_key.setdefault(key, {})[fetch] = None
        return fetch

    def start_shared(self, errand: Errand, stale: Entry | None, on_interim: OnInterim | None = None) -> Fetch:
        fetch = self.new(errand, stale)
        fetch.joinable = True
        fetch.stage = self.forwarder.first_stage(errand)
        self._background.start(fetch.run(on_interim=on_interim))
        return fetch

    def joinable(self, errand: Errand, varies_like: Variant | None = None) -> Fetch | None:
        key, fields = errand.route.key, errand.request.fields
        for fetch in self._by_key.get(key, ()):
            # Waiting for a fetch that has not got further than this request could mean waiting for itself.
            if not fetch.joinable or (fetch.outcome is None and fetch.stage <= errand.claim.stage):
                continue
            other = fetch.errand.request.fields
            if fetch.outcome is not None:
                entry = fetch.outcome.entry
                if (
                    entry
                    and not entry.dropped
                    and selects(fields, entry.variant)
                    and _still_usable(entry)
                    and self._cache.check(entry)
                    and entry.is_current
                ):
                    return fetch
            elif (
                (other.secure, other.overrides) == (fields.secure, fields.overrides)
                and (varies_like is None or select_alike(fields, other, varies_like))
                and self._cache.marks.verdict(key, [], fetch.position) is Verdict.CURRENT
            ):
                return fetch
        return None

    def _ended(self, fetch: Fetch) -> None:
        key = fetch.errand.route.key
        fetches = self._by_key[key]
        del fetches[fetch]
        if not fetches:
            del self._by_key[key]
        if fetch.outcome is not None:
            self._learn(fetch, fetch.outcome)

    def _learn(self, fetch: Fetch, outcome: Outcome) -> None:
        errand = fetch.errand
        if outcome.entry is not None:
            if self._uncacheable:
                self._uncacheable.pop(_hint(errand), None)
        elif (
            outcome.not_stored is not None
            and outcome.not_stored not in _PASSING_REASONS
            and (outcome.status or 0) < 500
            and not errand.request.fields.asked.no_store
            and not self.was_uncacheable(errand)
        ):
            self._uncacheable[_hint(errand)] = outcome.not_stored

    def invalidate(self, key: bytes) -> None:
        """Those under way may bring what was there before a write."""
        for fetch in list(self._by_key.get(key, ())):
            fetch.invalidate()
