"""Everything that a connection sends: frames gathered into few writes, and bodies taking turns."""

import asyncio
from abc import abstractmethod
from collections import OrderedDict
from typing import Any, Final

from edge.http.messages import Bytes, Sink
from edge.server.http2.frames import (
    DATA,
    DEFAULT_WINDOW,
    END_STREAM,
    FRAME_SIZE,
    HEADER_SIZE,
    frame_header,
    header_frames,
)

# The transport gets copies, at most about this much at a time, so it never keeps a cached body alive.
BATCH_BYTES: Final = 128 * 1024


class Sender(Sink):
    """A stream, as far as taking turns goes."""

    def __init__(self, stream_id: int, window: int) -> None:
        super().__init__()
        self.id = stream_id
        self.window = window
        # How much `take` has yet to give.
        self.unsent = 0

    @abstractmethod
    def take(self, size: int) -> None:
        """Adds up to so many bytes to the outbox."""


class Outbox:
    """Gathers frames, and shares the connection's window among the streams."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport: Any = transport
        self._parts: list[Bytes] = []
        # Streams that have data and a window of their own, in the order of their turns.
        self._turns: OrderedDict[Sender, None] = OrderedDict()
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
        self._parts.append(frame_header(size, DATA, END_STREAM if last else 0, stream_id))
        self._parts.append(data)
        self.size += HEADER_SIZE + size
        self.window -= size
        self.useful += 1

    def takes_at_once(self, stream: Sender, size: int) -> bool:
        """False if so many bytes have to take turns."""
        if size > BATCH_BYTES // 4 or size > self.window or size > stream.window or self.blocked or self.full:
            return False
        return not (
            self._turns and self.window < BATCH_BYTES
        )  # Or small responses could take all of a scarce window.

    def offer(self, stream: Sender) -> None:
        if stream.unsent and stream.window > 0:
            self._turns[stream] = None

    def withdraw(self, stream: Sender) -> None:
        if self._turns:
            self._turns.pop(stream, None)

    def promise_flush(self) -> None:
        """The caller will `flush`, so nobody need arrange that."""
        self._flush_is_due = True

    def flush_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            asyncio.get_running_loop().call_soon(self.flush)

    def flush(self) -> None:
        self._flush_is_due = False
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

    def _give_turn(self, stream: Sender) -> None:
        size = min(FRAME_SIZE, self.window, stream.window)
        if size <= 0:
            return  # SETTINGS took its window away meanwhile.
        stream.take(size)
        self.offer(stream)
