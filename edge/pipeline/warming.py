"""Brings an object into the cache for a client that has not asked yet."""

from edge.errand import Errand
from edge.http.headers import Line
from edge.messages import Bytes
from edge.pipe import Pipe


class NotWorthIt(Exception):
    """The response will not be stored, so reading it would warm nothing."""


class Nobody:
    """A sink that takes a stored body and keeps only its size."""

    committed = False

    def __init__(self, errand: Errand) -> None:
        self._errand = errand
        self.status = self.size = 0

    def interim(self, status: int, lines: list[Line]) -> None:
        pass

    def start(self, status: int, lines: list[Line], length: int | None, reason: bytes = b"") -> None:
        trail, self.status = self._errand.trail, status
        if trail.forward not in (None, "partial") and not (trail.stored or trail.collapsed):
            raise NotWorthIt(trail.detail or f"status {status}")

    async def write(self, data: Bytes) -> None:
        self.committed = True
        self.size += len(data)

    def end(self) -> None:
        pass

    def upgrade(self) -> Pipe:
        raise NotWorthIt("upgrade")
