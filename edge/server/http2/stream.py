"""One request that is under way: its upload, and its response, for which it is the pipeline's `Sink`."""

import asyncio
from abc import ABC, abstractmethod
from typing import Final

from edge.http.headers import Line, has_no_body
from edge.http.messages import Bytes
from edge.http.pipe import Pipe
from edge.server.head import too_large
from edge.server.http2.frames import FRAME_SIZE, WINDOW_UPDATE, Code, StreamFault, number_frame
from edge.server.http2.heads import encode_fields, encode_head
from edge.server.http2.outbox import Outbox, Sender
from edge.server.service import Service

# How much of one upload, and of all on a connection, may wait for the origin.
STREAM_WINDOW: Final = 256 * 1024
CONNECTION_WINDOW: Final = 8 * STREAM_WINDOW


class Owner(ABC):
    """The connection's side of a stream."""

    def __init__(self, service: Service, outbox: Outbox) -> None:
        self.service = service
        self.outbox = outbox

    @abstractmethod
    def finish(self, stream: "Stream") -> None: ...

    @abstractmethod
    def reset(self, stream_id: int, code: Code) -> None: ...

    @abstractmethod
    def give_credit(self, size: int) -> None: ...


class Upload(Pipe):
    """A request's body, which gives the client credit as it is read."""

    def feed(self, data: bytes) -> None:
        # A window full of tiny frames would take many times its size as separate objects.
        if self._chunks and len(self._chunks[-1]) < 1024:
            self._chunks[-1] += data
            self._size += len(data)
        else:
            super().feed(data)

    def take(self) -> bytes:
        data = super().take()
        if data and self.ended:
            self._on_drained()  # The connection's window outlives this body.
        return data


class Stream(Sender):
    """One request and its response, on a connection that carries many."""

    def __init__(self, owner: Owner, stream_id: int, receiving: bool) -> None:
        super().__init__(stream_id, owner.outbox.initial_window)
        self._owner = owner
        self._outbox = owner.outbox
        self.closed = False
        # Progress sets `active`, and the connection's `check_time` turns that into the time `since`.
        self.active = True
        self.since = 0.0

        self.receiving = receiving
        self.upload: Upload | None = None
        self.stated_length: int | None = None
        self._received = self._uncredited = 0

        self.answers_head = False
        # Whether the data at hand ends the response, and whether the producer is waiting for it to go.
        self._ends = self._awaited = False
        self._head = b""
        self._data: Bytes = b""
        self._left: int | None = None

    def open_upload(self) -> Pipe:
        self.upload = Upload(self._credit)
        return self.upload

    def receive(self, data: bytes, padding: int, last: bool) -> None:
        """It takes over the frame's share of the connection's window, even if it raises."""
        self._uncredited += len(data) + padding
        self._received += len(data)
        if not self.receiving:
            raise StreamFault("the request had ended", Code.STREAM_CLOSED)
        if self._uncredited > STREAM_WINDOW:
            raise StreamFault("the stream's window was overrun", Code.FLOW_CONTROL_ERROR)
        stated = self.stated_length
        if stated is not None and (self._received > stated or (last and self._received < stated)):
            raise StreamFault("the body does not match Content-Length")
        self.receiving = not last
        if self.upload is not None:
            if self._received > (limits := self._owner.service.limits).upload:
                raise too_large(limits)
            self.upload.feed(data)
            if last:
                self.upload.end()
        if data:
            self.active = True
        if self._uncredited == padding:
            self._credit()

    def _credit(self) -> None:
        size, self._uncredited = self._uncredited, 0
        if size:
            if self.receiving and not self.closed:
                self._outbox.add(number_frame(WINDOW_UPDATE, self.id, size))
            self._owner.give_credit(size)

    def take(self, size: int) -> None:
        size, start = min(size, self.unsent), len(self._data) - self.unsent
        self.unsent -= size
        self.window -= size
        self.active = True
        whole = size == len(self._data)
        self._outbox.add_data(
            self.id,
            self._data if whole else memoryview(self._data)[start : start + size],
            self._ends and not self.unsent,
        )
        if not self.unsent:
            self._data = b""
            if self._ends:
                self._owner.finish(self)
            if self._awaited and self.producer is not None:
                # Not from inside the outbox's flush.
                asyncio.get_running_loop().call_soon(self.producer.resume)

    def stop_answering(self) -> None:
        """Once it is closed."""
        self.upload = None
        if self.producer is not None:
            self.producer.cancel()

    def close(self) -> None:
        self.closed, self.unsent, self._data = True, 0, b""
        self._outbox.withdraw(self)
        self._credit()

    # The rest is the `Sink`.

    def interim(self, status: int, lines: list[Line]) -> None:
        if not (self.committed or self.closed) and (status == 100 or not self._outbox.full):
            self._outbox.add_head(self.id, encode_head(status, lines, None), False)
            self._outbox.flush_soon()

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        self._head = encode_fields(status, fields, length)
        self._left = 0 if self.answers_head or has_no_body(status) else length

    def write(self, data: Bytes, last: bool) -> bool:
        outbox = self._outbox
        if self.closed:
            return True  # All that it announced has gone out.
        outbox.flush_soon()
        if self._left is not None and len(data) > self._left:
            data = data[: self._left]
        size = len(data)
        if self._left is not None:
            self._left -= size
        self._ends = last if self._left is None else not self._left
        if not self.committed:
            self.committed = True
            outbox.add_head(self.id, self._head, self._ends and not size)
        elif self._ends and not size:
            outbox.add_data(self.id, b"", True)
        if not size:
            if self._ends:
                self._owner.finish(self)
            return True
        self._data, self.unsent, self._awaited = data, size, not outbox.takes_at_once(self, size)
        if self._awaited:
            outbox.offer(self)
        while self.unsent and not self._awaited:
            self.take(FRAME_SIZE)
        return not self._awaited

    def release(self) -> None:
        if not self.closed:
            self._owner.reset(self.id, Code.INTERNAL_ERROR)

    def upgrade(self) -> Pipe:
        raise RuntimeError("no HTTP/2 request asks for an upgrade")
