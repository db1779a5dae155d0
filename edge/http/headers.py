"""Header lines, and heads made of them."""

from collections.abc import Iterable
from http import HTTPStatus
from typing import Final

from edge.http.bytework import Headers
from edge.http.fields import CONNECTION, HOP, HOP_BY_HOP, Line, split_list

__all__ = [
    "BODILESS_STATUSES",
    "HOP_BY_HOP",
    "REASONS",
    "Headers",
    "Line",
    "end_to_end",
    "has_no_body",
    "response_head",
    "serialize",
    "split_list",
    "status_line",
]

REASONS: Final = {status.value: status.phrase.encode() for status in HTTPStatus}
BODILESS_STATUSES: Final = frozenset({101, 204, 304})
_USUAL_LINES: Final = {status: b"HTTP/1.1 %d %b\r\n" % (status, reason) for status, reason in REASONS.items()}


def has_no_body(status: int) -> bool:
    return status != 200 and status in BODILESS_STATUSES


def end_to_end(received: Headers, also_without: int) -> Headers:
    """Without the fields that are about one connection (RFC 9110 §7.6.1), and without those groups."""
    if received.groups & CONNECTION and received.get(b"connection", b"close") not in (
        b"keep-alive",
        b"close",
    ):
        received = Headers(received.without(received.hop_by_hop()))
    return received.except_for(HOP | also_without)


def serialize(lines: Iterable[Line]) -> bytes:
    return b"".join([b"%b: %b\r\n" % line for line in lines])


def status_line(status: int, reason: bytes) -> bytes:
    if status == 200 and reason == b"OK":
        return b"HTTP/1.1 200 OK\r\n"
    if (not reason or reason == REASONS.get(status)) and (line := _USUAL_LINES.get(status)):
        return line
    return b"HTTP/1.1 %d %b\r\n" % (status, reason)


def response_head(status: int, reason: bytes, lines: Iterable[Line], length: int | None) -> bytes:
    """An HTTP/1.1 head, still without its closing empty line."""
    head = status_line(status, reason) + serialize(lines)
    return head if length is None or has_no_body(status) else b"%bContent-Length: %d\r\n" % (head, length)
