"""Reads an upstream socket in two ways that the event loop's transport does not."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable
from typing import Any, Final

from edge.upstream.response import LARGE_READ

# A read is copied out at once, so one buffer serves all of an event loop's connections.
_of_thread: Final = threading.local()


class Intake:
    """Stands between a socket's transport and its protocol, which may be TLS.

    It reads only `read_size()` bytes at a time. And it can save an answer from a failed write: an origin that
    refuses an upload often resets the connection, whereupon the transport closes with the answer unread.
    """

    def __init__(self, raw: Any, read_size: Callable[[], int]) -> None:
        if not hasattr(_of_thread, "buffer"):
            _of_thread.buffer = memoryview(bytearray(LARGE_READ))
        self._buffer: memoryview = _of_thread.buffer
        self._raw = raw
        self._protocol: Any = raw.get_protocol()
        self._read_size: Callable[[], int] = read_size
        self._duplicate = -1
        raw.set_protocol(self)

    def guard_answer(self) -> None:
        """Until `stop_guarding`, the socket outlives its transport. Without a descriptor to spare, it does not."""
        with contextlib.suppress(OSError):
            if self._duplicate < 0:
                self._duplicate = os.dup(self._raw.get_extra_info("socket").fileno())

    def stop_guarding(self) -> None:
        if self._duplicate >= 0:
            os.close(self._duplicate)
            self._duplicate = -1

    def _unread(self) -> bytes:
        try:
            return os.read(self._duplicate, LARGE_READ) if self._duplicate >= 0 else b""
        except OSError:
            return b""

    def get_buffer(self, size_hint: int) -> memoryview:
        return self._buffer[: self._read_size()]

    def buffer_updated(self, size: int) -> None:
        if size:
            self._protocol.data_received(bytes(self._buffer[:size]))

    def data_received(self, data: bytes) -> None:
        """For asyncio's own event loop, which chooses the size of a read by itself."""
        self._protocol.data_received(data)

    def eof_received(self) -> bool:
        return bool(self._protocol.eof_received())

    def connection_lost(self, exc: Exception | None) -> None:
        try:
            while exc is not None and (data := self._unread()):
                self._protocol.data_received(data)
        finally:
            self.stop_guarding()
            # Without the cycles, the connection is freed at once.
            protocol, self._protocol, self._read_size = self._protocol, asyncio.Protocol(), int
            protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()
