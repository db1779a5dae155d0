"""Encodes response heads without HPACK's dynamic table, so that the same bytes serve every connection."""

from collections.abc import Iterable
from functools import lru_cache

from jh2.hpack.hpack import encode_integer
from jh2.hpack.table import HeaderTable

from edge.http.headers import BODILESS_STATUSES, Headers, Line

# RFC 9113 §8.2.2.
CONNECTION_SPECIFIC = frozenset(
    b"connection keep-alive proxy-connection transfer-encoding upgrade te".split()
)
_REMEMBERED_HEAD_BYTES = 2048

_NAMES = {
    name: bytes(encode_integer(index, 4)) for index, (name, _) in enumerate(HeaderTable.STATIC_TABLE, 1)
}
_AGE = _NAMES[b"age"]


def _string(text: bytes) -> bytes:
    size = len(text)
    return b"%c%b" % (size, text) if size < 127 else bytes(encode_integer(size, 7)) + text


def encode_head(status: int, lines: Iterable[Line], length: int | None) -> bytes:
    parts = [b"\x88" if status == 200 else b"\x08\x03%03d" % status]
    if length is not None and status not in BODILESS_STATUSES:
        lines = [*lines, (b"content-length", b"%d" % length)]
    for spelling, value in lines:
        if (name := spelling.lower()) not in CONNECTION_SPECIFIC:
            parts += (_NAMES.get(name) or b"\0" + _string(name), _string(value.strip(b" \t")))
    return b"".join(parts)


def encode_prepared(head: bytes, age: float) -> bytes:
    """`head` is an entry's prepared HTTP/1.1 head, which stops before the value of Age."""
    block = _remembered(head) if len(head) <= _REMEMBERED_HEAD_BYTES else _translate(head)
    digits = b"%d" % age
    return b"%b%c%b" % (block, len(digits), digits)


def _translate(head: bytes) -> bytes:
    status_line, _, block = head.partition(b"\r\n")
    return encode_head(int(status_line.split()[1]), Headers.parse(block).lines, None) + _AGE


_remembered = lru_cache(maxsize=2048)(_translate)
