"""One request that is under way: its upload, and its response, for which it is the pipeline's `Sink`."""

import asyncio
import time
from typing import Protocol

from edge.http.headers import BODILESS_STATUSES, Line
from edge.messages import Bytes, Request
from edge.pipe import Pipe
from edge.server.head import too_large
from edge.server.http2.frames import WINDOW_UPDATE, Code, StreamFault, number_frame
from edge.server.http2.heads import encode_head
from edge.server.http2.outbox import Outbox
from edge.server.service import Service
from edge.storage.entry import Entry

# How much of one upload, and of all on a connection, may wait for the origin.
STREAM_WINDOW = 256 * 1024
CONNECTION_WINDOW = 8 * STREAM_WINDOW
_NOTHING = memoryview(b"")


class Owner(Protocol):
    outbox: Outbox
    service: Service

    def finish(self, stream: "Stream") -> None: ...
    def give_credit(self, size: int) -> None: ...


class Upload(Pipe):
    __slots__ = ()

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


class Stream:
    def __init__(self, owner: Owner, stream_id: int, receiving: bool) -> None:
        self._owner = owner
        self._outbox = owner.outbox
        self.id = stream_id
        self.task: asyncio.Task[None] | None = None
        self.request: Request | None = None
        self.closed = False
        # Progress sets `active`, and the connection's `check_time` turns that into the time `since`.
        self.active = False
        self.since = time.monotonic()

        self.receiving = receiving
        self.upload: Upload | None = None
        self.stated_length: int | None = None
        self._received = self._uncredited = 0

        self.window = self._outbox.initial_window
        self.unsent = _NOTHING
        self.unsent_is_last = False
        self.committed = self.answers_head = False
        self._head = b""
        self._left: int | None = None
        self._taken: asyncio.Future[None] | None = None
        self._pinned: Entry | None = None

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
            if self._received > self._owner.service.limits.upload:
                raise too_large(self._owner.service.limits)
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

    def send_rest(self, body: bytes, entry: Entry | None = None) -> None:
        """The whole body, after a head that has gone out. The entry stays pinned for as long as it takes."""
        self.committed = self.unsent_is_last = True
        self.unsent = memoryview(body)
        self._outbox.offer(self)
        if entry is not None:
            self._pinned = entry
            self._owner.service.hits.memory.pin(entry)

    def take(self, size: int) -> memoryview:
        data, self.unsent = self.unsent[:size], self.unsent[size:] or _NOTHING
        self.window -= len(data)
        self.active = True
        if not self.unsent and self._taken is not None and not self._taken.done():
            self._taken.set_result(None)
        return data

    def stop_answering(self) -> None:
        if self.task is not None:
            self.task.cancel()
        self.task = self.upload = None

    def close(self) -> None:
        self.closed, self.unsent = True, _NOTHING
        self._outbox.withdraw(self)
        self._credit()
        if self._pinned is not None:
            self._owner.service.hits.memory.unpin(self._pinned)
            self._pinned = None

    # The rest is the `Sink`.

    def interim(self, status: int, lines: list[Line]) -> None:
        if not (self.committed or self.closed) and (status == 100 or not self._outbox.full):
            self._outbox.add_head(self.id, encode_head(status, lines, None), False)
            self._outbox.flush_soon()

    def start(self, status: int, lines: list[Line], length: int | None, reason: bytes = b"") -> None:
        self._head = encode_head(status, lines, length)
        self._left = 0 if self.answers_head or status in BODILESS_STATUSES else length

    def _commit(self) -> None:
        self._outbox.flush_soon()
        if not (self.committed or self.closed):
            self.committed = True
            self._outbox.add_head(self.id, self._head, self._left == 0)
            if self._left == 0:
                self._owner.finish(self)

    async def write(self, data: Bytes) -> None:
        self._commit()
        if self.closed or not data:
            return
        self.unsent = memoryview(data)[: self._left]
        if self._left is not None:
            self._left -= len(self.unsent)
            self.unsent_is_last = not self._left
        self._outbox.offer(self)
        # If the stream is reset instead, the task is cancelled.
        self._taken = asyncio.get_running_loop().create_future()
        await self._taken

    def end(self) -> None:
        self._commit()
        if not self.closed and self._left is None:
            self._outbox.add_data(self.id, b"", True)
            self._owner.finish(self)

    def upgrade(self) -> Pipe:
        raise RuntimeError("no HTTP/2 request asks for an upgrade")
