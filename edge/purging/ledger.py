"""Applies records to the cache, and keeps them in the journal if the cache has a disk."""

import asyncio
import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from backbone.errors import EdgewardError
from backbone.purges import Record
from edge.purging.journal import Journal
from edge.storage.cache import Cache

log = logging.getLogger(__name__)


class Ledger:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._journal: Journal | None = None
        # One thread, so that records are written in the order in which they were applied.
        self._writer = ThreadPoolExecutor(1, "purge-journal")

    @property
    def position(self) -> int:
        return self._cache.marks.position

    async def open(self) -> bool:
        """Applies the journal. False if there is a disk tier and no journal to trust."""
        if self._cache.folder is None:
            return True
        self._journal = Journal(self._cache.folder)
        try:
            records = await asyncio.to_thread(self._journal.load)
        except OSError as error:
            raise EdgewardError(f"cannot use {self._journal.path}: {error.strerror}") from None
        self._apply(records or ())
        return records is not None

    async def close(self) -> None:
        await asyncio.to_thread(self._writer.shutdown)

    def enter(self, records: Sequence[Record], sync: bool = False) -> asyncio.Future[bool]:
        """The records apply at once. The future tells whether they will also outlive a restart."""
        self._apply(records)
        return asyncio.shield(asyncio.wrap_future(self._writer.submit(self._write, records, sync)))

    def _apply(self, records: Sequence[Record]) -> None:
        cache = self._cache
        for record in records:
            if record.previous > self.position:
                cache.marks.skip_to(record.previous)
                cache.generation = object()
            for purge in record.purges:
                cache.purge(purge, record.position)
            cache.marks.advance(record.position)

    def _write(self, records: Sequence[Record], sync: bool) -> bool:
        if self._journal is not None:
            try:
                self._journal.append(records, sync)
            except OSError as error:
                log.warning("cannot write %s: %s", self._journal.path, error.strerror)
                return False
        return True
