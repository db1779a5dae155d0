"""Sinks that stand before a client's own, to read or change what it gets."""

from edge.http.headers import Line
from edge.http.messages import Bytes, Sink
from edge.http.pipe import Pipe


class Tap(Sink):
    """Passes everything on."""

    def __init__(self, inner: Sink) -> None:
        super().__init__()
        self.inner = inner

    def interim(self, status: int, lines: list[Line]) -> None:
        self.inner.interim(status, lines)

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        self.inner.start(status, reason, fields, length)

    def write(self, data: Bytes, last: bool) -> bool:
        return self.inner.write(data, last)

    def release(self) -> None:
        self.inner.producer = None
        self.inner.release()

    def upgrade(self) -> Pipe:
        return self.inner.upgrade()
