"""Writes one HTTP/1.x response."""

from abc import ABC, abstractmethod
from typing import Final

from edge.http.headers import Line, has_no_body, response_head, status_line
from edge.http.messages import Bytes, Request, Sink
from edge.http.pipe import Pipe

# Below this size, joining head and body is cheaper than handing the kernel two buffers.
JOIN_BELOW: Final = 32 * 1024


class Wire(ABC):
    """The connection that a response is written to."""

    @abstractmethod
    def send(self, parts: list[Bytes], joined: bool) -> bool:
        """Whether the client has taken it all."""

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
        self.is_last_asked = not keep_alive
        self.wrote_last = self._chunked = self._bodiless = False
        self._head: list[Bytes] = []
        self._left: int | None = None

    @property
    def ended(self) -> bool:
        return self.wrote_last and not self._left

    @property
    def ends_by_closing(self) -> bool:
        return self._left is None and not self._chunked

    def interim(self, status: int, lines: list[Line]) -> None:
        if self.request.version == b"1.1" and not self.committed:
            self._wire.send([response_head(status, b"", lines, None), b"\r\n"], True)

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
        head: list[Bytes] = [status_line(status, reason), fields]
        if length is not None and not has_no_body(status):
            head.append(f"Content-Length: {length}\r\n".encode())
        elif self._chunked:
            head.append(b"Transfer-Encoding: chunked\r\n")
        if status != 101 and not (self.keep_alive and is_current):
            head.append(b"Connection: keep-alive\r\n" if self.keep_alive else b"Connection: close\r\n")
        head.append(b"\r\n")
        self._head = head

    def write(self, data: Bytes, last: bool) -> bool:
        size = 0 if self._bodiless else len(data)
        parts: list[Bytes] = [] if self.committed else self._head
        self.committed, self.wrote_last = True, last
        if size >= JOIN_BELOW and parts:
            parts = [b"".join(parts)]
        if self._chunked:
            if size:
                parts += [b"%x\r\n" % size, data, b"\r\n"]
            if last:
                parts.append(b"0\r\n\r\n")
        elif size:
            parts.append(data)
            if self._left is not None:
                self._left -= size
        return self._wire.send(parts, size < JOIN_BELOW)

    def release(self) -> None:
        self._wire.on_released()

    def upgrade(self) -> Pipe:
        return self._wire.open_tunnel()
