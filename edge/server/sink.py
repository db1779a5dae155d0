"""Writes one HTTP/1.x response."""

from typing import Protocol

from edge.http.headers import BODILESS_STATUSES, Line, response_head
from edge.messages import Bytes, Request
from edge.pipe import Pipe

# Below this size, joining head and body is cheaper than handing the kernel two buffers.
JOIN_BELOW = 16 * 1024


class Wire(Protocol):
    @property
    def draining(self) -> bool: ...
    def send(self, parts: list[Bytes]) -> None: ...
    async def drain(self) -> None: ...
    def open_tunnel(self) -> Pipe: ...


class Http1Sink:
    __slots__ = (
        "_bodiless",
        "_chunked",
        "_head",
        "_left",
        "_wire",
        "committed",
        "ended",
        "keep_alive",
        "request",
    )

    def __init__(self, wire: Wire, request: Request, keep_alive: bool) -> None:
        self._wire = wire
        self.request = request
        self.keep_alive = keep_alive
        self.committed = self.ended = self._chunked = self._bodiless = False
        self._head = b""
        self._left: int | None = None

    @property
    def ends_by_closing(self) -> bool:
        return self._left is None and not self._chunked

    def interim(self, status: int, lines: list[Line]) -> None:
        if self.request.version == b"1.1" and not self.committed:
            self._wire.send([response_head(status, b"", lines, None) + b"\r\n"])

    def start(self, status: int, lines: list[Line], length: int | None, reason: bytes = b"") -> None:
        request = self.request
        self._bodiless = status != 101 and (request.method == b"HEAD" or status in BODILESS_STATUSES)
        self._chunked = length is None and not self._bodiless and status != 101 and request.version == b"1.1"
        self._left = 0 if self._bodiless else length
        if (
            self._wire.draining
            or self.ends_by_closing
            or (request.body is not None and not request.body.ended)
        ):
            self.keep_alive = False
        framing = b"Transfer-Encoding: chunked\r\n" if self._chunked else b""
        if status != 101 and not (self.keep_alive and request.version == b"1.1"):
            framing += b"Connection: keep-alive\r\n" if self.keep_alive else b"Connection: close\r\n"
        self._head = response_head(status, reason, lines, length) + framing + b"\r\n"

    async def write(self, data: Bytes) -> None:
        parts: list[Bytes] = [] if self.committed else [self._head]
        self.committed = True
        if data and not self._bodiless:
            if self._left is not None:
                self._left -= len(data)
            parts += (b"%x\r\n" % len(data), data, b"\r\n") if self._chunked else (data,)
        if parts:
            self._wire.send([b"".join(parts)] if len(data) < JOIN_BELOW else parts)
        await self._wire.drain()

    def end(self) -> None:
        last = (b"" if self.committed else self._head) + (b"0\r\n\r\n" if self._chunked else b"")
        if last:
            self._wire.send([last])
        self.committed = True
        self.ended = not self._left

    def upgrade(self) -> Pipe:
        return self._wire.open_tunnel()
