"""What all client connections of one edge share."""

import asyncio
import ipaddress
import time
from typing import Protocol

from backbone.config import Config
from edge.messages import Fields
from edge.pipeline.hits import Hits
from edge.pipeline.steps import Pipeline
from edge.server.head import Framing

# A busy client's next request gets `Connection: close`, which is safer than closing under it.
LAST_CALL_SECONDS = 1.0
MEMO_BYTES = 2 * 2**20
_MEMO_ITEM_OVERHEAD = 256


class ClientConnection(Protocol):
    def check_time(self, now: float) -> None: ...
    def finish_up(self) -> None: ...
    def abort(self) -> None: ...


class HeadMemo:
    """Header blocks that have been parsed and checked, by their exact bytes.

    A browser sends one block for all the images of a page, and the same block as others of its make.
    """

    def __init__(self) -> None:
        self.known: dict[bytes, tuple[Fields, Framing]] = {}
        # Those of requests that `Hits` can answer.
        self.plain: dict[bytes, Fields] = {}
        # HTTP/2's, by their decoded fields without the path: the method, fields, body length and size.
        self.decoded: dict[object, tuple[bytes, Fields, int | None, int]] = {}
        self._size = 0

    def remember_decoded(self, key: tuple[object, ...], head: tuple[bytes, Fields, int | None, int]) -> None:
        _, fields, _, size = head
        if fields.peer_claim is None:
            # The key holds an object for every field, and a field can be as small as five bytes.
            self._size += 2 * size + _MEMO_ITEM_OVERHEAD * len(key)
            if self._size > MEMO_BYTES:
                self.clear()
            self.decoded[key] = head

    def remember(self, block: bytes, fields: Fields, framing: Framing) -> None:
        if fields.peer_claim is not None:
            return  # Each is unique.
        self._size += len(block) + _MEMO_ITEM_OVERHEAD * (1 + len(fields.headers.lines) // 8)
        if self._size > MEMO_BYTES:
            self.clear()
        self.known[block] = fields, framing
        if is_plain(fields, framing):
            self.plain[block] = fields

    def clear(self) -> None:
        self.known.clear()
        self.plain.clear()
        self.decoded.clear()
        self._size = 0


def is_plain(fields: Fields, framing: Framing) -> bool:
    return (
        fields.style is not None and framing.keep_alive and not (framing.has_body or framing.wants_websocket)
    )


class Service:
    def __init__(self, config: Config, pipeline: Pipeline, hits: Hits) -> None:
        self.pipeline = pipeline
        self.hits = hits
        self.connections: set[ClientConnection] = set()
        self.draining = False
        # By whether the connection is secure, and whether it comes from a trusted proxy.
        self.memos = {(secure, trusted): HeadMemo() for secure in (False, True) for trusted in (False, True)}
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.limits = config.limits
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
                for connection in list(self.connections):
                    connection.finish_up()
            await asyncio.sleep(0.05)

    def trusts(self, remote: str) -> bool:
        return bool(self._trusted) and any(ipaddress.ip_address(remote) in block for block in self._trusted)

    async def watch_clocks(self) -> None:
        """One pass a tick, so that a request costs no timer."""
        while True:
            limits = self.limits
            await asyncio.sleep(min(4, limits.header_timeout, limits.idle_timeout, limits.stall_timeout) / 4)
            now = time.monotonic()
            for connection in list(self.connections):
                connection.check_time(now)
