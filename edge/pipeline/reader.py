"""Sends one client the bytes of an entry, from wherever each of them is."""

import asyncio
import zlib

from edge.caching.validation import same_representation
from edge.errand import Errand
from edge.http.codings import coding_of
from edge.http.headers import Headers
from edge.messages import Bytes, Sink
from edge.pipeline.fill import Abandoned, Fill
from edge.pipeline.slices import Changed, Slices, lines_for_more
from edge.storage.entry import Entry, Item, Slice
from edge.upstream.claims import Stage
from edge.upstream.response import Response


class BodyReader:
    def __init__(
        self, slices: Slices, errand: Errand, entry: Entry, headers: Headers, fill: Fill | None, sink: Sink
    ) -> None:
        self._slices = slices
        self._cache = slices.cache
        self._errand = errand
        self._entry = entry
        self._headers = headers
        self._fill = fill
        self._sink = sink
        self._loaded: Slice | None = None
        # Whether a missing slice can be fetched by itself, and be known to be of this version.
        self.by_range = (
            entry.length is not None and entry.status == 200 and self._cache.may_slice(entry.key, headers)
        )
        self._checksum = 0

    async def locate(self, position: int) -> Slice | Fill | None:
        entry, index = self._entry, position // self._entry.slice_size
        piece = self._cache.slice_in_memory(entry, index) or self._loaded
        if piece is not None and piece.index == index:
            return piece
        if fill := self._fill_for(position):
            return fill
        found = await asyncio.shield(self._slices.load(self._errand, entry, index, self.by_range))
        if isinstance(found, Fill):
            self._fill = found
        else:
            self._loaded = found
        return found

    def _fill_for(self, position: int) -> Fill | None:
        for fill in (self._fill, *self._entry.fills):
            if fill is None or not fill.will_bring(position, patient=not self.by_range):
                continue
            if not self._may_go_on_without(fill):
                self._fill = fill
                return fill
        return None

    def _may_go_on_without(self, fill: Fill) -> bool:
        """If it broke off through the edge's own doing. By range, also if it got anywhere: that cannot loop."""
        if fill.error is None:
            return False
        return (
            fill.held_back or isinstance(fill.error, Abandoned) or (self.by_range and fill.base > fill.start)
        )

    async def send(self, start: int, stop: int | None) -> None:
        """Without `stop`, to the end, which is not known yet."""
        entry, position = self._entry, start
        while (end := entry.length if stop is None else stop) is None or position < end:
            if entry.body is not None:
                await self._write_from(entry, memoryview(entry.body)[position:end])
                return
            source = await self.locate(position)
            if source is None:
                await self._replay(start, position, stop)
                return
            found = source.peek(position) if isinstance(source, Fill) else source
            if found is not None:
                position += await self._send_found(
                    found, position, end, isinstance(source, Slice) or source.done
                )
            elif isinstance(source, Fill) and entry.body is None:
                await self._wait_for(source, position)
            del source, found  # A slice that is no longer pinned must not be kept alive.

    async def _send_found(
        self, found: Slice | bytes, position: int, end: int | None, look_ahead: bool
    ) -> int:
        wanted = None if end is None else end - position
        if isinstance(found, bytes):
            data = memoryview(found)[:wanted]
            self._note(data)
            await self._sink.write(data)
            return len(data)
        self._loaded = None
        if (
            self._fill is not None
            and self._fill.done
            and self._fill.error is None
            and self._fill.peek(position)
        ):
            self._fill = None
        data = memoryview(found.data)[position % self._entry.slice_size :][:wanted]
        if look_ahead:
            self._read_ahead(found.index + 1, position + len(data))
        self._note(data)
        await self._write_from(found, data)
        return len(data)

    async def _wait_for(self, fill: Fill, position: int) -> None:
        if fill.error is not None:
            raise fill.error
        await self._sink.write(b"")
        if fill.peek(position) is None:
            await fill.wait(position)

    def _note(self, data: Bytes) -> None:
        if not self.by_range:
            self._checksum = zlib.crc32(data, self._checksum)

    async def _write_from(self, item: Item, data: Bytes) -> None:
        with self._cache.memory.pinned(item):
            await self._sink.write(data)

    def _read_ahead(self, index: int, reached: int) -> None:
        """Only for a client that is reading up to the slice's end: a short seek costs one slice."""
        entry, errand = self._entry, self._errand
        start = index * entry.slice_size
        if (
            self.by_range
            and errand.route.site.settings.read_ahead
            and errand.claim.stage is Stage.CLIENT
            and reached == start < (entry.length or 0)
            and not (entry.slices and index in entry.slices)
            and not any(fill.will_bring(start, patient=False) for fill in entry.fills)
            and self._cache.memory.has_room(2 * entry.slice_size)
        ):
            self._slices.load(errand, entry, index, by_range=True)

    def _may_be_the_same(self, response: Response) -> bool:
        if self._cache.may_slice(self._entry.key):
            return same_representation(self._headers, response.headers)
        # Its validators differ from one origin node to the next, so only the bytes can tell.
        return (
            coding_of(response.headers) == coding_of(self._headers) and response.length == self._entry.length
        )

    async def _replay(self, start: int, position: int, stop: int | None) -> None:
        """For a client that fell behind a body that has no validator, so far that its next slice is gone.

        The body is fetched again. If it begins with what the client has, the rest completes it truthfully.
        """
        entry = self._entry
        self._cache.drop(entry)
        if not self._sink.committed:
            raise Changed
        lines = lines_for_more(self._errand.request.fields, entry)
        response = await self._slices.forwarder.get(self._errand, lines, self._cache.marks.position)
        try:
            if response.status != entry.status or not self._may_be_the_same(response):
                raise Changed
            offset = checksum = 0
            while data := await response.read():
                had = data[max(0, start - offset) : max(0, position - offset)]
                new = data[max(0, position - offset) : None if stop is None else max(0, stop - offset)]
                checksum = zlib.crc32(had, checksum)
                offset += len(data)
                if new:
                    if checksum != self._checksum or (
                        stop is not None and response.length not in (None, entry.length)
                    ):
                        raise Changed
                    await self._sink.write(new)
                if stop is not None and offset >= stop and stop != entry.length:
                    return
            if (
                checksum != self._checksum
                or offset < position
                or (stop is not None and offset != entry.length)
            ):
                raise Changed
        finally:
            response.close()
