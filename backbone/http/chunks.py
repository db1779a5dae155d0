"""Decodes a response's chunked body (RFC 9112 §7.1). Lines may end in LF alone, and sizes may be padded."""

import re
from typing import Final, Protocol

MAX_LINES_BYTES: Final = 64 * 1024

_SIZE_LINE: Final = re.compile(rb"[ \t]*+0*([0-9a-fA-F]{1,15})[ \t]*+(?:;[^\r]*+)?\r?")
_USUAL_GAP: Final = re.compile(rb"\r\n([1-9a-fA-F][0-9a-fA-F]{0,14})\r\n")

# What the next line is.
_SIZE: Final = 0
_END_OF_DATA: Final = 1
_TRAILER: Final = 2


class Body(Protocol):
    """Takes the decoded bytes."""

    ended: bool

    def feed(self, data: bytes) -> None: ...
    def end(self) -> None: ...


class Chunks:
    """Feeds `body` with the data. Trailers are dropped."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._expected = _SIZE
        self._left = self._since_data = 0
        self._partial_line = b""

    @property
    def has_last_chunk(self) -> bool:
        """The body is whole, even if its closing line never comes (§8)."""
        return self._expected == _TRAILER

    def feed(self, data: bytes) -> bool:
        """False if something follows the body. Raises ValueError."""
        at, size = 0, len(data)
        while at < size and not self._body.ended:
            if self._left:
                piece = data[at : at + self._left]
                at, self._left, self._since_data = at + len(piece), self._left - len(piece), 0
                self._body.feed(piece)
                continue
            if (
                self._expected == _END_OF_DATA
                and not self._since_data
                and (gap := _USUAL_GAP.match(data, at))
            ):
                at, self._left = gap.end(), int(gap[1], 16)
                continue
            end = data.find(b"\n", at)
            stop = size if end < 0 else end
            self._since_data += stop + 1 - at
            if self._since_data > MAX_LINES_BYTES:
                raise ValueError(f"its trailers or chunk extensions take more than {MAX_LINES_BYTES} bytes")
            line, at = self._partial_line + data[at:stop], stop + 1
            self._partial_line = line if end < 0 else b""
            if end >= 0 or (self._expected == _END_OF_DATA and line != b"\r"):
                self._take_line(line)
        return at >= size

    def _take_line(self, line: bytes) -> None:
        is_empty = line in (b"", b"\r")
        if self._expected == _END_OF_DATA:
            if not is_empty:
                raise ValueError("a chunk is longer than its stated size")
            self._expected = _SIZE
        elif self._expected == _TRAILER:
            if is_empty:
                self._body.end()
        elif (match := _SIZE_LINE.fullmatch(line)) is None:
            raise ValueError("a chunk does not start with its size in hexadecimal")
        else:
            self._left = int(match[1], 16)
            self._expected = _END_OF_DATA if self._left else _TRAILER
