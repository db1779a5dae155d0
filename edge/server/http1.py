"""One client connection speaking HTTP/1.x. Requests are answered one at a time, in order."""

import asyncio
import time
from typing import cast

from edge import clock
from edge.http.headers import Headers, response_head
from edge.messages import Bytes, Fields, Refusal, Request, Session
from edge.pipe import HIGH_WATER, Pipe
from edge.server import sockets
from edge.server.bodies import BodyDecoder, ChunkedBody, CountedBody
from edge.server.head import Framing, check_partial_head, framing_of, parse_fields, parse_request_line
from edge.server.memo import is_plain
from edge.server.service import Service
from edge.server.sink import JOIN_BELOW, Http1Sink
from edge.storage.entry import Entry

# Closing with unread input makes the kernel reset the connection, which can destroy the last response.
LINGER_SECONDS = 2.0
# A client that shut down its sending side may be waiting for its answer, or may be gone.
HALF_CLOSED_SECONDS = 2.0


class Http1Connection(asyncio.Protocol):
    __slots__ = (
        "_active",
        "_blocked",
        "_buffer",
        "_closing",
        "_decoder",
        "_depth",
        "_find_hit",
        "_half_closed",
        "_memo",
        "_plain_heads",
        "_reading",
        "_ready",
        "_remote",
        "_secure",
        "_sending",
        "_service",
        "_session",
        "_since",
        "_sink",
        "_task",
        "_transport",
        "_trusted",
        "_unblocked",
        "_unsent",
        "_used",
    )

    def __init__(self, service: Service, secure: bool = False, remote: str | None = None) -> None:
        self._remote = remote or ""
        self._service = service
        self._find_hit = service.hits.find
        self._secure = secure
        self._buffer = b""
        # Between requests, with nothing waiting in either direction.
        self._ready = self._reading = True
        self._blocked = self._closing = self._half_closed = self._used = False
        self._decoder: BodyDecoder | None = None
        self._sink: Http1Sink | None = None
        self._task: asyncio.Task[None] | None = None
        self._unblocked: asyncio.Future[None] | None = None
        # The entry whose body the transport still holds, pinned in the cache's accounts.
        self._sending: Entry | None = None
        self._session: Session | None = None
        self._depth = self._unsent = 0
        # Progress sets `_active`, and `check_time` turns that into the time `_since`.
        self._active = False
        self._since = time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        service = self._service
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(0)
        self._remote = self._remote or sockets.remote_address(transport)
        self._trusted = service.trusts(self._remote)
        self._memo = service.memos[self._secure, self._trusted]
        self._plain_heads = self._memo.plain
        service.connections.add(self)
        if len(service.connections) > service.limits.connections:
            self._refuse(Refusal(503, "this edge has too many connections", [(b"Retry-After", b"1")]))

    def data_received(self, data: bytes) -> None:
        if self._ready:
            self._active = True
            line, _, block = data.partition(b"\r\n")
            if line[:5] == b"GET /" and line[-9:] == b" HTTP/1.1":
                # A remembered block has passed the parser before, and so has a target that is a cache key.
                fields = self._plain_heads.get(block)
                if fields is None and len(data) <= self._service.limits.headers:
                    fields = self._memo.by_essence(data, block)
                if fields is not None and self._send_hit(fields, line[4:-9]):
                    return
        if self._closing:
            return
        if self._decoder is not None:
            self._active = True
        self._buffer += data
        self._depth = 0
        self._advance()

    def _send_hit(self, fields: Fields, target: bytes) -> bool:
        now = clock.now()
        entry = self._find_hit(fields, target, now)
        if entry is None:
            return False
        head, body = entry.prepared[fields.style]
        age = entry.freshness.age(now)
        if len(body) < JOIN_BELOW:
            self._transport.write(b"%b%d\r\n\r\n%b" % (head, age, body))
        else:
            self._transport.writelines((b"%b%d\r\n\r\n" % (head, age), body))
            if self._blocked:
                self._sending = entry
                self._service.hits.memory.pin(entry)
        self._service.hits.observer.hit(entry, len(body), fields, target, self._remote, b"1.1")
        self._used = True
        return True

    def _advance(self) -> None:
        try:
            while self._buffer and not self._closing:
                if (decoder := self._decoder) is not None:
                    self._buffer = decoder.feed(self._buffer)
                    if decoder.pipe.ended:
                        self._decoder = None
                elif self._task is not None or self._blocked or not self._next_request():
                    break
        except Refusal as refusal:
            self._refuse(refusal)
        idle = self._task is None and not (self._blocked or self._closing)
        self._ready = idle and not self._buffer
        if idle and (self._half_closed or (self._ready and self._service.draining)):
            self._close()
        self._regulate_reading()

    def _regulate_reading(self) -> None:
        if self._decoder is not None:
            wanted = not self._decoder.pipe.full
        else:
            wanted = len(self._buffer) < HIGH_WATER + self._service.limits.headers
        if wanted != self._reading and not (self._half_closed or self._transport.is_closing()):
            self._reading = wanted
            self._transport.resume_reading() if wanted else self._transport.pause_reading()

    def _next_request(self) -> bool:
        """False if the buffer holds no whole head yet."""
        limits = self._service.limits
        data = self._buffer = self._buffer.lstrip(b"\r\n")
        end = data.find(b"\r\n\r\n", 0, limits.headers) + 4
        if end < 4:
            if data:
                check_partial_head(data, limits)
            return False
        self._buffer = data[end:]
        self._active = self._used = True
        self._depth += 1
        if self._depth > limits.pipeline:
            raise Refusal(429, f"more than {limits.pipeline} requests were pipelined")

        line, _, block = data[:end].partition(b"\r\n")
        method, target, version, host = parse_request_line(line, limits)
        fields, framing = self._read_fields(block, version, host)
        if (
            (method, version) == (b"GET", b"1.1")
            and is_plain(fields, framing)
            and not self._service.draining
            and self._send_hit(fields, target)
        ):
            return True
        request = Request(method, target, fields, self._remote, version, None, framing.length)
        request.wants_websocket = framing.wants_websocket and method == b"GET" and not framing.has_body
        # A balancer or a peer sends many clients' requests on one connection.
        if fields.signs_in_connection and not (self._session or self._trusted or fields.peer_claim):
            self._session = Session()
        request.session = self._session
        if framing.has_body:
            pipe = request.body = Pipe(self._regulate_reading)
            self._decoder = (
                ChunkedBody(pipe, limits) if framing.chunked else CountedBody(pipe, framing.length)
            )
        self._sink = Http1Sink(self, request, framing.keep_alive)
        self._task = asyncio.create_task(self._answer(self._sink))
        return True

    def _read_fields(self, block: bytes, version: bytes, host: bytes | None) -> tuple[Fields, Framing]:
        service, memo = self._service, self._memo
        usual = version == b"1.1" and host is None
        if usual and (known := memo.known.get(block)):
            return known
        headers = parse_fields(block)
        framing = framing_of(headers, version, service.limits)
        if host is None and version == b"1.0" and b"host" not in headers:
            host = b"localhost"
        if host is not None:
            headers = Headers([(b"Host", host), *headers.without({b"host"})])
        fields = service.pipeline.router.digest(headers, self._secure, self._trusted)
        if usual and not service.draining:
            memo.remember(block, fields, framing)
            if not service.logs_requests:  # A log line needs more than the essence.
                memo.remember_essence(block, fields, framing)
        return fields, framing

    async def _answer(self, sink: Http1Sink) -> None:
        await self._service.pipeline.answer(sink.request, sink)
        self._task = self._sink = None
        self._active = True
        if not sink.ended and sink.ends_by_closing:
            sockets.reset(self._transport)
        elif not sink.ended or not sink.keep_alive or self._decoder is not None:
            self._close()
        else:
            self._advance()

    def _refuse(self, refusal: Refusal) -> None:
        """Ends the connection, since what follows a bad request cannot be trusted to be a request."""
        if self._sink is not None and self._sink.committed:
            sockets.reset(self._transport)
        else:
            lines, body = self._service.pipeline.presenter.refusal(refusal)
            head = response_head(refusal.status, b"", lines, len(body))
            self.send([head + b"Connection: close\r\n\r\n" + body])
            request = self._sink.request if self._sink else None
            self._service.pipeline.observer.refused(refusal.status, len(body), self._remote, request)
        self._close()

    def _close(self) -> None:
        self._stop_answering()
        self._since = time.monotonic()
        if self._transport.is_closing():
            return
        if self._half_closed or not self._transport.can_write_eof():
            self._transport.close()
        else:
            self._transport.write_eof()
            self._regulate_reading()

    def _stop_answering(self) -> None:
        self._closing, self._ready, self._buffer = True, False, b""
        if self._task is not None:
            self._task.cancel()
        self._task = self._sink = self._decoder = None

    def eof_received(self) -> bool:
        self._half_closed = self._active = True
        if self._sink is None and self._blocked and self._buffer:
            return True
        if self._sink is None or self._sink.committed or self._decoder is not None:
            self._stop_answering()
            return False
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self._service.connections.discard(self)
        self._stop_answering()
        self._unpin()
        if self._session:
            self._session.close()

    def pause_writing(self) -> None:
        self._blocked, self._ready = True, False

    def resume_writing(self) -> None:
        self._blocked, self._active = False, True
        self._unpin()
        if self._unblocked is not None and not self._unblocked.done():
            self._unblocked.set_result(None)
        # Not from inside the transport's own write.
        asyncio.get_running_loop().call_soon(self._advance)

    def _unpin(self) -> None:
        if self._sending is not None:
            self._service.hits.memory.unpin(self._sending)
            self._sending = None

    def check_time(self, now: float) -> None:
        limits = self._service.limits
        if self._blocked and (unsent := sockets.unsent_bytes(self._transport)) != self._unsent:
            self._unsent, self._active = unsent, True
        waits_for_origin = self._task is not None and not (self._blocked or self._half_closed)
        if waits_for_origin and self._sink and self._sink.request.body and self._sink.request.body.starved:
            waits_for_origin = False
        if self._active or waits_for_origin:
            self._active, self._since = False, now
            return
        quiet = now - self._since
        if self._blocked:
            # A peer reads in bursts, at its own client's pace, and it times that client itself.
            for_peer = self._sink is not None and self._sink.request.from_peer
            if quiet > max(limits.stall_timeout, limits.stream_timeout * for_peer):
                sockets.reset(self._transport)
        elif self._closing or self._half_closed:
            if quiet > (LINGER_SECONDS if self._closing else HALF_CLOSED_SECONDS):
                self._transport.abort()
        elif self._task is not None:
            if quiet > limits.stall_timeout:
                self._refuse(Refusal(408, f"no more of the body came for {limits.stall_timeout:g} s"))
        elif self._buffer:
            if quiet > limits.header_timeout:
                self._refuse(Refusal(408, f"the headers took more than {limits.header_timeout:g} s"))
        elif quiet > (limits.idle_timeout if self._used else limits.header_timeout):
            self._stop_answering()
            self._transport.close()

    def finish_up(self) -> None:
        if self._ready:
            self._stop_answering()
            self._transport.close()

    def tcp_info(self) -> sockets.TcpInfo | None:
        return sockets.tcp_info(self._transport)

    def abort(self) -> None:
        self._transport.abort()

    # The rest is the `Wire` that a response is written to.

    @property
    def draining(self) -> bool:
        return self._service.draining

    def send(self, parts: list[Bytes]) -> None:
        if not self._transport.is_closing():
            self._transport.writelines(parts)
            self._active = True

    async def drain(self) -> None:
        if self._blocked or self._transport.is_closing():
            # If the connection is lost instead, the task is cancelled.
            self._unblocked = asyncio.get_running_loop().create_future()
            await self._unblocked

    def open_tunnel(self) -> Pipe:
        pipe = Pipe(self._regulate_reading)
        self._decoder = CountedBody(pipe, None)
        self._advance()
        return pipe
