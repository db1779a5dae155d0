"""Runs an ASGI app as a member of the network."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator
from email.utils import formatdate

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from backbone.naming.address import Address, bind

MAX_HEAD_BYTES = 64 * 1024
HEAD_SECONDS = 30
_GRACE_SECONDS = 3
# Longer than clients keep an idle connection, so that it is they who close it.
_KEEP_ALIVE_SECONDS = 75


class _BoundedProtocol(HttpToolsProtocol):
    """Uvicorn by itself takes a request head of any size, and waits for it for ever."""

    _head_bytes: int | None = 0
    """None while a body is being read."""
    _head_timer: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._head_timer = self.loop.call_later(HEAD_SECONDS, transport.close)

    def connection_lost(self, exc: Exception | None) -> None:
        self._head_timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is None:
            super().data_received(data)
            return
        room = MAX_HEAD_BYTES - self._head_bytes
        self._head_bytes += min(room, len(data))
        super().data_received(data[:room])
        if self.transport.is_closing():
            return
        if self._head_bytes == MAX_HEAD_BYTES:
            text = b"The request's URL and headers are over %d bytes.\n" % MAX_HEAD_BYTES
            self.transport.write(
                b"HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-type: text/plain\r\n"
                b"content-length: %d\r\nconnection: close\r\n\r\n%b" % (len(text), text)
            )
            self.transport.close()
        elif len(data) > room:
            self.data_received(data[room:])

    def on_message_begin(self) -> None:
        super().on_message_begin()
        if self._head_timer.cancelled():
            self._head_timer = self.loop.call_later(HEAD_SECONDS, self.transport.close)

    def on_headers_complete(self) -> None:
        self._head_timer.cancel()
        self._head_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()


def _dated(app: ASGIApp) -> ASGIApp:
    """Adds `Date` where it is missing. Uvicorn's own would come on top of one that a proxy passes on."""

    async def dated_app(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_dated(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = list(message.get("headers", ()))
                if all(name.lower() != b"date" for name, _ in headers):
                    headers.append((b"date", formatdate(usegmt=True).encode()))
                message = {**message, "headers": headers}
            await send(message)

        await app(scope, receive, send_dated)

    return dated_app


def asgi_server(app: ASGIApp) -> uvicorn.Server:
    """A server that leaves logging to its caller and takes no forwarded header on trust."""
    settings = uvicorn.Config(
        _dated(app),
        loop="uvloop",
        http=_BoundedProtocol,
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    return uvicorn.Server(settings)


@contextlib.asynccontextmanager
async def serving_asgi(app: ASGIApp, address: Address) -> AsyncIterator[None]:
    """Inside a program that has its own loop and signal handlers."""
    server = asgi_server(app)
    server.capture_signals = contextlib.nullcontext  # type: ignore[assignment, method-assign]
    with bind(address) as sock:
        task = asyncio.create_task(server.serve([sock]))
        try:
            yield
        finally:
            server.should_exit = True
            await task


def serve_asgi(app: ASGIApp, address: Address) -> None:
    """Serves until SIGTERM or SIGINT, gives requests under way a moment to finish, and returns."""
    server = asgi_server(app)
    with bind(address) as sock:
        # Uvicorn raises the signal again once it has stopped; the default handler would end the process.
        before = {stop: signal.signal(stop, server.handle_exit) for stop in (signal.SIGINT, signal.SIGTERM)}
        try:
            server.run(sockets=[sock])
        finally:
            for stop, handler in before.items():
                signal.signal(stop, handler)
