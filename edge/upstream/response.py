"""One response as it arrives from an origin or a peer."""

import asyncio
import time
from collections.abc import Callable
from typing import Protocol

import httptools

from edge import clock
from edge.caching.freshness import initial_age
from edge.caching.sharing import Credentials
from edge.http.dates import format_date, parse_date
from edge.http.headers import BODILESS_STATUSES, Headers, Line
from edge.pipe import Pipe
from edge.upstream.claims import Stage
from edge.upstream.errors import ClosedUnanswered, UpstreamError

MAX_HEAD_BYTES = 64 * 1024

OnInterim = Callable[[int, list[Line]], None]

# We never offer these (RFC 9112 §7.4), and passing such a body on undecoded would corrupt it.
_TRANSFER_COMPRESSIONS = frozenset(b"gzip x-gzip deflate compress x-compress br zstd".split())


class Source(Protocol):
    def resume(self) -> None: ...
    def discard(self, response: "Response") -> None: ...
    def send_body(self, body: Pipe, chunked: bool, timeout: float) -> None: ...


class Response:
    """Whoever gets one must read it to its end or `close` it."""

    __slots__ = (
        "_source",
        "body",
        "born",
        "headers",
        "length",
        "made_for",
        "reason",
        "request_time",
        "source",
        "status",
        "timeout",
    )

    def __init__(self, source: Source, timeout: float) -> None:
        self._source = source
        self.timeout = timeout
        self.status = 0
        self.reason = b""
        # End-to-end fields, always with a valid Date, and without Content-Length.
        self.headers: Headers
        self.length: int | None = None
        self.body = Pipe(source.resume)
        # Both by `edge.clock`. At `born` its age was zero.
        self.request_time = self.born = clock.now()
        self.source = Stage.ORIGIN
        # What a peer says that its copy was made for.
        self.made_for: Credentials | None = None

    @property
    def stands_in(self) -> bool:
        """Whether some cache on the way gave a stale copy in place of an error."""
        return b"detail=stale-if-error" in self.headers.get(b"cache-status", b"")

    async def read(self) -> bytes:
        """Empty at the end. Raises UpstreamError if the body is cut or stalls."""
        if self.body.ended:
            return await self.body.read()
        timer = asyncio.get_running_loop().call_later(self.timeout, self._time_out)
        try:
            return await self.body.read()
        finally:
            timer.cancel()

    def _time_out(self) -> None:
        self.body.end(UpstreamError("connection_read_timeout", "the origin stopped sending", 504))
        self.close()

    def tunnel(self, from_client: Pipe) -> None:
        """After a 101: sends on whatever the client sends."""
        self._source.send_body(from_client, False, self.timeout)

    def close(self) -> None:
        self._source.discard(self)


class ResponseParser:
    """Feeds a `Response` from a connection's bytes. The `on_` methods are httptools' callbacks."""

    def __init__(self, response: Response, head_only: bool, on_interim: OnInterim | None) -> None:
        self.response = response
        self.head: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.reusable = False
        self.tunnelling = False
        self._head_only = head_only
        self._on_interim = on_interim
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._lines: list[Line] = []
        self._head_bytes = 0
        self._until_close = False

    def feed(self, data: bytes) -> None:
        if self.tunnelling or self._parser is None:
            self.response.body.feed(data)
            return
        self._head_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self.response.body.feed(data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            self.reusable = False
            self._invalid(str(error.__context__ or error))
        if self._head_bytes > MAX_HEAD_BYTES:
            self._invalid(f"its headers take more than {MAX_HEAD_BYTES} bytes")
        if self.response.body.ended:
            self._parser = None  # It refers back to this object, and the cycle would wait for the collector.

    def _invalid(self, why: str) -> None:
        self.fail(UpstreamError("http_protocol_error", f"the origin's response is not valid HTTP: {why}"))

    def fail(self, error: Exception) -> None:
        if not self.head.done():
            self.head.set_exception(error)
        self.response.body.end(error)
        self._parser = None

    def closed(self, cleanly: bool) -> None:
        if self.tunnelling or (self._until_close and cleanly):
            self.response.body.end()
        if self.response.status or self._head_bytes:
            self.fail(
                UpstreamError("http_response_incomplete", "the origin closed in the middle of its answer")
            )
        else:
            self.fail(ClosedUnanswered())

    def on_status(self, reason: bytes) -> None:
        if self.response.status:
            raise ValueError("more than one response")
        self.response.reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        response, parser = self.response, self._parser
        if response.status or parser is None:
            raise ValueError("more than one response")
        status, received, self._lines = parser.get_status_code(), Headers(self._lines), []
        if status < 100:
            raise ValueError(f"status {status}")
        if sum(map(len, received.values.values())) > MAX_HEAD_BYTES:
            raise ValueError(f"its headers take more than {MAX_HEAD_BYTES} bytes")
        self.tunnelling = status == 101
        dropped = set() if self.tunnelling else {b"content-length", *received.hop_by_hop()}
        if status < 200 and not self.tunnelling:
            response.reason = b""
            if self._on_interim:
                self._on_interim(status, received.without(dropped))
            return

        transfer = received.tokens(b"transfer-encoding")
        if not _TRANSFER_COMPRESSIONS.isdisjoint(transfer):
            raise ValueError("it has a transfer coding that was not offered")
        now, wall = clock.now(), time.time()
        response.status = status
        response.born = now - initial_age(received, wall - (now - response.request_time), wall)
        if parse_date(received.get(b"date")) is None:  # RFC 9110 §6.6.1
            lines = [
                *received.without(dropped | {b"date"}),
                (b"Date", format_date(int(wall))),
            ]
        else:
            lines = received.without(dropped)
        response.headers = Headers(lines)
        if status in BODILESS_STATUSES:
            response.length = 0
        elif (length := received.get(b"content-length")) is not None:
            response.length = int(length)
        self._until_close = response.length is None and transfer[-1:] != [b"chunked"]
        self._head_bytes = 0
        self.reusable = parser.should_keep_alive()
        if not self.tunnelling and (self._head_only or status in BODILESS_STATUSES):
            response.body.end()
        if not self.head.done():
            self.head.set_result(None)

    def on_body(self, data: bytes) -> None:
        if self.response.body.ended:
            raise ValueError("a body where none belongs")
        self._head_bytes = 0  # From here on it bounds chunk extensions and trailers.
        self.response.body.feed(data)

    def on_message_complete(self) -> None:
        if self.response.status and not self.tunnelling:
            self.response.body.end()
