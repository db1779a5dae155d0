"""The short cut for a plain GET whose whole answer is in memory: no task, and a head made beforehand.

It decides with the same functions as `steps`, and leaves to `steps` whatever it cannot answer at once.
"""

from edge.caching.reuse import may_reuse
from edge.caching.variants import selects
from edge.errand import Trail
from edge.http.headers import response_head
from edge.messages import Fields
from edge.observing import Observer
from edge.pipeline.compression import representation, wanted_coding
from edge.pipeline.presenter import Presenter
from edge.pipeline.segments import SegmentsAhead
from edge.storage.cache import Cache
from edge.storage.entry import Entry


class Hits:
    def __init__(self, cache: Cache, presenter: Presenter, ahead: SegmentsAhead, observer: Observer) -> None:
        self.observer = observer
        self._ahead = ahead
        self._cache = cache
        self._presenter = presenter
        self.memory = cache.memory
        self._variants = cache.memory.variants
        self._touch = cache.memory.touch

    def find(self, fields: Fields, target: bytes, now: float) -> Entry | None:
        """An entry whose `prepared[fields.style]` answers the request. Report its use to `observer.hit`."""
        for entry in self._variants.get(fields.key_prefix + target, ()):
            if fields.partial and entry.variant.fields:
                return None
            if selects(fields, entry.variant):
                break
        else:
            return None
        if entry.checked is not self._cache.generation and not self._cache.check(entry):
            return None
        if not may_reuse(entry.freshness, fields.asked, now):
            return None
        self._touch(entry)
        if fields.style not in entry.prepared and not self._prepare(entry, fields):
            return None
        return entry

    def _prepare(self, entry: Entry, fields: Fields) -> bool:
        route = self._cache.router.route_of_key(entry.key)
        if entry.body is None or entry.doubt or entry.prefetched or route is None or route.policy.signed:
            return False
        headers = entry.headers
        if self._ahead.must_see(route, headers):
            return False
        coding, copy = wanted_coding(entry, fields), None
        if coding is not None:
            if entry.encoded is None or coding not in entry.encoded:
                return False
            copy = entry.encoded[coding]
        lines = representation(entry, headers, coding if copy else None)
        lines = self._presenter.present(lines, route, Trail(), fields.on_serial_host, status=entry.status)
        body = copy or entry.body
        head = response_head(entry.status, entry.reason, lines, len(body)) + b"Age: "
        entry.prepare(fields.style, head, body, self.observer.tally_of_hits(route.site.name, entry.status))
        self.memory.reweigh(entry)
        return True
