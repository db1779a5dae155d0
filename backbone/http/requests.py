"""Reads a request's head. It takes any method and target that an edge passes on, and no framing that leaves doubt."""

import re
from typing import NamedTuple

from backbone.http.fields import Line, joined, tokens
from backbone.http.framing import stays_open

# For Via, X-Forwarded-*, an origin's base path and the fields that rules add.
_ADDED_BY_EDGES = 24 * 1024

_TOKEN = rb"[A-Za-z0-9!#$%&'*+.^_`|~-]++"
_REQUEST_LINE = re.compile(rb"(%b) ([^\x00-\x20\x7f#]++)(?:#[!-~]*+)? HTTP/(1\.[01])" % _TOKEN)
_FIELD = re.compile(rb"(%b):([^\x00-\x08\x0a-\x1f\x7f]*+)" % _TOKEN)
_ABSOLUTE_FORM = re.compile(rb"https?://([^/?]*)/?(.*)", re.IGNORECASE)
_CHUNK_SIZE = re.compile(rb"([0-9a-fA-F]{1,16})(?:;[^\r\n]*+)?")


class BadRequest(Exception):
    """What to answer before the connection is closed."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.status = status


class RequestHead(NamedTuple):
    """Its target is a path with its query, or `*`. Names are in lower case."""

    method: bytes
    target: bytes
    version: bytes
    lines: list[Line]
    # None for a chunked body.
    length: int | None

    @property
    def keep_alive(self) -> bool:
        return self.version == b"1.1" and stays_open(self.version, tokens(self.lines, b"connection"))

    @property
    def expects_continue(self) -> bool:
        return self.version == b"1.1" and b"100-continue" in tokens(self.lines, b"expect")

    @property
    def wants_websocket(self) -> bool:
        """Any other `Upgrade` is an offer, which a server may ignore (RFC 9110 §7.8)."""
        return (
            b"websocket" in tokens(self.lines, b"upgrade")
            and b"upgrade" in tokens(self.lines, b"connection")
            and (self.version, self.length) == (b"1.1", 0)
        )


def head_limit(url: int, headers: int) -> int:
    """The largest head that can come from edges with these `[limits]`."""
    return url + headers + _ADDED_BY_EDGES


def read_request(head: bytes) -> RequestHead:
    """`head` lacks the line ends that close it."""
    first, *rest = head.split(b"\r\n")
    if (line := _REQUEST_LINE.fullmatch(first)) is None:
        raise BadRequest("the request line is not valid HTTP/1.1")
    method, target, version = line.groups()
    lines = [read_field(each) for each in rest]
    if sum(name == b"host" for name, _ in lines) > 1:
        raise BadRequest("there are several Host headers")
    if absolute := _ABSOLUTE_FORM.fullmatch(target):
        target = b"/" + absolute[2]
        lines = [(b"host", absolute[1]), *[each for each in lines if each[0] != b"host"]]
    elif not target.startswith(b"/") and (method, target) != (b"OPTIONS", b"*"):
        raise BadRequest("the target must start with /")
    return RequestHead(method, target, version, lines, _body_length(lines, version))


def read_field(line: bytes) -> Line:
    if (field := _FIELD.fullmatch(line)) is None:
        raise BadRequest("a header is not a name, a colon and text")
    return field[1].lower(), field[2].strip(b" \t")


def read_chunk_size(line: bytes) -> int:
    if (size := _CHUNK_SIZE.fullmatch(line)) is None:
        raise BadRequest("a chunk does not start with its size")
    return int(size[1], 16)


def _body_length(lines: list[Line], version: bytes) -> int | None:
    length, coding = joined(lines, b"content-length"), joined(lines, b"transfer-encoding")
    if coding is None and length is None:
        return 0
    if coding is None and length and length.isdigit() and len(length) <= 20:
        return int(length)
    if coding and coding.lower() == b"chunked" and length is None and version == b"1.1":
        return None
    raise BadRequest("the length of the body is ambiguous")
