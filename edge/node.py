"""Puts one edge together, and runs it."""

import asyncio
import contextlib
import logging
import secrets
import signal
from collections.abc import AsyncIterator

import uvloop

from backbone.address import Address, bind
from backbone.config import Config
from backbone.members import Member
from backbone.membership import Membership
from backbone.purge_requests import PURGE_PATH
from edge.admin.purge import purge_route
from edge.admin.server import AdminServer
from edge.observing import Observer
from edge.pipeline.presenter import Presenter
from edge.pipeline.steps import Pipeline
from edge.pipeline.tasks import Background
from edge.purging.purging import Purging
from edge.routing import Router
from edge.server.http1 import Http1Connection
from edge.server.service import Service
from edge.storage.cache import Cache
from edge.upstream.forwarder import Forwarder

log = logging.getLogger(__name__)

SWEEP_SECONDS = 0.5


class Node:
    """A stand-alone edge has a config too, made from its flags, whose one site answers for any Host."""

    def __init__(self, config: Config, name: str, standalone: bool = False) -> None:
        self.config = config
        self.settings = config.edges[name]
        self.member = Member(name, self.settings.cluster, self.settings.address, self.settings.weight)
        self.membership = Membership(config, self.member)
        self.background = Background()
        # Stand-alone edges may stand in front of one another, so each is a CDN of its own.
        loop_id = f"edgeward-{secrets.token_hex(6)}" if standalone else config.domain
        self.forwarder = Forwarder(config, self.member, self.membership, loop_id.encode())
        self.cache = Cache(config, name, Router(config, standalone))
        presenter = Presenter(name)
        self.pipeline = Pipeline(self.cache, self.forwarder, presenter, self.background, Observer(config, name))
        self.service = Service(config, self.pipeline, self.pipeline.hits)
        self.purging = Purging(config, name, self.cache, standalone)
        self.admin = AdminServer({PURGE_PATH: {"POST": purge_route(config, self.purging)}})

    @property
    def address(self) -> Address:
        return self.settings.bind_address

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Node"]:
        await self.purging.inspect_folder()
        async with (
            self.cache.running(),
            self.purging.running(),
            self.admin.listening(self.settings.admin),
            self._serving(),
        ):
            yield self

    @contextlib.asynccontextmanager
    async def _serving(self) -> AsyncIterator[None]:
        server = await asyncio.get_running_loop().create_server(
            lambda: Http1Connection(self.service), sock=bind(self.address), backlog=4096
        )
        self.background.start(self.service.watch_clocks())
        self.background.start(self._sweep())
        try:
            async with self.membership.following():
                yield
        finally:
            server.close()
            for connection in list(self.service.connections):
                connection.abort()
            await self.background.stop()
            self.forwarder.close()
            self.pipeline.compressor.close()

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            self.forwarder.sweep()


def run(config: Config, name: str, standalone: bool = False) -> None:
    async def serve() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with Node(config, name, standalone).running() as node:
            log.info("edge %s listens on %s", name, node.address)
            if node.settings.admin:
                log.info("its admin API is at http://%s", node.settings.admin)
            await stop.wait()

    uvloop.run(serve())
