"""What all client connections of one edge share."""

import asyncio
import contextlib
import ipaddress
import logging
import time
from collections.abc import Callable
from operator import methodcaller
from typing import Protocol

from backbone.config import Config
from edge.pipeline.hits import Hits
from edge.pipeline.steps import Pipeline
from edge.server.memo import HeadMemo
from edge.server.sockets import TcpInfo

log = logging.getLogger(__name__)

# A busy client's next request gets `Connection: close`, which is safer than closing under it.
LAST_CALL_SECONDS = 1.0


class ClientConnection(Protocol):
    def check_time(self, now: float) -> None: ...
    def finish_up(self) -> None: ...
    def tcp_info(self) -> TcpInfo | None: ...
    def abort(self) -> None: ...


class Service:
    def __init__(self, config: Config, pipeline: Pipeline, hits: Hits) -> None:
        self.pipeline = pipeline
        self.hits = hits
        self.connections: set[ClientConnection] = set()
        self.draining = False
        # By whether the connection is secure, and whether it comes from a trusted proxy.
        self.memos = {
            (secure, trusted): HeadMemo(trusted) for secure in (False, True) for trusted in (False, True)
        }
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.limits = config.limits
        self.logs_requests = config.log.access is not None
        self._trusted = config.trusted_proxies
        self._forget_heads()

    def _forget_heads(self) -> None:
        for memo in self.memos.values():
            memo.clear()

    async def drain(self, seconds: float) -> None:
        """Until every connection has finished its work, or the time is up."""
        self.draining = True
        self._forget_heads()  # The short cut cannot say `Connection: close`.
        began = time.monotonic()
        while self.connections and (waited := time.monotonic() - began) < seconds:
            if waited >= min(LAST_CALL_SECONDS, seconds / 2):
                self._for_each(lambda connection: connection.finish_up())
            await asyncio.sleep(0.05)

    def trusts(self, remote: str) -> bool:
        return bool(self._trusted) and any(ipaddress.ip_address(remote) in block for block in self._trusted)

    async def watch_clocks(self) -> None:
        """One pass a tick, so that a request costs no timer."""
        while True:
            limits = self.limits
            await asyncio.sleep(min(4, limits.header_timeout, limits.idle_timeout, limits.stall_timeout) / 4)
            self._for_each(methodcaller("check_time", time.monotonic()))

    def _for_each(self, step: Callable[[ClientConnection], None]) -> None:
        """A connection that fails is ended, and the others still get their turn."""
        for connection in list(self.connections):
            try:
                step(connection)
            except Exception:
                log.exception("closed a connection that failed")
                self.connections.discard(connection)
                with contextlib.suppress(Exception):
                    connection.abort()
