"""Reads an HTTP/1.x request head. llhttp checks the syntax; framing that leaves any doubt is refused."""

import re
from dataclasses import dataclass

import httptools

from backbone.config.model import Limits
from edge.http.headers import Headers, Line
from edge.messages import Refusal

_REQUEST_LINE = re.compile(rb"([A-Za-z0-9!#$%&'*+.^_`|~-]{1,32}) ([^\x00-\x20\x7f#]+) HTTP/(\d\.\d)")
_ABSOLUTE_FORM = re.compile(rb"https?://([^/?]*)/?(.*)", re.IGNORECASE)


@dataclass(slots=True)
class Framing:
    keep_alive: bool
    length: int | None
    chunked: bool
    wants_websocket: bool

    @property
    def has_body(self) -> bool:
        return self.chunked or bool(self.length)


def parse_request_line(line: bytes, limits: Limits) -> tuple[bytes, bytes, bytes, bytes | None]:
    """The method, target and version, and the host if the target named one (RFC 9112 §3.2.2)."""
    if not (match := _REQUEST_LINE.fullmatch(line)):
        raise Refusal(400, "the request line is not valid HTTP")
    method, target, version = match.groups()
    if version not in (b"1.1", b"1.0"):
        raise Refusal(505, "use HTTP/1.1")
    if len(target) > limits.url:
        raise Refusal(414, f"the URL is longer than {limits.url} bytes")
    if target.startswith(b"/") or (method, target) == (b"OPTIONS", b"*"):
        return method, target, version, None
    if absolute := _ABSOLUTE_FORM.fullmatch(target):
        return method, b"/" + absolute[2], version, absolute[1]
    if method == b"CONNECT":
        raise Refusal(501, "this is no forward proxy")
    raise Refusal(400, "the target must start with /")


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


class _Collector:
    def __init__(self) -> None:
        self.lines: list[Line] = []

    def on_header(self, name: bytes, value: bytes) -> None:
        self.lines.append((name, value.rstrip(b" \t")))


def parse_fields(block: bytes) -> Headers:
    """`block` is everything after the request line, up to and including the empty line."""
    collector = _Collector()
    try:
        httptools.HttpRequestParser(collector).feed_data(b"POST / HTTP/1.1\r\n" + block)
    except httptools.HttpParserUpgrade:
        pass
    except httptools.HttpParserError as error:
        raise Refusal(400, f"the headers are not valid HTTP: {error}") from None
    return Headers(collector.lines)


def framing_of(headers: Headers, version: bytes, limits: Limits) -> Framing:
    """RFC 9112 §6.3."""
    options, length = headers.tokens(b"connection"), headers.get(b"content-length")
    if chunked := b"transfer-encoding" in headers:
        codings = headers.tokens(b"transfer-encoding")
        if version != b"1.1" or length is not None or codings[-1:] != [b"chunked"]:
            raise Refusal(400, "the length of the body is ambiguous")
        if len(codings) > 1:
            raise Refusal(501, "chunked is the only transfer coding supported")
    stated = None if length is None else stated_length(length, limits)
    return Framing(
        keep_alive=b"close" not in options and (version == b"1.1" or b"keep-alive" in options),
        length=stated,
        chunked=chunked,
        wants_websocket=b"upgrade" in options
        and version == b"1.1"
        and b"websocket" in headers.tokens(b"upgrade"),
    )


def stated_length(value: bytes, limits: Limits) -> int:
    if not value.isdigit() or len(value) > 20:
        raise Refusal(400, "the length of the body is ambiguous")
    if int(value) > limits.upload:
        raise too_large(limits)
    return int(value)


def too_large(limits: Limits) -> Refusal:
    return Refusal(413, f"the body is larger than {limits.upload} bytes")
