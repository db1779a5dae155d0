"""Reads an HTTP/1.x request head. Framing that leaves any doubt is refused."""

import re
from typing import Final

from backbone.config.model import Limits
from edge.http.bytework import read_request_head
from edge.http.errors import Refusal
from edge.http.fields import CONNECTION, HOST, LENGTH, UPGRADE_OR_CODING
from edge.http.headers import Headers

_ABSOLUTE_FORM: Final = re.compile(rb"https?://([^/?]*)/?(.*)", re.IGNORECASE)


class Framing:
    """How a request's body ends, and what follows it."""

    def __init__(self, keep_alive: bool, length: int | None, chunked: bool, wants_websocket: bool) -> None:
        self.keep_alive = keep_alive
        self.length = length
        self.chunked = chunked
        self.wants_websocket = wants_websocket
        self.has_body = chunked or bool(length)


_STAYS_OPEN: Final = Framing(True, None, False, False)
_CLOSES: Final = Framing(False, None, False, False)


def read_head(data: bytes, limit: int) -> tuple[bytes, bytes, bytes, Headers, int] | None:
    """The method, target, version, fields and size, or None if no head ends within `limit`."""
    try:
        return read_request_head(data, limit)
    except ValueError as error:
        raise Refusal(400, str(error)) from None


def origin_form(method: bytes, target: bytes, version: bytes, longest: int) -> tuple[bytes, bytes | None]:
    """The target's path and query, and the host if it named one (RFC 9112 §3.2.2)."""
    if version not in (b"1.1", b"1.0"):
        raise Refusal(505, "use HTTP/1.1")
    if len(target) > longest:
        raise Refusal(414, f"the URL is longer than {longest} bytes")
    if target.startswith(b"/") or (method == b"OPTIONS" and target == b"*"):
        return target, None
    if absolute := _ABSOLUTE_FORM.fullmatch(target):
        return b"/" + absolute[2], absolute[1]
    if method == b"CONNECT":
        raise Refusal(501, "this is no forward proxy")
    raise Refusal(400, "the target must start with /")


def with_host(headers: Headers, version: bytes, host: bytes | None) -> Headers:
    if host is None and version == b"1.0" and not headers.groups & HOST:
        host = b"localhost"
    return headers if host is None else headers.except_for(HOST).adding(b"Host", host)


def parse_request_line(line: bytes, limits: Limits) -> tuple[bytes, bytes, bytes, bytes | None]:
    """The method, target and version, and the host if the target named one."""
    head = read_head(line + b"\r\n\r\n", len(line) + 4)
    if head is None or head[4] != len(line) + 4 or head[3].lines:
        raise Refusal(400, "the request line is not valid HTTP")
    target, host = origin_form(head[0], head[1], head[2], limits.url)
    return head[0], target, head[2], host


def parse_fields(block: bytes) -> Headers:
    """`block` is everything after the request line, up to and including the empty line."""
    data = b"GET / HTTP/1.1\r\n" + block
    if (head := read_head(data, len(data))) is None:
        raise Refusal(400, "the headers do not end in an empty line")
    return head[3]


def check_partial_head(data: bytes, limits: Limits) -> None:
    """Refuses early what can no longer become a valid head within the limits."""
    line, found, _ = data[: limits.url + 100].partition(b"\r\n")
    if len(line) > limits.url + 50:
        raise Refusal(414, f"the URL is longer than {limits.url} bytes")
    if len(data) > limits.headers:
        raise Refusal(431, f"the headers take more than {limits.headers} bytes")
    if data[0] == 0x16:
        raise Refusal(400, "this port speaks plain HTTP, not TLS")
    if b"\n" in line or b"\n\n" in data or b"\n\r\n" in data:
        raise Refusal(400, "lines must end in CRLF")
    if found:
        parse_request_line(line, limits)


def framing_of(headers: Headers, version: bytes, limits: Limits) -> Framing:
    """RFC 9112 §6.3, §9.3."""
    keep_alive, upgrades, groups = version == b"1.1", False, headers.groups
    if groups & CONNECTION and (value := headers.get(b"connection")) is not None:
        if value == b"keep-alive":
            keep_alive = True
        else:
            options = headers.tokens(b"connection")
            upgrades = keep_alive and b"upgrade" in options and b"websocket" in headers.tokens(b"upgrade")
            keep_alive = b"close" not in options and (keep_alive or b"keep-alive" in options)
    if not groups & (LENGTH | UPGRADE_OR_CODING):
        return _STAYS_OPEN if keep_alive else _CLOSES
    length, coding = headers.get(b"content-length"), headers.get(b"transfer-encoding")
    if coding is not None:
        *others, last = [each.strip(b" \t") for each in coding.lower().split(b",")]
        if version != b"1.1" or length is not None or last != b"chunked" or b"chunked" in others:
            raise Refusal(400, "the length of the body is ambiguous")
        if others:
            raise Refusal(501, "chunked is the only transfer coding supported")
    return Framing(
        keep_alive, None if length is None else stated_length(length, limits), coding is not None, upgrades
    )


def stated_length(value: bytes, limits: Limits) -> int:
    if not value.isdigit() or len(value) > 20:
        raise Refusal(400, "the length of the body is ambiguous")
    if int(value) > limits.upload:
        raise too_large(limits)
    return int(value)


def too_large(limits: Limits) -> Refusal:
    return Refusal(413, f"the body is larger than {limits.upload} bytes")
