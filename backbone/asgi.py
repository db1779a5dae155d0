"""Runs an ASGI app as a member of the network."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator
from functools import partial
from typing import Any

import uvicorn
from starlette.types import ASGIApp

from backbone.config.model import Limits
from backbone.http.requests import head_limit
from backbone.http.serving import ServerConnection, Terms
from backbone.naming.address import Address, bind

MAX_HEAD_BYTES = 64 * 1024
HEAD_SECONDS = 30
_GRACE_SECONDS = 3
# Longer than clients keep an idle connection, so that it is they who close it.
_KEEP_ALIVE_SECONDS = 75


def asgi_server(app: ASGIApp, limits: Limits | None = None, tunnels: bool = False) -> uvicorn.Server:
    """A server that leaves logging to its caller and takes no forwarded header on trust.

    It takes any head that edges with those `limits` pass on. See `Terms` for `tunnels`.
    """
    head_bytes = max(MAX_HEAD_BYTES, head_limit(limits.url, limits.headers) if limits else 0)
    protocol: Any = partial(ServerConnection, Terms(head_bytes, HEAD_SECONDS, tunnels))
    settings = uvicorn.Config(
        app,
        loop="uvloop",
        http=protocol,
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


def serve_asgi(app: ASGIApp, address: Address, limits: Limits | None = None, tunnels: bool = False) -> None:
    """Serves until SIGTERM or SIGINT, gives requests under way a moment to finish, and returns."""
    server = asgi_server(app, limits, tunnels)
    with bind(address) as sock:
        # Uvicorn raises the signal again once it has stopped; the default handler would end the process.
        before = {stop: signal.signal(stop, server.handle_exit) for stop in (signal.SIGINT, signal.SIGTERM)}
        try:
            server.run(sockets=[sock])
        finally:
            for stop, handler in before.items():
                signal.signal(stop, handler)
