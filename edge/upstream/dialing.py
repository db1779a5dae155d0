"""Opens a connection to an origin or a peer."""

import asyncio
import ssl
from dataclasses import dataclass
from typing import cast

from backbone.naming.address import Address
from edge.tls import TlsTransport
from edge.upstream.connection import Connection
from edge.upstream.errors import NotConnected


@dataclass(frozen=True)
class Dialer:
    """How to reach one server. `where` is an address, or the path of a Unix socket."""

    where: Address | str
    timeout: float
    tls: ssl.SSLContext | None
    # The name to verify, if not the host.
    tls_name: str | None
    # Sent first, before TLS too.
    preamble: bytes
    # The address to connect from.
    source: str | None

    async def connect(self, connection: Connection) -> None:
        """Raises NotConnected."""
        loop, protocol = asyncio.get_running_loop(), cast(asyncio.Protocol, connection)
        source = (self.source, 0) if self.source else None
        try:
            async with asyncio.timeout(self.timeout):
                if isinstance(self.where, str):
                    await loop.create_unix_connection(lambda: protocol, self.where)
                elif self.tls or self.preamble:
                    name = self.tls_name or self.where.host
                    await _Opening(protocol, source).open(self.where, self.preamble, self.tls, name)
                else:
                    await loop.create_connection(
                        lambda: protocol, self.where.host, self.where.port, local_addr=source
                    )
        except OSError as error:
            raise NotConnected.because(error) from error


class _Opening(asyncio.Protocol):
    """Sends the preamble and shakes hands, then gives the transport to `connection`."""

    def __init__(self, connection: asyncio.Protocol, source: tuple[str, int] | None) -> None:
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
                    raw.set_protocol(cast(asyncio.Protocol, secured))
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
