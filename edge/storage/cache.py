"""The one door to stored responses: nothing comes out without a check against purges and today's rules."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from backbone.config import Config
from backbone.purges import Purge, Scope
from edge.caching.freshness import freshness_of, lifetime
from edge.caching.variants import selects
from edge.http.codings import coding_of, is_compressible
from edge.http.headers import Headers
from edge.messages import Fields
from edge.routing import Route, Router
from edge.storage.entry import Entry, Slice
from edge.storage.memory import Memory
from edge.storage.purges import PurgeMarks, Verdict, tags_of

# Text is kept whole up to this many slices, because only a whole body is compressed.
COMPRESSIBLE_SLICES = 4


def may_compress(route: Route, status: int, headers: Headers, no_transform: bool) -> bool:
    return (
        route.site.settings.compress
        and status == 200
        and not no_transform
        and not coding_of(headers)
        and is_compressible(headers.media_type)
    )


class Cache:
    def __init__(self, config: Config, name: str, router: Router) -> None:
        capacity = config.edges[name].memory or config.cache.memory
        self.router = router
        self.memory = Memory(capacity, config.cache.policy, config.limits.variants)
        self.marks = PurgeMarks()
        self.slice_size = min(config.cache.slice, capacity // 8)
        # Replaced whenever entries need checking again.
        self.generation = object()
        # Where the disk tier lives, if there is one. The marks must be kept there too.
        self.folder: Path | None = None
        # Until the edge has heard the purges that it missed while it was down, the disk is not believed.
        self.caught_up = True

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        yield

    def whole_limit(self, compressible: bool) -> int:
        """The longest body that is stored in one piece."""
        if not compressible:
            return self.slice_size
        return max(self.slice_size, min(COMPRESSIBLE_SLICES * self.slice_size, self.memory.capacity // 8))

    def check(self, entry: Entry) -> bool:
        """False if the entry must go, and then it is gone."""
        if entry.checked is self.generation:
            return True
        headers, route = entry.headers, self.router.route_of_key(entry.key)
        verdict = self.marks.verdict(entry.key, tags_of(headers), entry.position)
        if verdict is Verdict.HARD or route is None or route.policy.bypass:
            self.drop(entry)
            return False
        if verdict is Verdict.CURRENT:
            entry.position = self.marks.position
        entry.doubt = max(entry.doubt, verdict)
        if entry.policy is not route.policy or entry.doubt:
            directives = entry.freshness.directives
            seconds = lifetime(entry.status, headers, directives, route.policy.ttl)
            entry.freshness = freshness_of(entry.freshness.born, seconds, directives)
            entry.compressible = may_compress(route, entry.status, headers, directives.no_transform)
            entry.policy = route.policy
            entry.prepared.clear()
        entry.checked = self.generation
        return True

    def find_in_memory(self, key: bytes, fields: Fields) -> Entry | None:
        for entry in self.memory.variants.get(key, ()):
            if selects(fields, entry.variant) and self.check(entry):
                self.memory.touch(entry)
                return entry
        return None

    async def find(self, key: bytes, fields: Fields) -> Entry | None:
        return self.find_in_memory(key, fields)

    def store(self, entry: Entry) -> None:
        if entry.dropped or not self.check(entry):
            return
        for other in self.memory.variants.get(entry.key, ()):
            if other.variant == entry.variant and other.requested_at > entry.requested_at:
                return  # A later request overtook this one.
        if entry.resident:
            self.memory.reweigh(entry)
        else:
            self.memory.add(entry)

    def store_slice(self, entry: Entry, index: int, data: bytes) -> Slice:
        return self.memory.add_slice(entry, index, data)

    def slice_in_memory(self, entry: Entry, index: int) -> Slice | None:
        piece = entry.slices.get(index) if entry.slices else None
        if piece is not None:
            self.memory.touch(piece)
            if entry.resident:
                self.memory.touch(entry)
        return piece

    async def find_slice(self, entry: Entry, index: int) -> Slice | None:
        return self.slice_in_memory(entry, index)

    async def find_copy(self, entry: Entry, coding: bytes) -> bytes | None:
        return (entry.encoded or {}).get(coding)

    def store_copy(self, entry: Entry, coding: bytes, copy: bytes | None, is_new: bool) -> None:
        entry.encoded = {**(entry.encoded or {}), coding: copy}
        self.memory.reweigh(entry)

    @property
    def largest_object(self) -> int:
        return self.memory.capacity // 2

    async def writes_caught_up(self) -> None:
        await asyncio.sleep(0)

    async def has_reached(self, position: int) -> bool:
        return self.marks.position >= position

    def drop(self, entry: Entry) -> None:
        entry.dropped = True
        entry.checked = None
        self.memory.remove(entry)

    def drop_key(self, key: bytes) -> None:
        for entry in self.memory.variants.get(key, ()):
            self.drop(entry)

    def purge(self, purge: Purge, position: int) -> None:
        self.marks.add(purge, position)
        self.generation = object()
        if purge.scope is Scope.URL and not purge.soft:
            self.drop_key(purge.subject)
