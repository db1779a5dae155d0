"""One HTTP/1.1 connection to an origin or a peer."""

import asyncio
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from edge.messages import Session
from edge.pipe import Pipe
from edge.tls import TlsTransport
from edge.upstream.errors import ClosedUnanswered, UpstreamError
from edge.upstream.response import OnInterim, Response, ResponseParser


@dataclass(slots=True)
class Outgoing:
    """A request ready to send. Its body, if any, is streamed and so can be sent only once."""

    head: bytes
    timeout: float
    idempotent: bool
    head_only: bool = False
    body: Pipe | None = None
    chunked: bool = False
    on_interim: OnInterim | None = None
    # It goes on that session's own connection, which nobody else ever gets.
    session: Session | None = None

    @property
    def repeatable(self) -> bool:
        return self.idempotent and self.body is None


@dataclass(slots=True)
class Usage:
    requests: int = 0
    received: int = 0


class Connection(asyncio.Protocol):
    def __init__(
        self,
        on_idle: Callable[["Connection"], None],
        on_lost: Callable[["Connection"], None],
        usage: Usage,
        ack_seconds: float = 0,
    ) -> None:
        """A host that does not acknowledge a request's bytes in `ack_seconds` is gone, not slow. 0 is no limit."""
        self._ack_seconds = ack_seconds if hasattr(socket, "TCP_USER_TIMEOUT") else 0
        self._acks_limited = False
        self._usage = usage
        self._on_idle = on_idle
        self._on_lost = on_lost
        self._transport: asyncio.Transport
        self._current: ResponseParser | None = None
        self._upload: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._paused = False
        self.opened_at = self.idle_since = time.monotonic()

    @property
    def is_closed(self) -> bool:
        return self._transport.is_closing()

    @property
    def awaits_head(self) -> bool:
        return self._current is not None and not self._current.head.done()

    async def exchange(self, request: Outgoing) -> Response:
        if self.is_closed:
            raise ClosedUnanswered
        response = Response(self, request.timeout)
        current = self._current = ResponseParser(response, request.head_only, request.on_interim)
        self._usage.requests += 1
        self._transport.write(request.head)
        if request.body is None:
            self._limit_acks(True)
            self._set_timer(request.timeout)
        else:
            self.send_body(request.body, request.chunked, request.timeout)
        try:
            await current.head
        except BaseException:
            self.discard(response)
            raise
        return response

    def send_body(self, body: Pipe, chunked: bool, timeout: float) -> None:
        # The limit would also end an upload to an origin that reads slowly.
        self._limit_acks(False)
        self._upload = asyncio.create_task(self._send(body, chunked, timeout))

    def _limit_acks(self, limited: bool) -> None:
        if self._ack_seconds and limited != self._acks_limited and not self.is_closed:
            self._acks_limited, milliseconds = limited, min(int(self._ack_seconds * 1000), 2**31 - 1)
            sock = self._transport.get_extra_info("socket")
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds if limited else 0)

    async def _send(self, body: Pipe, chunked: bool, timeout: float) -> None:
        try:
            while data := await body.read():
                self._transport.writelines((b"%x\r\n" % len(data), data, b"\r\n") if chunked else (data,))
                # Only time spent waiting for the origin counts against it, not time waiting for the client.
                self._set_timer(timeout)
                await self._writable.wait()
                self._set_timer(None)
            if chunked:
                self._transport.write(b"0\r\n\r\n")
        except Exception as error:
            self.abort(error)
        else:
            self._upload = None
            self._set_timer(timeout)

    def _set_timer(self, seconds: float | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if seconds is not None and self.awaits_head:
            self._timer = asyncio.get_running_loop().call_later(seconds, self._time_out)

    def _time_out(self) -> None:
        self.abort(UpstreamError("http_response_timeout", "the origin did not answer in time", 504))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        current = self._current
        if current is None:
            self.abort()
            return
        self._usage.received += len(data)
        current.feed(data)
        if current.head.done():
            self._set_timer(None)
        body = current.response.body
        if body.ended:
            self._current = None
            if body.complete and current.reusable and self._upload is None:
                self.resume()
                self.idle_since = time.monotonic()
                self._on_idle(self)
            else:
                self.abort()
        elif body.full and not self._paused:
            self._paused = True
            self._transport.pause_reading()

    def resume(self) -> None:
        if self._paused and not self.is_closed:
            self._paused = False
            self._transport.resume_reading()

    def discard(self, response: Response) -> None:
        # After a whole response, the connection may belong to another request already.
        if self._current is not None and self._current.response is response:
            self.abort()

    def abort(self, error: Exception | None = None) -> None:
        current, self._current = self._current, None
        if current is not None:
            current.fail(error or UpstreamError("connection_terminated", "the connection was given up"))
        self._let_go()
        self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        current, self._current = self._current, None
        if current is not None:
            # RFC 9112 §9.8
            cut_short = isinstance(self._transport, TlsTransport) and not self._transport.got_close_notify
            current.closed(cleanly=exc is None and not cut_short)
        self._let_go()

    def _let_go(self) -> None:
        self._set_timer(None)
        if self._upload is not None:
            self._upload.cancel()
        self._on_lost(self)

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()
