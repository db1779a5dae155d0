"""Drops what a write has made out of date (RFC 9111 §4.4): here, in the other workers, and at the other edges."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from edge.background import Background
from edge.caching.invalidation import Write
from edge.http.messages import Refusal
from edge.pipeline.fetches import Fetches
from edge.storage.cache import Cache
from edge.upstream.notices import Notice


class Audience(NamedTuple):
    """Who else must hear of writes."""

    # Says whether all of them confirmed. None if there is no other.
    tell_workers: Callable[[Notice], Awaitable[bool]] | None
    tell_edges: Callable[[list[Write]], None]
    # For writes that nobody can name any more.
    suspect_everything: Callable[[], Awaitable[object]]


class Invalidator:
    """Applies writes in this process, and passes them on to its `Audience`."""

    def __init__(self, cache: Cache, fetches: Fetches, background: Background, audience: Audience) -> None:
        self._cache = cache
        self._fetches = fetches
        self._background = background
        self._audience = audience

    def hear(self, writes: Iterable[Write]) -> None:
        for write in writes:
            if self._cache.invalidate(write):
                self._fetches.invalidate(write.key)

    async def apply(self, notice: Notice) -> None:
        """In this process alone."""
        self.hear(write._replace(key=self._cache.router.normal_key(write.key)) for write in notice.writes)
        if notice.missed:
            await self._audience.suspect_everything()

    def written(self, keys: Iterable[bytes]) -> asyncio.Task[bool] | None:
        """Gives what to wait for until this whole edge has dropped the keys. The other edges are not waited for."""
        if not (writes := [Write.new(key) for key in keys]):
            return None
        self.hear(writes)
        self._audience.tell_edges(writes)
        if self._audience.tell_workers is None and self._cache.disk is None:
            return None
        return self._background.start(self._apply_in_all_workers(Notice(writes)))

    async def take_notice(self, notice: Notice) -> None:
        if not await self._apply_in_all_workers(notice):
            raise Refusal(503, "a worker of this edge did not confirm")

    async def _apply_in_all_workers(self, notice: Notice) -> bool:
        await self.apply(notice)
        confirmed = self._audience.tell_workers is None or await self._audience.tell_workers(notice)
        await asyncio.gather(*(self._cache.invalidation_is_durable(write.key) for write in notice.writes))
        return confirmed
