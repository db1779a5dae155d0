"""Runs an ASGI app as a member of the network."""

import signal
from email.utils import formatdate

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from backbone.address import Address, bind

_GRACE_SECONDS = 3
# Longer than clients keep an idle connection, so that it is they who close it.
_KEEP_ALIVE_SECONDS = 75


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
        http="httptools",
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
