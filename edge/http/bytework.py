"""The passes over bytes that every request needs. They hold syntax, and no decision.

`bytework.pyx` is the same in Cython, and replaces this module in a compiled build. Tests hold the two to each other,
and both to llhttp.
"""

import re
from collections.abc import Container, Sequence
from functools import lru_cache

from edge.http.fields import (
    FORWARDING,
    FORWARDING_PREFIX,
    GROUPS,
    HOP_BY_HOP,
    HPACK_INDEXES,
    NOT_IN_HTTP2,
    WITH_UNDERSCORES,
    Line,
    split_list,
)
from edge.http.hpack_tables import FIELD_OVERHEAD, STATIC_TABLE, TABLE_BYTES, huffman_machine

_TOKEN = rb"[A-Za-z0-9!#$%&'*+.^_`|~-]"
_TEXT = rb"[^\x00-\x08\x0a-\x1f\x7f]*+"
_REQUEST_LINE = re.compile(rb"(%b{1,32}) ([^\x00-\x20\x7f#]+) HTTP/([0-9]\.[0-9])\r\n" % _TOKEN)
_STATUS_LINE = re.compile(rb"HTTP/([0-9]\.[0-9]) ([0-9]{3})(?: (%b))?\r\n" % _TEXT)
_FIELDS = re.compile(rb"(?:%b++:%b\r\n)*+\r\n" % (_TOKEN, _TEXT))
_FIELD = re.compile(rb"([^:]++):[ \t]*+((?:[^\r]*[^ \t\r])?)[ \t]*+\r\n")
_HTTP2_NAME = re.compile(_TOKEN.replace(b"A-Z", b"") + b"+")
_HTTP2_VALUE = re.compile(rb"(?![ \t])%b(?<![ \t])" % _TEXT)
_PATH = re.compile(rb"/[^\x00-\x20\x7f#]*")
_PSEUDO = (b":method", b":scheme", b":authority", b":path")
_UNPRINTABLE = re.compile(rb"[^ !#-\[\]-~]")
_HUFFMAN_STEPS, _HUFFMAN_ENDS = huffman_machine()


def _groups_of(name: bytes) -> int:
    if b"_" in name:
        return _groups_of(name.replace(b"_", b"-")) & WITH_UNDERSCORES
    return GROUPS.get(name) or (FORWARDING if name.startswith(FORWARDING_PREFIX) else 0)


class Headers:
    """Header lines, in their order and spelling. It never changes.

    `get` takes a lower-case name, and joins repeated lines with commas (RFC 9110 §5.3). `groups` has a bit for each
    group of `fields` that is present.
    """

    __slots__ = ("_each", "get", "groups", "lines", "values")

    def __init__(self, lines: list[Line]) -> None:
        self.lines = lines
        names = [name.lower() for name, _ in lines]
        values = dict(zip(names, [value for _, value in lines], strict=True))
        if len(values) < len(lines):
            repeated: dict[bytes, list[bytes]] = {}
            for name, (_, value) in zip(names, lines, strict=True):
                repeated.setdefault(name, []).append(value)
            values = {name: b", ".join(parts) for name, parts in repeated.items()}
        self.values = values
        self.get = values.get
        self._each = [GROUPS.get(name) or _groups_of(name) for name in names]
        self.groups = 0
        for groups in self._each:
            self.groups |= groups

    @staticmethod
    @lru_cache(maxsize=64)
    def parse(block: bytes) -> "Headers":
        """The inverse of `serialize`."""
        parts = [line.partition(b": ") for line in block.split(b"\r\n")[:-1]]
        return Headers([(name, value) for name, _, value in parts])

    def __contains__(self, name: bytes) -> bool:
        return name in self.values

    def _outside(self, groups: int) -> list[Line]:
        if not self.groups & groups:
            return self.lines
        return [line for line, its in zip(self.lines, self._each, strict=True) if not its & groups]

    def serialize(self, except_groups: int = 0) -> bytes:
        return b"".join([b"%b: %b\r\n" % line for line in self._outside(except_groups)])

    def except_for(self, groups: int) -> "Headers":
        return Headers(self._outside(groups)) if self.groups & groups else self

    def of_groups(self, groups: int) -> list[Line]:
        return [line for line, its in zip(self.lines, self._each, strict=True) if its & groups]

    def adding(self, name: bytes, value: bytes) -> "Headers":
        return Headers([*self.lines, (name, value)])

    def without(self, names: Container[bytes]) -> list[Line]:
        return [line for line in self.lines if line[0].lower() not in names]

    def only(self, names: Container[bytes]) -> list[Line]:
        return [line for line in self.lines if line[0].lower() in names]

    def tokens(self, name: bytes) -> list[bytes]:
        value = self.get(name)
        return split_list(value.lower()) if value else []

    def hop_by_hop(self) -> frozenset[bytes]:
        """The names that must not be forwarded."""
        return HOP_BY_HOP.union(self.tokens(b"connection"))

    @property
    def media_type(self) -> bytes:
        return self.get(b"content-type", b"").partition(b";")[0].strip().lower()


def _read_head(
    data: bytes, limit: int, first: re.Pattern[bytes], what: str
) -> tuple[re.Match[bytes], Headers, int] | None:
    if (end := data.find(b"\r\n\r\n", 0, limit) + 4) < 4:
        return None
    if not (line := first.match(data, 0, end)):
        raise ValueError(f"the {what} line is not valid HTTP")
    if not _FIELDS.fullmatch(data, line.end(), end):
        raise ValueError("the headers are not valid HTTP: a line is not a name, a colon and text")
    return line, Headers(_FIELD.findall(data, line.end(), end)), end


def read_request_head(data: bytes, limit: int) -> tuple[bytes, bytes, bytes, Headers, int] | None:
    """The method, target, version, fields and size. None if no head ends within `limit`. Raises ValueError."""
    head = _read_head(data, limit, _REQUEST_LINE, "request")
    return head and (head[0][1], head[0][2], head[0][3], head[1], head[2])


def read_response_head(data: bytes, limit: int) -> tuple[bytes, int, bytes, Headers, int] | None:
    """The version, status, reason, fields and size; otherwise as `read_request_head`."""
    head = _read_head(data, limit, _STATUS_LINE, "status")
    return head and (head[0][1], int(head[0][2]), head[0][3] or b"", head[1], head[2])


def read_http2_fields(decoded: Sequence[tuple[bytes, ...]]) -> tuple[dict[bytes, bytes], Headers, int]:
    """The pseudo-headers, the others as HTTP/1.1 has them (RFC 9113 §8.2), and the size of all as lines.

    Raises ValueError.
    """
    pseudo: dict[bytes, bytes] = {}
    lines, crumbs = [], []
    for index, (name, value, *_) in enumerate(decoded):
        if name in _PSEUDO and index == len(pseudo) and name not in pseudo:
            pseudo[name] = value
        elif not (_HTTP2_NAME.fullmatch(name) and _HTTP2_VALUE.fullmatch(value)):
            raise ValueError(f"the field {name[:50]!r} is not valid")
        elif GROUPS.get(name, 0) & NOT_IN_HTTP2 and (name, value.lower()) != (b"te", b"trailers"):
            raise ValueError(f"the field {name!r} has no place in HTTP/2")
        elif name != b"cookie":
            lines.append((name, value))
        elif value:
            crumbs.append(value)
    size = sum(len(b"%b: %b\r\n" % field[:2]) for field in decoded)
    return pseudo, Headers([*lines, (b"cookie", b"; ".join(crumbs))] if crumbs else lines), size


def is_path(target: bytes) -> bool:
    """A request target in origin form (RFC 9112 §3.2.1)."""
    return _PATH.fullmatch(target) is not None


def _hpack_string(text: bytes) -> bytes:
    if (left := len(text) - 127) < 0:
        return b"%c%b" % (len(text), text)
    size = bytearray(b"\x7f")
    while left >= 128:
        size.append(left & 127 | 128)
        left >>= 7
    return b"%b%c%b" % (bytes(size), left, text)


def hpack_fields(block: bytes) -> bytes:
    """Serialised fields as literals that enter no table (RFC 7541 §6.2.2), less those that HTTP/2 forbids."""
    parts: list[bytes] = []
    for line in block.split(b"\r\n")[:-1]:
        spelling, _, value = line.partition(b": ")
        if not GROUPS.get(name := spelling.lower(), 0) & NOT_IN_HTTP2:
            index = HPACK_INDEXES.get(name)
            parts.append(b"\x0f%c" % (index - 15) if index else b"\0" + _hpack_string(name))
            parts.append(_hpack_string(value.strip(b" \t")))
    return b"".join(parts)


class HpackDecoder:
    """Decompresses one connection's header blocks (RFC 7541)."""

    def __init__(self) -> None:
        # The static entries, then the dynamic ones from the newest.
        self._table = list(STATIC_TABLE)
        self._size, self._capacity = 0, TABLE_BYTES

    def decode(self, block: bytes, room: int) -> list[Line]:
        """Raises ValueError; or OverflowError, as soon as the fields take more than `room` (RFC 9113 §6.5.2)."""
        fields: list[Line] = []
        at = 0
        while at < len(block):
            first = block[at]
            if first & 0xE0 == 0x20:
                capacity, at = _hpack_integer(block, at, 0x1F)
                if fields or capacity > TABLE_BYTES:
                    raise ValueError("the table cannot take that size here")
                self._capacity = capacity
                self._evict()
            else:
                if first & 0x80:
                    index, at = _hpack_integer(block, at, 0x7F)
                    field = self._entry(index)
                else:
                    field, at = self._literal(block, at)
                fields.append(field)
                room -= len(field[0]) + len(field[1])
            room -= FIELD_OVERHEAD
            if room < 0:
                raise OverflowError("the fields are too large")
        return fields

    def _entry(self, index: int) -> Line:
        if not 0 < index <= len(self._table):
            raise ValueError("an index is not in the table")
        return self._table[index - 1]

    def _literal(self, block: bytes, at: int) -> tuple[Line, int]:
        enters_table = block[at] & 0x40
        index, at = _hpack_integer(block, at, 0x3F if enters_table else 0x0F)
        name, at = (self._entry(index)[0], at) if index else _read_hpack_string(block, at)
        value, at = _read_hpack_string(block, at)
        if enters_table:
            self._table.insert(len(STATIC_TABLE), (name, value))
            self._size += len(name) + len(value) + FIELD_OVERHEAD
            self._evict()
        return (name, value), at

    def _evict(self) -> None:
        while self._size > self._capacity:
            name, value = self._table.pop()
            self._size -= len(name) + len(value) + FIELD_OVERHEAD


def _hpack_integer(block: bytes, at: int, mask: int) -> tuple[int, int]:
    """The value, and the position after it."""
    if at < len(block):
        if (value := block[at] & mask) < mask:
            return value, at + 1
        for count, byte in enumerate(block[at + 1 : at + 5]):
            value += (byte & 0x7F) << 7 * count
            if byte < 0x80:
                return value, at + 2 + count
    raise ValueError("a number is cut short, or too long")


def _read_hpack_string(block: bytes, at: int) -> tuple[bytes, int]:
    size, start = _hpack_integer(block, at, 0x7F)
    if start + size > len(block):
        raise ValueError("a string is cut short")
    text = block[start : start + size]
    return _from_huffman(text) if block[at] & 0x80 else text, start + size


def _from_huffman(coded: bytes) -> bytes:
    state, symbols = 0, bytearray()
    for byte in coded:
        state, first = _HUFFMAN_STEPS[state * 16 + (byte >> 4)]
        state, second = _HUFFMAN_STEPS[state * 16 + (byte & 15)]
        symbols += first + second
    if not _HUFFMAN_ENDS[state]:
        raise ValueError("a string has EOS in it, or wrong padding")
    return bytes(symbols)


def is_plain_text(text: bytes, unless_it_has: bytes) -> bool:
    """Printable ASCII with no quote or backslash, and without that lower-case word in any case."""
    return not _UNPRINTABLE.search(text) and unless_it_has not in text.lower()


def has_any(text: bytes, words: list[bytes]) -> bool:
    """Whether one of these lower-case words is in the text, in any case."""
    lowered = text.lower()
    return any(word in lowered for word in words)


def compose(*parts: bytes | str | int) -> bytes:
    """Joins bytes, text in UTF-8, and whole numbers from 0 to 2**64 - 1 in decimal."""
    return b"".join([part if isinstance(part, bytes) else str(part).encode() for part in parts])
