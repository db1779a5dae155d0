"""Header lines, and which of them a proxy keeps to itself."""

from collections.abc import Iterable
from typing import Final

Line = tuple[bytes, bytes]

# RFC 9110 §7.6.1, and the fields that RFC 9111 §3.1 ties to one proxy.
HOP_BY_HOP: Final = frozenset(
    b"connection keep-alive proxy-connection te transfer-encoding upgrade trailer http2-settings "
    b"proxy-authenticate proxy-authentication-info proxy-authorization".split()
)


def joined(lines: Iterable[Line], name: bytes) -> bytes | None:
    """All lines of one field (RFC 9110 §5.3). `name` is in lower case."""
    values = [value for key, value in lines if key.lower() == name]
    return b", ".join(values) if values else None


def tokens(lines: Iterable[Line], name: bytes) -> list[bytes]:
    members = (joined(lines, name) or b"").lower().split(b",")
    return [token for member in members if (token := member.strip(b" \t"))]


def end_to_end(lines: Iterable[Line]) -> list[Line]:
    """With names in lower case, and without the fields that are about one connection."""
    lowered = [(name.lower(), value) for name, value in lines]
    dropped = HOP_BY_HOP.union(tokens(lowered, b"connection"))
    return [line for line in lowered if line[0] not in dropped]


def serialize_head(first_line: bytes, lines: Iterable[Line]) -> bytes:
    """Raises ValueError rather than let a value add a line."""
    parts = [first_line, *[b"%b: %b" % (name, value) for name, value in lines], b"", b""]
    head = b"\r\n".join(parts)
    if not head.count(b"\n") == head.count(b"\r") == len(parts) - 1:
        raise ValueError("a header has a line break in it")
    return head
