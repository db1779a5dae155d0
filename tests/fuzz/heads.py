"""The byte work: its Cython against its Python, and the verdict on requests against llhttp's."""

import importlib.util
from pathlib import Path

import hpack
import httptools

from backbone.config.model import Limits
from edge.http import bytework
from edge.http.errors import Refusal
from edge.http.fields import HOP, LENGTH, NOT_IN_HTTP2, UPGRADE_OR_CODING
from edge.server.head import framing_of

_spec = importlib.util.spec_from_file_location("reference", Path(bytework.__file__).with_name("bytework.py"))
reference = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(reference)

LIMITS = Limits()
SEEDS = [
    b"GET /a?b HTTP/1.1\r\nHost: a\r\nX_Forwarded-For: 1\r\ncookie: a=b\r\nCookie:\t c \r\n\r\nmore",
    b"POST / HTTP/1.1\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\nConnection: close, te\r\n\r\n",
    b'HTTP/1.1 200 OK\r\nETag: "ew_Signature"\r\nVary: ' + b"x" * 300 + b"\r\n\r\n",
    b"/a%20b?c=\xff",
    b":method: GET\r\n:path: /\r\ncookie: a\r\nte: trailers\r\ncookie: b\r\n",
    b"\x3f\x45" + hpack.Encoder().encode([(":path", "/a"), ("x-a", "b" * 200), ("x", "\xff"), ("x", "\xff")]),
]


def _plain(value):
    """With each `Headers` replaced by all that can be asked of it."""
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if not hasattr(value, "serialize"):
        return value
    names = [name.lower() for name, _ in value.lines[:8]] + [b"absent", b""]
    more = value.except_for(HOP).adding(b"Via", b"1.1 a")
    return (
        *(
            value.lines,
            value.values,
            value.groups,
            value.serialize(),
            value.serialize(HOP),
            value.of_groups(HOP),
        ),
        *([(value.get(name), name in value, value.tokens(name)) for name in names], value.media_type),
        *(more.lines, more.groups, value.hop_by_hop(), value.only(names[:1]), value.without(names[:1])),
    )


def _same(call):
    results = []
    for module in (bytework, reference):
        try:
            results.append(_plain(call(module)))
        except ValueError as error:
            results.append(str(error))
    assert results[0] == results[1], results


class _Llhttp:
    def __init__(self, head):
        self.lines, self.complete = [], False
        try:
            httptools.HttpRequestParser(self).feed_data(head)
        except httptools.HttpParserUpgrade:
            pass
        except httptools.HttpParserError:
            self.complete = False

    def on_header(self, name, value):
        self.lines.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self):
        self.complete = True


def check_against_llhttp(block):
    """`block` follows a valid request line. The edge may refuse more than llhttp only over the body's framing."""
    head = b"POST / HTTP/1.1\r\n" + block + b"\r\n\r\n"
    head = head[: head.index(b"\r\n\r\n") + 4]
    theirs = _Llhttp(head)
    try:
        headers = bytework.read_request_head(head, len(head))[3]
    except ValueError:
        assert not theirs.complete
        return
    try:
        framing_of(headers, b"1.1", LIMITS)
    except Refusal:
        assert headers.groups & (LENGTH | UPGRADE_OR_CODING)
    else:
        assert (theirs.complete, theirs.lines) == (True, headers.lines)


def check(data):
    for limit in (len(data) - 3, 2**20):
        _same(lambda module, limit=limit: module.read_request_head(data, max(limit, 0)))
        _same(lambda module, limit=limit: module.read_response_head(data, max(limit, 0)))
    lines = reference.Headers.parse(data).lines
    _same(lambda module: (module.Headers.parse(data), module.Headers(lines)))
    _same(lambda module: module.read_http2_fields(lines))
    _same(lambda module: module.HpackDecoder().decode(data, 2**30))
    _same(
        lambda module: (
            module.hpack_fields(data),
            module.is_path(data),
            module.is_plain_text(data, b"ew_signature"),
            module.has_any(data, [b"length", data[-2:].lower() + b"t"]),
        )
    )
    _same(lambda module: module.compose(data, int.from_bytes(data[:8]), data.decode("latin-1")))
    allowed = reference.Headers(lines).except_for(NOT_IN_HTTP2).lines
    decoded = hpack.Decoder(2**30).decode(bytework.hpack_fields(data), raw=True)
    assert [tuple(line) for line in decoded] == [
        (name.lower(), value.strip(b" \t")) for name, value in allowed
    ]
    check_against_llhttp(data.partition(b"\r\n")[2])
