"""A body arriving from upstream, into the cache and to whoever is waiting for it."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Final

from edge.background import Background
from edge.http.errors import UpstreamError
from edge.storage.cache import Cache
from edge.storage.entry import Entry, Slice
from edge.upstream.response import Response

log = logging.getLogger(__name__)

MAX_READ: Final = 128 * 1024
# What the upstream connection holds while a fill waits.
UNREAD_BYTES: Final = 256 * 1024
# A player that seeks drops its connection and comes back at once.
UNREAD_SECONDS = 0.5
UNREAD_ENDLESS_SECONDS = 30.0


class Abandoned(UpstreamError):
    """The edge stopped a fill that nobody was reading."""

    def __init__(self) -> None:
        super().__init__("connection_terminated", "the transfer was given up")


class Fills:
    """The fills under way, by entry."""

    def __init__(self, cache: Cache, background: Background) -> None:
        self.cache = cache
        self.background = background
        self._by_entry: dict[Entry, list[Fill]] = {}

    def of(self, entry: Entry) -> list["Fill"]:
        return self._by_entry.get(entry) or []

    def add(self, entry: Entry, fill: "Fill") -> None:
        self._by_entry[entry] = [*self.of(entry), fill]

    def remove(self, entry: Entry, fill: "Fill") -> None:
        self._by_entry[entry].remove(fill)
        if not self._by_entry[entry]:
            del self._by_entry[entry]


class Fill:
    """Receives one body, or one range of it.

    Up to `whole_limit` bytes it runs at the origin's pace, and the body is stored in one piece. A longer body is
    stored slice by slice at the pace of its fastest reader; the others follow in the cache. `seekable` says whether
    its source answers ranges. `on_end` hears whether the body came whole, before any reader does.
    """

    def __init__(
        self,
        fills: Fills,
        entry: Entry,
        response: Response,
        start: int,
        stop: int | None,
        whole_limit: int,
        seekable: bool,
        on_end: Callable[[bool], None] | None = None,
    ) -> None:
        self._fills = fills
        self._cache = fills.cache
        self._entry = entry
        self._response = response
        self._whole_limit = whole_limit
        self._on_end = on_end
        self.sliced = whole_limit == 0 or (stop is not None and stop > whole_limit)
        self.start = start
        self._stop = stop
        # `_buffer` holds the bytes from `base` on, which are in no slice yet.
        self.base = start
        self._buffer = bytearray()
        self._latest: Slice | None = None
        self._wanted = start
        self._reserved = 0
        self._watchers: list[Callable[[], None]] = []
        self._seekable = seekable
        # The slice that it has stopped after, for its readers or for the disk, and for how long.
        self._held: Slice | None = None
        self._waits_for_disk = self._busy = False
        self._held_seconds = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._began = time.monotonic()
        # It has kept the origin waiting for a slow reader, which origins put up with only for so long.
        self.held_back = False
        self.done = False
        self.error: Exception | None = None
        fills.add(entry, self)
        self._reserve()

    def begin(self) -> None:
        self._response.follow(self._pump)
        self._pump()

    def will_bring(self, position: int, patient: bool) -> bool:
        """Unless `patient`, only if it is near enough to be worth waiting for."""
        if self._latest is not None and self._latest.index == position // self._entry.slice_size:
            return True
        if position < self.base or (self._stop is not None and position >= self._stop):
            return False
        near = not self.sliced or position < self._received + 2 * self._entry.slice_size
        return near or patient or not self._seekable

    def peek(self, position: int) -> Slice | bytes | None:
        if self._latest is not None and self._latest.index == position // self._entry.slice_size:
            return self._latest
        offset = position - self.base
        if 0 <= offset < len(self._buffer):
            return bytes(memoryview(self._buffer)[offset : offset + MAX_READ])
        return None

    def wait(self, position: int, then: Callable[[], None]) -> None:
        """`then` is called once, when anything has changed. The fill must not be done."""
        self._watchers.append(then)
        if position > self._wanted:
            self._wanted = position
            if self._held is not None and not self._busy:
                asyncio.get_running_loop().call_soon(self._pump)

    def reader_left(self) -> None:
        """A long body of unknown length is not finished for nobody, even if its next slice is slow to come."""
        if self.sliced and self._stop is None and not self.done:
            self._watch_for_readers()

    async def settled(self) -> None:
        """Until the body is whole, has failed, or has turned out too long to be stored in one piece."""
        changed = asyncio.Event()
        while not (self.done or self.sliced):
            self.wait(0, changed.set)
            await changed.wait()
            changed.clear()

    @property
    def _received(self) -> int:
        return self.base + len(self._buffer)

    def _announce(self) -> None:
        watchers, self._watchers = self._watchers, []
        for watcher in watchers:
            watcher()

    def _reserve(self) -> None:
        size = len(self._buffer)
        if self._stop is not None and self._latest is None:
            size = max(
                size, min(self._stop - self.start, self._entry.slice_size if self.sliced else self._stop)
            )
        if self.sliced:
            size += min(UNREAD_BYTES, self._entry.slice_size // 2)
        size = 0 if self.done else size
        self._cache.memory.reserve(size - self._reserved)
        self._reserved = size

    def _pump(self) -> None:
        if self._busy or self.done:
            return
        self._busy = True
        try:
            while self._may_go_on() and self._step():
                pass
        except UpstreamError as error:
            self._finish(error)
        except Exception:
            log.exception("a fill failed")
            self._finish(Abandoned())
        self._busy = False

    def _step(self) -> bool:
        """False if there is nothing to do until more arrives."""
        entry, body = self._entry, self._response.body
        if self.sliced and len(self._buffer) >= entry.slice_size:
            self._store_slice()
        elif data := body.take():
            self._append(data)
        elif body.error is not None:
            raise body.error
        else:
            if body.ended:
                self._complete()
            return False
        return True

    def _append(self, data: bytes) -> None:
        entry = self._entry
        if self._stop is not None and self._received + len(data) > self._stop:
            self._cache.drop(entry)  # What came before was not what it was said to be, either.
            raise UpstreamError("http_response_body_size", "the origin sent more than it announced")
        self._buffer += data
        self.sliced = self.sliced or len(self._buffer) > self._whole_limit
        if self._wanted >= self.base and entry.readers <= 1:
            self._latest = None  # Nobody needs it, and it no longer counts once it is evicted.
        if (
            self._stop is None
            and not entry.readers
            and time.monotonic() - self._began > UNREAD_ENDLESS_SECONDS
        ):
            raise Abandoned
        # Readers of what is complete hear of it once it is stored.
        if not (self._response.body.complete or (self.sliced and len(self._buffer) >= entry.slice_size)):
            self._reserve()
            self._announce()

    def _store_slice(self) -> None:
        size = self._entry.slice_size
        piece = self._cut_slice(size)
        # Readers could finish from the buffer, and leave the last slices unstored.
        all_here = self._received == self._stop
        if self.base != self._stop and not (all_here and self._cache.memory.has_room(4 * size)):
            self._held, self._held_seconds = piece, 0.0
            self._cache.memory.pin(piece)
            self._waits_for_disk = not all_here and self._cache.disk_is_behind
            if self._waits_for_disk:
                self._fills.background.start(self._wait_for_disk())
        self._reserve()
        self._announce()

    def _cut_slice(self, size: int) -> Slice:
        data, self._buffer = bytes(memoryview(self._buffer)[:size]), self._buffer[size:]
        self._cache.memory.reserve(-self._reserved)
        self._reserved = 0
        piece = self._latest = self._cache.store_slice(self._entry, self.base // self._entry.slice_size, data)
        self.base += size
        return piece

    async def _wait_for_disk(self) -> None:
        await self._cache.writes_caught_up()
        self._waits_for_disk = False
        self._pump()

    def _may_go_on(self) -> bool:
        if self._held is None:
            return True
        if self._waits_for_disk:
            return False
        if self._wanted >= self.base or self._is_worth_finishing():
            self._let_go()
            return True
        self._watch_for_readers()
        return False

    def _watch_for_readers(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(UNREAD_SECONDS, self._on_unread)

    def _is_worth_finishing(self) -> bool:
        """Without ranges, what is not fetched now could only be had by starting again."""
        entry = self._entry
        fits = self._stop is not None and self._stop <= self._cache.largest_object
        return fits and not (self._seekable or entry.readers or entry.dropped) and self._wanted > self.start

    def _on_unread(self) -> None:
        entry, self._timer = self._entry, None
        if self._held is not None:
            self.held_back = True
            self._held_seconds += UNREAD_SECONDS
        # Its readers could go on without it, by range.
        resumable = self._seekable and self._cache.may_slice_entry(entry)
        outrun = resumable and self._held_seconds > self._response.timeout and self._wanted < self.base
        if (outrun or not entry.readers) and not self._is_worth_finishing():
            self._finish(Abandoned())
        else:
            self._pump()

    def _let_go(self) -> None:
        if self._held is not None:
            self._cache.memory.unpin(self._held)
        if self._timer is not None:
            self._timer.cancel()
        self._held = self._timer = None

    def _complete(self) -> None:
        entry, received = self._entry, self._received
        if self._stop is not None and received != self._stop:
            raise UpstreamError("http_response_incomplete", "the origin sent less than it announced")
        if not self.sliced:
            entry.complete(received, bytes(self._buffer))
            self._buffer = bytearray()
        else:
            if self._stop is None:
                entry.complete(received)
            if self._buffer:
                self._cut_slice(len(self._buffer))
        self._finish(None)

    def _finish(self, error: Exception | None) -> None:
        if self.done:
            return
        self.done, self.error = True, error
        self._response.close()
        self._let_go()
        self._reserve()
        self._fills.remove(self._entry, self)
        if (on_end := self._on_end) is not None:
            self._on_end = None
            on_end(error is None)
        self._announce()
