"""Follows the log in Redis, and confirms what has been applied."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable

from backbone import store
from backbone.config import Config
from backbone.purging.log import PurgeLog
from backbone.purging.purges import Record
from backbone.tasks import cancel
from edge.purging.ledger import Ledger
from edge.storage.cache import Cache

log = logging.getLogger(__name__)

CATCH_UP_SECONDS = 1.5
_RETRY_SECONDS = 0.1


class Follower:
    """Brings the records of the log to one worker's ledger."""

    def __init__(
        self,
        config: Config,
        name: str,
        cache: Cache,
        ledger: Ledger,
        all_reached: Callable[[int], Awaitable[bool]],
    ) -> None:
        self._all_reached = all_reached
        self._log = PurgeLog(config)
        self._name = name
        self._cache = cache
        self._ledger = ledger
        self._caught_up = asyncio.Event()
        self._confirmed = 0
        self._knows_server = False

    @contextlib.asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        self._cache.caught_up = False
        task = asyncio.create_task(self._keep_following())
        try:
            try:
                await asyncio.wait_for(self._caught_up.wait(), CATCH_UP_SECONDS)
            except TimeoutError:
                log.warning("the purge log is not read yet; until it is, nothing on disk is trusted")
            yield
        finally:
            await cancel([task])
            await self._log.aclose()

    async def _keep_following(self) -> None:
        while True:
            try:
                await self._follow_until_quiet()
            except store.errors() as error:
                self._knows_server = False
                log.debug("cannot read the purge log: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)

    async def _follow_until_quiet(self) -> None:
        """A quiet log may be one that Redis has lost, so each call looks at its end again."""
        ledger = self._ledger
        end = await self._log.align(ledger.position)
        if not self._knows_server:
            ledger.note_redis(await self._log.run_id(), followed_throughout=self._caught_up.is_set())
            self._knows_server = True
        written = ledger.enter([Record.gap(end)]) if ledger.position == 0 else None
        while True:
            if ledger.position >= end and not self._caught_up.is_set():
                self._cache.caught_up = True
                self._cache.check_again()
                self._caught_up.set()
            # No need to wait for the journal: what it lacks after a crash is read from the log again.
            if ledger.position > self._confirmed and await self._all_reached(ledger.position):
                await self._log.confirm(self._name, ledger.position)
                self._confirmed = ledger.position
            if not (records := await self._log.read(ledger.position)):
                return
            if any(record.previous == record.position for record in records):
                log.warning("the purge log has a gap, so everything cached will be revalidated")
                await self._log.align(ledger.position)  # Others may not be able to see it.
            if written:
                await written  # A slow disk must not pile up records in memory.
            written = ledger.enter(records)
