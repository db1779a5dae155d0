"""Opens a connection to an origin or a peer."""

import asyncio
import errno
import os
import socket
import ssl
from typing import cast

from backbone.naming.address import Address
from edge.tls import TlsTransport
from edge.upstream import addresses, descriptors
from edge.upstream.connection import Connection
from edge.upstream.errors import NotConnected, OutOfDescriptors


class Dialer:
    """How to reach one server. `where` is an address, or the path of a Unix socket.

    `tls_name` is the name to verify, if not the host. `preamble` is sent first, before TLS too. `source` is the
    address to connect from.
    """

    def __init__(
        self,
        where: Address | str,
        timeout: float,
        tls: ssl.SSLContext | None,
        tls_name: str | None,
        preamble: bytes,
        source: str | None,
    ) -> None:
        self.timeout = timeout
        self._where = where
        self._tls, self._tls_name = tls, tls_name
        self._preamble = preamble
        self._source = (source, 0) if source else None
        # Encoded now, since loading the codec takes a descriptor.
        self._name = None if isinstance(where, str) or where.ip else where.host.encode("idna")
        self._addresses = addresses.Addresses()

    async def connect(self, connection: Connection) -> None:
        """Raises NotConnected."""
        try:
            transport = await self._reach()
        except OSError as error:
            # A resolver that cannot open its files or a socket says only that the name is unknown.
            if descriptors.is_shortage(error) or (
                isinstance(error, socket.gaierror) and descriptors.are_short()
            ):
                descriptors.report("requests that need a new connection to an origin or a peer get 503")
                raise OutOfDescriptors from error
            raise NotConnected.because(error) from error
        transport.set_protocol(cast(asyncio.Protocol, connection))
        connection.connection_made(transport)

    async def _reach(self) -> asyncio.Transport:
        deadline = asyncio.get_running_loop().time() + self.timeout
        async with asyncio.timeout_at(deadline):
            if self._name is None:
                return await self._open()
            _leave_the_spare_descriptors()
            found = await addresses.resolve(self._name)
            if len(found) == 1:
                return await self._open(found[0])
        return await self._addresses.race(found, self._open, deadline)

    async def _open(self, address: str | None = None) -> asyncio.Transport:
        """`address` is one of the name's."""
        loop, where = asyncio.get_running_loop(), self._where
        _leave_the_spare_descriptors()
        if isinstance(where, str):
            return (await loop.create_unix_connection(_Opening, where))[0]
        raw, opening = await loop.create_connection(
            _Opening, address or where.host, where.port, local_addr=self._source
        )
        try:
            if self._preamble and not raw.is_closing():
                raw.write(self._preamble)
            return await opening.secure(raw, self._tls, self._tls_name or where.host) if self._tls else raw
        except BaseException:
            raw.abort()
            raise


def _leave_the_spare_descriptors() -> None:
    if descriptors.are_short():
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))


class _Opening(asyncio.Protocol):
    """Stands for a connection until its transport is ready, and has been chosen."""

    def __init__(self) -> None:
        self._outcome: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._raw = cast(asyncio.Transport, transport)

    async def secure(self, raw: asyncio.Transport, tls: ssl.SSLContext, name: str) -> asyncio.Transport:
        secured = TlsTransport(raw, tls, self, lambda *_: self._end(None), name)
        if not raw.is_closing():
            raw.set_protocol(cast(asyncio.Protocol, secured))
            secured.data_received(b"")
        if error := await self._outcome:
            raise error
        return cast(asyncio.Transport, secured)

    def data_received(self, data: bytes) -> None:
        self._raw.abort()  # Nothing has been asked yet.

    def connection_lost(self, exc: Exception | None) -> None:
        self._end(exc or ConnectionResetError("it closed before the first request"))

    def _end(self, error: Exception | None) -> None:
        if not self._outcome.done():
            self._outcome.set_result(error)
