"""Drops what a write has made out of date (RFC 9111 §4.4): here, in the other workers, and at the other edges."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from edge.messages import Refusal
from edge.pipeline.fetches import Fetches
from edge.pipeline.tasks import Background
from edge.storage.cache import Cache
from edge.storage.writes import Write
from edge.upstream.notices import Notice


class Audience(NamedTuple):
    """Who else must hear of writes."""

    # Whether all of them confirmed.
    tell_workers: Callable[[Notice], Awaitable[bool]]
    tell_edges: Callable[[list[Write]], None]
    # For writes that nobody can name any more.
    suspect_everything: Callable[[], Awaitable[object]]


class Invalidator:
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

    async def written(self, keys: Iterable[bytes]) -> None:
        """Returns once this edge has dropped the keys. The others are not waited for."""
        writes = [Write.new(key) for key in keys]
        self.hear(writes)
        self._audience.tell_edges(writes)
        # It goes on if the writer hangs up.
        await asyncio.shield(self._background.start(self._apply_in_all_workers(Notice(writes))))

    async def take_notice(self, notice: Notice) -> None:
        if not await self._apply_in_all_workers(notice):
            raise Refusal(503, "a worker of this edge did not confirm")

    async def _apply_in_all_workers(self, notice: Notice) -> bool:
        await self.apply(notice)
        confirmed = await self._audience.tell_workers(notice)
        await asyncio.gather(*(self._cache.invalidation_is_durable(write.key) for write in notice.writes))
        return confirmed
