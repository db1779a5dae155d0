"""Watches one response on its way out."""

import time

from edge.errand import Errand
from edge.http.headers import BODILESS_STATUSES, Line
from edge.messages import Bytes, Request, Sink
from edge.pipe import Pipe


class Meter:
    """A `Sink` that stands in front of the real one."""

    __slots__ = ("_sink", "began", "ended", "errand", "outcome", "request", "size", "status", "waited")

    def __init__(self, request: Request, sink: Sink) -> None:
        self._sink = sink
        self.request = request
        self.began = time.monotonic()
        self.errand: Errand | None = None
        # Set where the errand's trail does not tell it.
        self.outcome: str | None = None
        self.status = self.size = 0
        # Seconds until the head went out. None if it never did.
        self.waited: float | None = None
        self.ended = False

    @property
    def committed(self) -> bool:
        return self._sink.committed

    def interim(self, status: int, lines: list[Line]) -> None:
        self._sink.interim(status, lines)

    def start(self, status: int, lines: list[Line], length: int | None, reason: bytes = b"") -> None:
        self.status = status
        self._sink.start(status, lines, length, reason)

    async def write(self, data: Bytes) -> None:
        self._note_head()
        if self.status == 101 or (self.request.method != b"HEAD" and self.status not in BODILESS_STATUSES):
            self.size += len(data)
        await self._sink.write(data)

    def end(self) -> None:
        self._note_head()
        self.ended = True
        self._sink.end()

    def upgrade(self) -> Pipe:
        self.ended = True  # Hanging up is how a tunnel ends.
        return self._sink.upgrade()

    def refused(self, status: int, size: int) -> None:
        """The server has answered in the pipeline's place."""
        self._note_head()
        self.status, self.size, self.outcome, self.ended = status, size, "refused", True

    def _note_head(self) -> None:
        if self.waited is None:
            self.waited = time.monotonic() - self.began
