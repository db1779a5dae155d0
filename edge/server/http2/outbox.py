"""Everything that a connection sends: frames gathered into few writes, and bodies taking turns."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING

from edge.messages import Bytes
from edge.server.http2.frames import DATA, DEFAULT_WINDOW, END_STREAM, FRAME_SIZE, HEADER, header_frames

if TYPE_CHECKING:
    from edge.server.http2.stream import Stream

# The transport gets copies, at most about this much at a time, so it never keeps a cached body alive.
BATCH_BYTES = 128 * 1024


class Outbox:
    def __init__(self, transport: asyncio.Transport, on_finished: Callable[["Stream"], None]) -> None:
        self._transport = transport
        self._on_finished = on_finished
        self._parts: list[Bytes] = []
        # Streams that have data and a window of their own, in the order of their turns.
        self._turns: OrderedDict[Stream, None] = OrderedDict()
        self._flush_is_due = False
        self._table_update = b""
        self._table_is_empty = False
        self.size = 0
        self.window = self.initial_window = DEFAULT_WINDOW
        self.blocked = self.closed = False
        # A running total of the frames that carried part of a response.
        self.useful = 0

    @property
    def full(self) -> bool:
        return self.size >= BATCH_BYTES

    def add(self, frames: bytes) -> None:
        self._parts.append(frames)
        self.size += len(frames)

    def give_up_table(self) -> None:
        """A client that shrinks the HPACK table must hear so, although it is never used (RFC 7541 §4.2)."""
        if not self._table_is_empty:
            self._table_is_empty, self._table_update = True, b"\x20"

    def add_head(self, stream_id: int, block: bytes, last: bool) -> None:
        if self._table_update:
            block, self._table_update = self._table_update + block, b""
        self.add(header_frames(stream_id, block, END_STREAM if last else 0))
        self.useful += 1

    def add_data(self, stream_id: int, data: Bytes, last: bool) -> None:
        size = len(data)
        self._parts += (HEADER.pack(size << 8 | DATA, last, stream_id), data)
        self.size += HEADER.size + size
        self.window -= size
        self.useful += 1

    def add_whole_body(self, stream_id: int, body: bytes) -> bool:
        """False if the body of this new stream has to take turns."""
        size = len(body)
        if size > FRAME_SIZE or size > self.window or size > self.initial_window or self.blocked:
            return False
        if self._turns and self.window < BATCH_BYTES:
            return False  # Or small responses could take all of a scarce window.
        self.add_data(stream_id, body, True)
        return True

    def offer(self, stream: "Stream") -> None:
        if stream.unsent and stream.window > 0:
            self._turns[stream] = None

    def withdraw(self, stream: "Stream") -> None:
        self._turns.pop(stream, None)

    def flush_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            asyncio.get_running_loop().call_soon(self._flush_when_due)

    def _flush_when_due(self) -> None:
        self._flush_is_due = False
        self.flush()

    def flush(self) -> None:
        while not (self.blocked or self.closed or self._transport.is_closing()):
            while self._turns and self.window > 0 and self.size < BATCH_BYTES:
                self._give_turn(self._turns.popitem(last=False)[0])
            if not self._parts:
                return
            self.write()

    def write(self) -> None:
        data = b"".join(self._parts)
        self._parts.clear()
        self.size = 0
        if data and not self._transport.is_closing():
            self._transport.write(data)

    def _give_turn(self, stream: "Stream") -> None:
        size = min(FRAME_SIZE, self.window, stream.window)
        if size <= 0:
            return  # SETTINGS took its window away meanwhile.
        data = stream.take(size)
        last = stream.unsent_is_last and not stream.unsent
        self.add_data(stream.id, data, last)
        if last:
            self._on_finished(stream)
        else:
            self.offer(stream)
