"""Makes a `Response` of a connection's bytes (RFC 9112)."""

import time
from typing import Final

import httptools

from edge import clock
from edge.caching.freshness import initial_age
from edge.http.bytework import read_response_head
from edge.http.dates import format_date, parse_date
from edge.http.errors import UpstreamError
from edge.http.fields import DATE, LENGTH
from edge.http.headers import Headers, end_to_end, has_no_body
from edge.http.pipe import Pipe
from edge.upstream.errors import ClosedUnanswered
from edge.upstream.response import OnInterim, Response

MAX_HEAD_BYTES: Final = 64 * 1024

# We never offer these (RFC 9112 §7.4), and passing such a body on undecoded would corrupt it.
_TRANSFER_COMPRESSIONS: Final = frozenset(b"gzip x-gzip deflate compress x-compress br zstd".split())
_UNCOUNTED: Final = -1


class _Chunks:
    """Decodes a chunked body with llhttp, whose callbacks the `on_` methods are."""

    def __init__(self, body: Pipe) -> None:
        self._body = body
        self._since_data = 0
        self.parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self.feed(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")

    def feed(self, data: bytes) -> None:
        self._since_data += len(data)
        try:
            if self.parser is not None:
                self.parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise ValueError(str(error.__context__ or error)) from None
        if self._since_data > MAX_HEAD_BYTES:
            raise ValueError(f"its trailers take more than {MAX_HEAD_BYTES} bytes")

    def on_message_begin(self) -> None:
        if self._body.ended:
            raise ValueError("more than one response")

    def on_body(self, data: bytes) -> None:
        self._since_data = 0
        self._body.feed(data)

    def on_message_complete(self) -> None:
        self._body.end()


class ResponseParser:
    """Feeds one `Response`. A failure before its head is whole shows as the error of its body."""

    def __init__(
        self,
        response: Response,
        head_only: bool,
        on_interim: OnInterim | None,
        stream_timeout: float | None = None,
    ) -> None:
        self.response = response
        self.has_head = self.reusable = self.tunnelling = False
        self._head_only = head_only
        self._on_interim = on_interim
        self._stream_timeout = stream_timeout or response.timeout
        self._buffer = b""
        # Interim responses count too.
        self._head_bytes = 0
        self._left = _UNCOUNTED
        self._chunks: _Chunks | None = None

    def feed(self, data: bytes) -> None:
        try:
            while data and not self.has_head:
                data = self._feed_head(data)
            if data:
                self._feed_body(data)
        except ValueError as error:
            self.reusable = False
            self.fail(
                UpstreamError("http_protocol_error", f"the origin's response is not valid HTTP: {error}")
            )
        if self.response.body.ended:
            self._forget_chunks()

    def _forget_chunks(self) -> None:
        if self._chunks is not None:
            self._chunks.parser = None  # It refers back, and the cycle would wait for the collector.

    def fail(self, error: Exception) -> None:
        self.response.body.end(error)
        self._forget_chunks()

    def closed(self, cleanly: bool) -> None:
        if self.tunnelling or (
            self.has_head and self._left == _UNCOUNTED and self._chunks is None and cleanly
        ):
            self.response.body.end()
        elif self.has_head or self._head_bytes or self._buffer:
            self.fail(
                UpstreamError("http_response_incomplete", "the origin closed in the middle of its answer")
            )
        else:
            self.fail(ClosedUnanswered())

    def _feed_head(self, data: bytes) -> bytes:
        """Returns what follows the head."""
        data = (self._buffer + data if self._buffer else data).lstrip(b"\r\n")
        room = MAX_HEAD_BYTES - self._head_bytes
        if (head := read_response_head(data, room)) is None:
            if len(data) >= room:
                raise ValueError(f"its headers take more than {MAX_HEAD_BYTES} bytes")
            if not b"HTTP/".startswith(data[:5]) or data.count(b"\n") != data.count(b"\r\n"):
                raise ValueError("it must start with HTTP/, and its lines must end in CRLF")
            self._buffer = data
            return b""
        version, status, reason, received, size = head
        self._buffer = b""
        self._head_bytes += size
        if status < 100 or version not in (b"1.1", b"1.0", b"2.0", b"0.9"):
            raise ValueError(f"status {status} in version {version.decode()}")
        if status >= 200 or status == 101:
            self._take_head(version, status, reason, received)
        elif self._on_interim is not None:
            self._on_interim(status, end_to_end(received, LENGTH).lines)
        return data[size:]

    def _take_head(self, version: bytes, status: int, reason: bytes, received: Headers) -> None:
        response, stated = self.response, received.get(b"content-length")
        if stated is not None and not (stated.isdigit() and len(stated) < 19):
            raise ValueError("its Content-Length is not one number")
        transfer = received.tokens(b"transfer-encoding")
        if transfer and stated is not None:
            raise ValueError("it has both Content-Length and Transfer-Encoding")
        if transfer and not _TRANSFER_COMPRESSIONS.isdisjoint(transfer):
            raise ValueError("it has a transfer coding that was not offered")

        now, wall = clock.now(), time.time()
        self.tunnelling = status == 101
        headers = received if self.tunnelling else end_to_end(received, LENGTH)
        if parse_date(headers.get(b"date")) is None:  # RFC 9110 §6.6.1
            headers = headers.except_for(DATE).adding(b"Date", format_date(int(wall)))
        response.status, response.reason, response.headers = status, reason, headers
        response.born = now - initial_age(received, wall - (now - response.request_time), wall)
        response.length = 0 if has_no_body(status) else None if stated is None else int(stated)
        self.has_head = True
        if self.tunnelling or (response.length is None and headers.media_type == b"text/event-stream"):
            response.timeout = self._stream_timeout
        if self.tunnelling:
            return
        if self._head_only or response.length == 0:
            self._left = 0
            response.body.end()
        elif response.length is not None:
            self._left = response.length
        elif transfer and transfer[-1] == b"chunked":
            self._chunks = _Chunks(response.body)
        self.reusable = _stays_open(version, received)

    def _feed_body(self, data: bytes) -> None:
        body = self.response.body
        if self._chunks is not None:
            self._chunks.feed(data)
        elif self._left == _UNCOUNTED:
            body.feed(data)
        else:
            if len(data) > self._left:
                data, self.reusable = data[: self._left], False
            self._left -= len(data)
            body.feed(data)
            if not self._left:
                body.end()


def _stays_open(version: bytes, received: Headers) -> bool:
    """RFC 9112 §9.3."""
    value = received.get(b"connection")
    if value is None or value == b"keep-alive":
        return value is not None or version == b"1.1"
    options = received.tokens(b"connection")
    return b"close" not in options and (version == b"1.1" or b"keep-alive" in options)
