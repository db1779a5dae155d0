"""Header lines, kept in their order and spelling."""

import re
from collections.abc import Container, Iterable
from http import HTTPStatus

Line = tuple[bytes, bytes]

# RFC 9110 §7.6.1, and the fields that RFC 9111 §3.1 ties to one proxy.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade trailer http2-settings "
    b"proxy-authenticate proxy-authentication-info proxy-authorization".split()
)
REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}
BODILESS_STATUSES = frozenset({101, 204, 304})

_MEMBER = re.compile(rb'(?:"(?:[^"\\]|\\.)*+"?|[^,"])++')


class Headers:
    """`get` takes a lower-case name, and joins repeated lines with commas (RFC 9110 §5.3)."""

    __slots__ = ("get", "lines", "values")

    def __init__(self, lines: list[Line]) -> None:
        self.lines = lines
        values = {name.lower(): value for name, value in lines}
        if len(values) < len(lines):
            repeated: dict[bytes, list[bytes]] = {}
            for name, value in lines:
                repeated.setdefault(name.lower(), []).append(value)
            values = {name: b", ".join(parts) for name, parts in repeated.items()}
        self.values = values
        self.get = values.get

    @classmethod
    def parse(cls, block: bytes) -> "Headers":
        """The inverse of `serialize`."""
        parts = [line.partition(b": ") for line in block.split(b"\r\n")[:-1]]
        return cls([(name, value) for name, _, value in parts])

    def __contains__(self, name: bytes) -> bool:
        return name in self.values

    def without(self, names: Container[bytes]) -> list[Line]:
        return [line for line in self.lines if line[0].lower() not in names]

    def only(self, names: Container[bytes]) -> list[Line]:
        return [line for line in self.lines if line[0].lower() in names]

    def tokens(self, name: bytes) -> list[bytes]:
        value = self.get(name)
        return split_list(value.lower()) if value else []

    def hop_by_hop(self) -> frozenset[bytes]:
        """The names that must not be forwarded."""
        if self.get(b"connection") in (None, b"keep-alive"):
            return HOP_BY_HOP
        return HOP_BY_HOP.union(self.tokens(b"connection"))

    @property
    def media_type(self) -> bytes:
        return self.get(b"content-type", b"").partition(b";")[0].strip().lower()


def split_list(value: bytes) -> list[bytes]:
    """The members of a list, with commas in quoted strings left alone (RFC 9110 §5.6.1)."""
    members = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return [stripped for member in members if (stripped := member.strip(b" \t"))]


def serialize(lines: Iterable[Line]) -> bytes:
    return b"".join([b"%b: %b\r\n" % line for line in lines])


def response_head(status: int, reason: bytes, lines: Iterable[Line], length: int | None) -> bytes:
    """An HTTP/1.1 head, still without its closing empty line."""
    head = b"HTTP/1.1 %d %b\r\n%b" % (status, reason or REASONS.get(status, b""), serialize(lines))
    return (
        head
        if length is None or status in BODILESS_STATUSES
        else b"%bContent-Length: %d\r\n" % (head, length)
    )
