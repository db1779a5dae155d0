"""Kept-alive connections to one origin or peer."""

import asyncio
import ssl
import time
from collections.abc import Callable
from functools import partial

from backbone.naming.address import Address
from edge.messages import Session
from edge.tls import TlsTransport
from edge.upstream.connection import Connection, Outgoing, Usage
from edge.upstream.errors import ClosedUnanswered, NotConnected, UpstreamError
from edge.upstream.response import Response

MAX_IDLE_SECONDS = 30.0
# New connections resolve the name again, so this bounds how long an origin's old address is used.
MAX_AGE_SECONDS = 60.0
# A request that cannot be repeated takes only a connection that the other side will not be timing out.
SAFE_IDLE_SECONDS = 0.5
DOWN_SECONDS = 3.0


class _Opening(asyncio.Protocol):
    """Sends the preamble and shakes hands, then gives the transport to `connection`."""

    def __init__(self, connection: Connection, source: tuple[str, int] | None) -> None:
        self._source = source
        self._connection = connection
        self._done: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    async def open(self, to: Address, preamble: bytes, tls: ssl.SSLContext | None, name: str) -> None:
        raw, _ = await asyncio.get_running_loop().create_connection(
            lambda: self, to.host, to.port, local_addr=self._source
        )
        try:
            if not raw.is_closing():
                raw.write(preamble)
                if tls:
                    secured = TlsTransport(raw, tls, self, self._hand_over, name)
                    raw.set_protocol(secured)
                    secured.data_received(b"")
                else:
                    self._hand_over(raw, None)
            if error := await self._done:
                raise error
        except BaseException:
            raw.abort()
            raise

    def _hand_over(self, transport: asyncio.Transport, alpn: str | None) -> None:
        transport.set_protocol(self._connection)
        self._connection.connection_made(transport)
        if not self._done.done():
            self._done.set_result(None)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._done.done():
            self._done.set_result(exc or ConnectionResetError("it closed before the first request"))


class Pool:
    """`where` is an address, or the path of a Unix socket.

    `tls_name` is the name to verify, if not the host. `preamble` is sent first, before TLS too.
    `source` is the address to connect from.
    """

    def __init__(
        self,
        where: Address | str,
        connect_timeout: float,
        limit: int,
        tls: ssl.SSLContext | None = None,
        tls_name: str | None = None,
        preamble: bytes = b"",
        source: str | None = None,
    ) -> None:
        self.where = where
        self._connect_timeout = connect_timeout
        self._limit = limit
        self._tls = tls
        self._tls_name = tls_name
        self._preamble = preamble
        self._source = (source, 0) if source else None
        self._open: set[Connection] = set()
        self._idle: dict[Connection, None] = {}
        self._connecting = 0
        self._retired = False
        self._down_until = 0.0
        self.failing = False
        self.usage = Usage()

    @property
    def connections(self) -> int:
        return len(self._open)

    @property
    def is_down(self) -> bool:
        return self.failing and time.monotonic() < self._down_until

    def mark_down(self) -> None:
        self.failing = True
        self._down_until = time.monotonic() + DOWN_SECONDS

    async def send(self, request: Outgoing) -> Response:
        session = request.session
        connection = self._take_idle(request.repeatable) if session is None else self._take_own(session)
        if connection is not None:
            try:
                return await connection.exchange(request)
            except ClosedUnanswered:
                if not request.repeatable:  # RFC 9112 §9.3.1
                    raise
        keep = self._keep if session is None else partial(self._keep_for, session)
        return await (await self._connect(keep)).exchange(request)

    def _take_own(self, session: Session) -> Connection | None:
        connection = session.idle.pop(self, None)
        return connection if isinstance(connection, Connection) and not connection.is_closed else None

    def _keep_for(self, session: Session, connection: Connection) -> None:
        if session.closed:
            connection.abort()
        else:
            session.idle[self] = connection

    def _take_idle(self, repeatable: bool) -> Connection | None:
        if not self._idle:
            return None
        connection, _ = self._idle.popitem()
        if repeatable or time.monotonic() - connection.idle_since < SAFE_IDLE_SECONDS:
            return connection
        connection.abort()
        return None

    async def _connect(self, keep: Callable[[Connection], None]) -> Connection:
        if len(self._open) + self._connecting >= self._limit:
            raise NotConnected("connection_limit_reached", "too many connections to the origin", 503)
        if self.failing:
            self.mark_down()  # This request finds out whether it is back; the others need not wait too.
        ack_seconds = 0 if isinstance(self.where, str) else self._connect_timeout
        loop, connection = (
            asyncio.get_running_loop(),
            Connection(keep, self._forget, self.usage, ack_seconds),
        )
        self._connecting += 1
        try:
            async with asyncio.timeout(self._connect_timeout):
                if isinstance(self.where, str):
                    await loop.create_unix_connection(lambda: connection, self.where)
                elif self._tls or self._preamble:
                    name = self._tls_name or self.where.host
                    await _Opening(connection, self._source).open(self.where, self._preamble, self._tls, name)
                else:
                    await loop.create_connection(
                        lambda: connection, self.where.host, self.where.port, local_addr=self._source
                    )
        except OSError as error:
            raise NotConnected.because(error) from error
        finally:
            self._connecting -= 1
        if not connection.is_closed:
            self._open.add(connection)
        return connection

    def _keep(self, connection: Connection) -> None:
        if self._retired or connection.idle_since - connection.opened_at > MAX_AGE_SECONDS:
            connection.abort()
        else:
            self._idle[connection] = None

    def _forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        self._idle.pop(connection, None)

    def sweep(self) -> None:
        now = time.monotonic()
        for connection in list(self._idle):
            if self._retired or now - connection.idle_since > MAX_IDLE_SECONDS:
                connection.abort()

    def retire(self, give_up_waiting: bool = False) -> None:
        """Transfers under way may finish, but no connection is used again."""
        self._retired = True
        self.sweep()
        if give_up_waiting:
            for connection in [each for each in self._open if each.awaits_head]:
                connection.abort(UpstreamError("destination_unavailable", "the peer has left the network"))
