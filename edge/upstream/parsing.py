"""Makes a `Response` of a connection's bytes (RFC 9112)."""

import time
from typing import Final

from backbone.http import framing
from backbone.http.chunks import Chunks
from backbone.http.slips import check_start, read_sloppy_head
from edge import clock
from edge.caching.freshness import initial_age
from edge.http.bytework import read_response_head
from edge.http.dates import format_date, parse_date
from edge.http.errors import UpstreamError
from edge.http.fields import DATE, LENGTH
from edge.http.headers import Headers, end_to_end, has_no_body
from edge.upstream.errors import ClosedUnanswered
from edge.upstream.response import OnInterim, Response

MAX_HEAD_BYTES: Final[int] = framing.MAX_HEAD_BYTES

_UNCOUNTED: Final = -1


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
        self._chunks: Chunks | None = None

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

    def fail(self, error: Exception) -> None:
        self.response.body.end(error)

    def closed(self, cleanly: bool) -> None:
        if (
            self.tunnelling
            or (self.has_head and self._left == _UNCOUNTED and self._chunks is None and cleanly)
            or (self._chunks is not None and self._chunks.has_last_chunk)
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
        if (head := _read_head(data, room)) is None:
            if len(data) >= room:
                raise ValueError(framing.HEAD_TOO_LARGE)
            self._buffer = data
            return b""
        version, status, reason, received, size = head
        self._buffer = b""
        self._head_bytes += size
        if status < 100 or version != b"1.1":
            framing.check_status(version, status)
        if status >= 200 or status == 101:
            self._take_head(version, status, reason, received)
        elif self._on_interim is not None:
            self._on_interim(status, end_to_end(received, LENGTH).lines)
        return data[size:]

    def _take_head(self, version: bytes, status: int, reason: bytes, received: Headers) -> None:
        response, has_body = self.response, not (self._head_only or has_no_body(status))
        stated, transfer = _stated_length(received, has_body), received.tokens(b"transfer-encoding")
        is_chunked = bool(transfer) and has_body and framing.is_chunked(transfer, stated)

        now, wall = clock.now(), time.time()
        self.tunnelling = status == 101
        headers = received if self.tunnelling else end_to_end(received, LENGTH)
        if parse_date(headers.get(b"date")) is None:  # RFC 9110 §6.6.1
            headers = headers.except_for(DATE).adding(b"Date", format_date(int(wall)))
        response.status, response.reason, response.headers = status, reason, headers
        response.born = now - initial_age(received, wall - (now - response.request_time), wall)
        response.length = 0 if has_no_body(status) else stated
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
        elif is_chunked:
            self._chunks = Chunks(response.body)
        self.reusable = _stays_open(version, received)

    def _feed_body(self, data: bytes) -> None:
        body = self.response.body
        if self._chunks is not None:
            self.reusable = self._chunks.feed(data) and self.reusable
        elif self._left == _UNCOUNTED:
            body.feed(data)
        else:
            if len(data) > self._left:
                data, self.reusable = data[: self._left], False
            self._left -= len(data)
            body.feed(data)
            if not self._left:
                body.end()


def _read_head(data: bytes, room: int) -> tuple[bytes, int, bytes, Headers, int] | None:
    try:
        if (head := read_response_head(data, room)) is not None:
            return head
        if data.count(b"\n") == data.count(b"\r\n") and b"\r\r" not in data:
            check_start(data)
            return None
    except ValueError:
        pass
    if (sloppy := read_sloppy_head(data, room)) is None:
        return None
    return sloppy[0], sloppy[1], sloppy[2], Headers(sloppy[3]), sloppy[4]


def _stated_length(received: Headers, has_body: bool) -> int | None:
    if (value := received.get(b"content-length")) is None:
        return None
    if value.isdigit() and len(value) < 19:
        return int(value)
    return framing.stated_length(value, has_body)


def _stays_open(version: bytes, received: Headers) -> bool:
    """RFC 9112 §9.3."""
    value = received.get(b"connection")
    if value is None or value == b"keep-alive":
        return value is not None or version == b"1.1"
    return framing.stays_open(version, received.tokens(b"connection"))
