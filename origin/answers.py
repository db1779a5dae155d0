"""Reads an app's answer from a connection, by the decisions that an edge uses."""

from collections.abc import AsyncIterator, Awaitable, Callable

from backbone.http import framing
from backbone.http.chunks import Chunks
from backbone.http.fields import Line, joined, tokens
from backbone.http.slips import read_sloppy_head
from origin.dialing import Connection

OnInterim = Callable[[int, list[Line]], Awaitable[None]]


class Unanswered(ConnectionError):
    """A kept connection may have been closed just as the request went out."""

    def __init__(self) -> None:
        super().__init__("it closed the connection without answering")


class _Decoded(list[bytes]):
    ended = False

    def feed(self, data: bytes) -> None:
        self.append(data)

    def end(self) -> None:
        self.ended = True


class Answer:
    """Its methods raise OSError if the connection fails, and ValueError for what is ambiguous."""

    def __init__(self, connection: Connection, head_only: bool = False) -> None:
        self._connection, self._head_only = connection, head_only
        self.status = 0
        self.lines: list[Line] = []
        # As the app states it, for HEAD too.
        self.length: int | None = None
        self._left: int | None = 0
        self._is_chunked = self._stays_open = False
        self._data = b""
        self.leaves_connection_clean = False

    async def read_head(self, on_interim: OnInterim | None = None) -> None:
        room = framing.MAX_HEAD_BYTES  # Interim responses count too.
        while True:
            while (head := read_sloppy_head(self._data, room)) is None:
                if len(self._data) >= room:
                    raise ValueError(framing.HEAD_TOO_LARGE)
                self._data += await self._more_head(has_begun=bool(self._data or self.status))
            version, self.status, _, self.lines, size = head
            framing.check_status(version, self.status)
            self._data, room = self._data[size:], room - size
            if self.status >= 200 or self.status == 101:
                break
            if on_interim:
                await on_interim(self.status, self.lines)
        self._stays_open = framing.stays_open(version, tokens(self.lines, b"connection"))
        if self.status == 101:
            self._left = None
        elif self.status not in (204, 304):
            self.length = framing.stated_length(joined(self.lines, b"content-length"), not self._head_only)
            if not self._head_only:
                self._left = self.length
                self._is_chunked = framing.is_chunked(tokens(self.lines, b"transfer-encoding"), self.length)

    async def _more_head(self, has_begun: bool) -> bytes:
        try:
            data = await self._connection.read()
        except OSError:
            data = b""
        if not data:
            raise _cut() if has_begun else Unanswered()
        return data

    def body(self) -> AsyncIterator[bytes]:
        return self._chunks() if self._is_chunked else self._plain()

    async def _read(self) -> bytes:
        data, self._data = self._data, b""
        return data or await self._connection.read()

    async def _plain(self) -> AsyncIterator[bytes]:
        if self._left is None:
            while data := await self._read():
                yield data
            return
        while self._left:
            if not (data := await self._read()):
                raise _cut()
            data, self._data = data[: self._left], data[self._left :]
            self._left -= len(data)
            yield data
        self.leaves_connection_clean = self._stays_open and not self._data

    async def _chunks(self) -> AsyncIterator[bytes]:
        chunks, is_clean = Chunks(decoded := _Decoded()), False
        while not decoded.ended:
            try:
                if not (data := await self._read()):
                    raise _cut()
            except OSError:
                if chunks.has_last_chunk:
                    return
                raise
            is_clean = chunks.feed(data)
            if decoded:
                yield b"".join(decoded)
                decoded.clear()
        self.leaves_connection_clean = self._stays_open and is_clean


def _cut() -> ConnectionError:
    return ConnectionError("it closed in the middle of its answer")
