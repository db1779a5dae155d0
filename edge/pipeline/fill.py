"""A body arriving from upstream, into the cache and to whoever is waiting for it."""

import asyncio
import time
from collections.abc import Callable

from edge.storage.cache import Cache
from edge.storage.entry import Entry, Slice
from edge.upstream.errors import UpstreamError
from edge.upstream.response import Response

MAX_READ = 128 * 1024
# What the upstream connection holds while a fill waits.
UNREAD_BYTES = 256 * 1024
# A player that seeks drops its connection and comes back at once.
UNREAD_SECONDS = 0.5
UNREAD_ENDLESS_SECONDS = 30.0


class Abandoned(UpstreamError):
    def __init__(self) -> None:
        super().__init__("connection_terminated", "the transfer was given up")


class Fill:
    """Up to `whole_limit` bytes it runs at the origin's pace, and the body is stored in one piece.

    A longer body is stored slice by slice at the pace of its fastest reader; the others follow in the cache.
    """

    def __init__(
        self,
        cache: Cache,
        entry: Entry,
        response: Response,
        start: int,
        stop: int | None,
        whole_limit: int,
        seekable: bool,
    ) -> None:
        self._cache = cache
        self._entry = entry
        self._response = response
        self._whole_limit = whole_limit
        self.sliced = whole_limit == 0 or (stop is not None and stop > whole_limit)
        self.start = start
        self._stop = stop
        # `_buffer` holds the bytes from `base` on, which are in no slice yet.
        self.base = start
        self._buffer = bytearray()
        self._latest: Slice | None = None
        self._wanted = start
        self._reserved = 0
        self._progress = asyncio.Event()
        self._demand = asyncio.Event()
        # Whether its source answers ranges.
        self.seekable = seekable
        # Whether its readers could go on without it, by range.
        self._resumable = self.seekable and cache.may_slice(entry.key, entry.headers)
        # It has kept the origin waiting for a slow reader, which origins put up with only for so long.
        self.held_back = False
        self.done = False
        self.error: UpstreamError | None = None
        entry.begin_fill(self)
        self._reserve()

    def will_bring(self, position: int, patient: bool) -> bool:
        """Unless `patient`, only if it is near enough to be worth waiting for."""
        if self._latest is not None and self._latest.index == position // self._entry.slice_size:
            return True
        if position < self.base or (self._stop is not None and position >= self._stop):
            return False
        near = not self.sliced or position < self.base + len(self._buffer) + 2 * self._entry.slice_size
        return near or patient or not self.seekable

    def peek(self, position: int) -> Slice | bytes | None:
        if self._latest is not None and self._latest.index == position // self._entry.slice_size:
            return self._latest
        offset = position - self.base
        if 0 <= offset < len(self._buffer):
            return bytes(memoryview(self._buffer)[offset : offset + MAX_READ])
        return None

    async def wait(self, position: int) -> None:
        """Until anything changes."""
        if position > self._wanted:
            self._wanted = position
            self._demand.set()
        if not self.done:
            await self._progress.wait()

    def _announce(self) -> None:
        self._progress.set()
        self._progress.clear()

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

    async def run(self, on_end: Callable[[bool], None] | None = None) -> None:
        """`on_end` hears whether the body came whole, before any reader does."""
        try:
            await self._receive()
        except UpstreamError as error:
            self.error = error
        except BaseException:
            self.error = Abandoned()
            raise
        finally:
            self.done = True
            self._response.close()
            self._reserve()
            self._entry.end_fill(self)
            if on_end is not None:
                on_end(self.error is None)
            self._announce()

    async def _receive(self) -> None:
        entry, size, began = self._entry, self._entry.slice_size, time.monotonic()
        while data := await self._response.read():
            self._buffer += data
            del data  # It would stay alive, uncounted, for as long as a slow reader takes.
            if self._stop is not None and self.base + len(self._buffer) > self._stop:
                self._cache.drop(entry)  # What came before was not what it was said to be, either.
                raise UpstreamError("http_response_body_size", "the origin sent more than it announced")
            self.sliced = self.sliced or len(self._buffer) > self._whole_limit
            base = self.base
            if self._wanted >= base and entry.readers <= 1:
                self._latest = None  # Nobody needs it, and it no longer counts once it is evicted.
            while self.sliced and len(self._buffer) >= size:
                piece = self._cut_slice(size)
                # Readers could finish from the buffer, and leave the last slices unstored.
                all_here = self.base + len(self._buffer) == self._stop
                if self.base != self._stop and not (all_here and self._cache.memory.has_room(4 * size)):
                    await self._wait_for_readers(piece)
                del piece
            self._reserve()
            self._announce()
            if self._stop is None and not entry.readers and time.monotonic() - began > UNREAD_ENDLESS_SECONDS:
                raise Abandoned
            if self._latest and self.base != base and self.base + len(self._buffer) != self._stop:
                with self._cache.memory.pinned(self._latest):
                    await self._cache.writes_caught_up()
        received = self.base + len(self._buffer)
        if self._stop is not None and received != self._stop:
            raise UpstreamError("http_response_incomplete", "the origin sent less than it announced")
        if not self.sliced:
            entry.complete(received, bytes(self._buffer))
            self._buffer = bytearray()
            return
        if self._stop is None:
            entry.complete(received)
        if self._buffer:
            self._cut_slice(len(self._buffer))

    def _cut_slice(self, size: int) -> Slice:
        data, self._buffer = bytes(memoryview(self._buffer)[:size]), self._buffer[size:]
        self._cache.memory.reserve(-self._reserved)
        self._reserved = 0
        self._latest = self._cache.store_slice(self._entry, self.base // self._entry.slice_size, data)
        self.base += size
        self._announce()
        return self._latest

    async def _wait_for_readers(self, piece: Slice) -> None:
        # Without ranges, what is not fetched now could only be had by starting again.
        entry = self._entry
        worth_finishing = (
            not self.seekable and self._stop is not None and self._stop <= self._cache.largest_object
        )
        waited = 0.0
        self._reserve()
        with self._cache.memory.pinned(piece):
            while self._wanted < self.base:
                if worth_finishing and not entry.readers and not entry.dropped and self._wanted > self.start:
                    return
                if waited and (not entry.readers or (self._resumable and waited > self._response.timeout)):
                    raise Abandoned
                self._demand.clear()
                try:
                    async with asyncio.timeout(UNREAD_SECONDS):
                        await self._demand.wait()
                except TimeoutError:
                    self.held_back = True
                waited += UNREAD_SECONDS
