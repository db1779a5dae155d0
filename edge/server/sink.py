"""Writes one HTTP/1.x response."""

from abc import ABC, abstractmethod

from edge.http.bytework import compose
from edge.http.files import FileBody
from edge.http.headers import Line, has_no_body, response_head, status_line
from edge.http.messages import Bytes, Request, Sink
from edge.http.pipe import Pipe


class Wire(ABC):
    """The connection that a response is written to."""

    @abstractmethod
    def send(self, before: bytes, data: Bytes, after: bytes) -> bool:
        """Whether the client has taken it all."""

    @abstractmethod
    def room_for_file(self) -> int: ...

    @abstractmethod
    def send_file(self, file: FileBody) -> int:
        """How much of it the kernel has taken."""

    @abstractmethod
    def on_released(self) -> None: ...

    @abstractmethod
    def is_draining(self) -> bool: ...

    @abstractmethod
    def open_tunnel(self) -> Pipe: ...


class Http1Sink(Sink):
    """Frames a response by its length, in chunks, or by closing."""

    def __init__(self, wire: Wire, request: Request, keep_alive: bool) -> None:
        super().__init__()
        self._wire = wire
        self.request = request
        self.keep_alive = keep_alive
        # The client has said that nothing follows this head.
        self.is_last_asked = not keep_alive and request.body is None
        self.wrote_last = self._chunked = self._bodiless = False
        self._head = b""
        self._left: int | None = None

    @property
    def ended(self) -> bool:
        return self.wrote_last and not self._left

    @property
    def ends_by_closing(self) -> bool:
        return self._left is None and not self._chunked

    def interim(self, status: int, lines: list[Line]) -> None:
        if self.request.version == b"1.1" and not self.committed:
            self._wire.send(response_head(status, b"", lines, None), b"", b"\r\n")

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        request, is_current = self.request, self.request.version == b"1.1"
        self._bodiless = status != 101 and (request.is_head or has_no_body(status))
        self._chunked = length is None and not self._bodiless and status != 101 and is_current
        self._left = 0 if self._bodiless else length
        if (
            self._wire.is_draining()
            or self.ends_by_closing
            or (request.body is not None and not request.body.ended)
        ):
            self.keep_alive = False
        ending = b"\r\n"
        if status != 101 and not (self.keep_alive and is_current):
            ending = b"Connection: keep-alive\r\n\r\n" if self.keep_alive else b"Connection: close\r\n\r\n"
        if length is None or has_no_body(status):
            framing = b"Transfer-Encoding: chunked\r\n" if self._chunked else b""
            self._head = compose(status_line(status, reason), fields, framing, ending)
        else:
            self._head = compose(
                status_line(status, reason), fields, b"Content-Length: ", length, b"\r\n", ending
            )

    def write(self, data: Bytes, last: bool) -> bool:
        before, after = b"" if self.committed else self._head, b""
        self.committed, self.wrote_last = True, last
        if self._bodiless:
            data = b""
        elif self._left is not None:
            self._left -= len(data)
        elif self._chunked:
            if data:
                before, after = b"%b%x\r\n" % (before, len(data)), b"\r\n"
            if last:
                after += b"0\r\n\r\n"
        return self._wire.send(before, data, after)

    def room_for_file(self) -> int:
        return self._wire.room_for_file()

    def write_file(self, file: FileBody) -> bool:
        sent = self._wire.send_file(file) if self.write(b"", False) else 0
        self._left = file.size - sent
        return self.write(file.read_from(sent), True)

    def release(self) -> None:
        self._wire.on_released()

    def upgrade(self) -> Pipe:
        return self._wire.open_tunnel()
