"""Brings an object into the cache for a client that has not asked yet."""

import asyncio
from collections.abc import Callable

from edge.context import RequestContext
from edge.http.headers import Line
from edge.http.messages import Bytes, Sink
from edge.http.pipe import Pipe

# Takes a number of bytes, and gives the seconds to wait after them.
Pacing = Callable[[int], float]


class NotWorthIt(Exception):
    """The response will not be stored, so reading it would warm nothing."""


class Nobody(Sink):
    """A sink that discards a stored body. A large one arrives as fast as it is read, so `pacing` limits the fetch."""

    def __init__(self, context: RequestContext, pacing: Pacing | None = None) -> None:
        super().__init__()
        self._context = context
        self._pacing = pacing
        self.not_worth_it: NotWorthIt | None = None
        self.released: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def interim(self, status: int, lines: list[Line]) -> None:
        """There is nobody to tell."""

    def start(self, status: int, reason: bytes, fields: bytes, length: int | None) -> None:
        did = self._context.cache_status
        if did.forward not in (None, "partial") and not (did.stored or did.collapsed):
            self.not_worth_it = NotWorthIt(did.detail or f"status {status}")

    def write(self, data: Bytes, last: bool) -> bool:
        self.committed, loop = True, asyncio.get_running_loop()
        if self.producer is not None and self.not_worth_it is not None:
            loop.call_soon(self.producer.cancel)
        elif self.producer is not None:
            loop.call_later(self._pacing(len(data)) if self._pacing else 0.0, self.producer.resume)
        return False

    def release(self) -> None:
        if not self.released.done():
            self.released.set_result(None)

    def upgrade(self) -> Pipe:
        raise NotWorthIt("upgrade")
