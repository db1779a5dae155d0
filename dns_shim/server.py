"""One name server of a network."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import AsyncIterator

import uvloop

from backbone.config import Config
from backbone.membership import Membership
from dns_shim.answers import answer
from dns_shim.steering import last_good
from dns_shim.transport import TcpLimits, listening
from dns_shim.zone import Zone

log = logging.getLogger(__name__)

_LIMITS = TcpLimits()


@contextlib.asynccontextmanager
async def serving(config: Config, name: str, limits: TcpLimits = _LIMITS) -> AsyncIterator[None]:
    zone, membership = Zone(config), Membership(config)
    view = membership.view

    def respond(query: bytes, tcp: bool) -> bytes | None:
        nonlocal view
        view = last_good(view, membership.view)
        return answer(query, zone, view, tcp)

    async with membership.following(), listening(config.dns[name].bind_address, respond, limits):
        yield


def run(config: Config, name: str) -> None:
    """Serves until SIGINT or SIGTERM."""

    async def serve() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with serving(config, name):
            log.info("answering for %s on %s, UDP and TCP", config.domain, config.dns[name].bind_address)
            await stop.wait()

    uvloop.run(serve())
