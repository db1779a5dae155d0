"""Compresses text on its way to one client, where there is no stored copy to compress once for all."""

import os
import struct
import zlib
from typing import Final

from edge.context import FROM_CLIENT, RequestContext
from edge.http.codings import coding_of, is_compressible
from edge.http.directives import response_directives
from edge.http.fields import AUTHORIZATION, CONTENT_RANGE, COOKIE
from edge.http.headers import Headers, has_no_body
from edge.http.messages import Bytes, Fields

# A shorter body fits in one packet anyway.
MIN_BYTES: Final = 1024
# Every request pays for it, on the event loop. Higher levels save a few percent at twice the cost.
LEVEL: Final = 3
_WINDOW_BYTES: Final = 32 * 1024

_ABOUT_THE_PLAIN_BYTES: Final = frozenset(
    b"etag accept-ranges content-encoding content-md5 content-digest repr-digest digest".split()
)


def may_reveal_secrets(fields: Fields) -> bool:
    """BREACH: another site makes a visitor ask for pages that echo its guesses, and watches their sizes."""
    return (
        bool(fields.groups & (COOKIE | AUTHORIZATION))
        and fields.headers.get(b"sec-fetch-site") == b"cross-site"
    )


def is_worth_compressing(context: RequestContext, status: int, headers: Headers, length: int | None) -> bool:
    request = context.request
    fields = request.fields
    if not fields.codings or (length is not None and length < MIN_BYTES):
        return False
    if not is_compressible(media_type := headers.media_type) or media_type == b"text/event-stream":
        return False
    if not context.route.site.compresses_uncached or context.claim is not FROM_CLIENT or request.is_head:
        return False
    if has_no_body(status) or status == 206 or headers.groups & CONTENT_RANGE or coding_of(headers):
        return False
    forbidden = fields.asked.no_transform or response_directives(headers).no_transform
    return b"gzip" in fields.codings and not forbidden and not may_reveal_secrets(fields)


def in_coding(headers: Headers, coding: bytes) -> Headers:
    shown = Headers([*headers.without(_ABOUT_THE_PLAIN_BYTES), (b"Content-Encoding", coding)])
    if etag := headers.get(b"etag"):
        shown = shown.adding(b"ETag", b"W/" + etag.removeprefix(b"W/"))
    return varying_by_coding(shown)


def varying_by_coding(headers: Headers) -> Headers:
    is_said = b"accept-encoding" in headers.tokens(b"vary")
    return headers if is_said else headers.adding(b"Vary", b"Accept-Encoding")


class StreamedGzip:
    """Each piece can be read as soon as it arrives.

    Between pieces it keeps only the last 32 KiB, where zlib's own state would take 256 for each waiting client.
    """

    def __init__(self) -> None:
        # A file name of random length blurs the size, so that each guess at a secret takes many requests.
        self._head = b"\x1f\x8b\x08\x08\0\0\0\0\0\xff%b\0" % (b"_" * (os.urandom(1)[0] % 128 + 1))
        self._window = b""
        self._checksum = self._size = 0

    def encode(self, data: Bytes, last: bool) -> bytes:
        if not data and not last:
            return b""
        head, self._head = self._head, b""
        deflater = zlib.compressobj(
            LEVEL, zlib.DEFLATED, -zlib.MAX_WBITS, 8, zlib.Z_DEFAULT_STRATEGY, self._window
        )
        packed = head + deflater.compress(data) + deflater.flush(zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH)
        self._checksum, self._size = zlib.crc32(data, self._checksum), self._size + len(data)
        if last:
            return packed + struct.pack("<II", self._checksum, self._size % 2**32)
        self._window = (self._window + bytes(data[-_WINDOW_BYTES:]))[-_WINDOW_BYTES:]
        return packed
