"""One request that is under way: its upload, and its response, for which it is the pipeline's `Sink`."""

import asyncio
from abc import ABC, abstractmethod

from edge.http.headers import Line, has_no_body
from edge.http.messages import Bytes, Request
from edge.http.pipe import Pipe, WindowedPipe
from edge.server.head import too_large
from edge.server.http2.frames import FRAME_SIZE, WINDOW_UPDATE, Code, StreamFault, number_frame
from edge.server.http2.heads import encode_fields, encode_head
from edge.server.http2.outbox import Outbox, Sender
from edge.server.http2.uploads import DISCARD_WINDOW, STREAM_WINDOW, SpareWindow
from edge.server.service import Service


class Owner(ABC):
    """The connection's side of a stream."""

    def __init__(self, service: Service, outbox: Outbox) -> None:
        self.service = service
        self.outbox = outbox
        self.spare = SpareWindow()

    @abstractmethod
    def finish(self, stream: "Stream") -> None: ...

    @abstractmethod
    def reset(self, stream_id: int, code: Code) -> None: ...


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
        self.upload: WindowedPipe | None = None
        self.stated_length: int | None = None
        # A GET or HEAD that has yet to show whether it has a body.
        self.undecided: Request | None = None
        self._received = self._loan = 0
        self._receive_window = STREAM_WINDOW
        self._shares_spare = False

        self.answers_head = self.refuses = False
        # Whether the data at hand ends the response, and whether the producer is waiting for it to go.
        self._ends = self._awaited = False
        self._head = b""
        self._data: Bytes = b""
        self._left: int | None = None

    def open_upload(self) -> Pipe:
        self.upload, self._shares_spare = WindowedPipe(self._on_passed), True
        self._owner.spare.uploads += 1
        return self.upload

    @property
    def awaits_client(self) -> bool:
        """For more of the request, which its window has room for."""
        return self.undecided is not None or (self.upload is not None and self.upload.starved)

    def check_receiving(self) -> None:
        if not self.receiving:
            raise StreamFault("the request had ended", Code.STREAM_CLOSED)

    def receive(self, data: bytes, padding: int, last: bool) -> None:
        self.check_receiving()
        self._receive_window -= len(data) + padding
        self._received += len(data)
        if self._receive_window < 0:
            raise StreamFault("the stream's window was overrun", Code.FLOW_CONTROL_ERROR)
        stated = self.stated_length
        is_short = stated is not None and last and self._received < stated
        if is_short and self.committed and self.refuses:
            self.upload = None  # curl gives up so, and wants the rest of the refusal. The origin sees no end.
        elif is_short or (stated is not None and self._received > stated):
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
        self._reopen(padding if self.upload is not None else padding + len(data))

    def _on_passed(self, size: int) -> None:
        if self.upload is not None and self.upload.ended and self.upload.is_empty:
            self._leave_spare()
        elif self._shares_spare:
            before, self._loan = self._loan, self._owner.spare.renew(self._loan, size)
            self._reopen(size + self._loan - before)

    def _leave_spare(self) -> None:
        if self._shares_spare:
            self._shares_spare = False
            self._owner.spare.uploads -= 1
            self._owner.spare.lent -= self._loan

    def _discard_upload(self) -> None:
        """Before the response's end, after which curl goes on sending but reads no more."""
        self.upload = None
        self._leave_spare()
        self._reopen(DISCARD_WINDOW - self._receive_window)

    def _reopen(self, size: int) -> None:
        if size > 0 and self.receiving:
            self._receive_window += size
            self._outbox.add(number_frame(WINDOW_UPDATE, self.id, size))
            self._outbox.flush_soon()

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
        self.upload = self.undecided = None
        if self.producer is not None:
            self.producer.cancel()

    def close(self) -> None:
        self.closed, self.unsent, self._data = True, 0, b""
        self._outbox.withdraw(self)
        self._leave_spare()

    # The rest is the `Sink`.

    def interim(self, status: int, lines: list[Line]) -> None:
        if not (self.committed or self.closed) and (status == 100 or not self._outbox.full):
            self._outbox.add_head(self.id, encode_head(status, lines, None), False)
            self._outbox.flush_soon()

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        self._head, self.refuses = encode_fields(status, fields, length), status >= 300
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
        if self.receiving and self._ends and not self.refuses:
            self._discard_upload()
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
