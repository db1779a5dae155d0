"""Connections to an app.

They are plain sockets, since an asyncio transport drops what it has not read once a write fails. That would lose an
app's early refusal of an upload.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar
from urllib.parse import urlsplit

import aiohappyeyeballs

from backbone.naming.names import DEFAULT_PORTS

CONNECT_SECONDS = 5
MAX_IDLE = 128
IDLE_SECONDS = 15
# RFC 8305 §5
_STAGGER_SECONDS = 0.25
_READ_BYTES = 128 * 1024
_RENEGOTIATION_SECONDS = 0.01

T = TypeVar("T")


class Connection:
    """One task may read while another writes."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._loop = asyncio.get_running_loop()

    async def secure(self, name: str) -> None:
        self._socket = secured = _tls().wrap_socket(
            self._socket, server_hostname=name, do_handshake_on_connect=False, suppress_ragged_eofs=False
        )
        await self._when_ready(secured.do_handshake, reads=True)

    async def read(self) -> bytes:
        """Empty at a clean end."""
        await asyncio.sleep(0)  # A fast app must not keep the loop to itself.
        return await self._when_ready(partial(self._socket.recv, _READ_BYTES), reads=True)

    async def write(self, data: bytes) -> None:
        left = memoryview(data)
        while left:
            left = left[await self._when_ready(partial(self._socket.send, left), reads=False) :]

    async def _when_ready(self, operation: Callable[[], T], reads: bool) -> T:
        while True:
            try:
                return operation()
            except BlockingIOError:
                is_own_turn = True
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wish:
                is_own_turn = isinstance(wish, ssl.SSLWantReadError) == reads
            # The other direction has its own waiter, and a descriptor takes only one.
            await (self._ready(reads) if is_own_turn else asyncio.sleep(_RENEGOTIATION_SECONDS))

    async def _ready(self, reads: bool) -> None:
        loop, ready, descriptor = self._loop, asyncio.Event(), self._socket.fileno()
        (loop.add_reader if reads else loop.add_writer)(descriptor, ready.set)
        try:
            await ready.wait()
        finally:
            if self._socket.fileno() == descriptor:
                (loop.remove_reader if reads else loop.remove_writer)(descriptor)

    def is_quiet(self) -> bool:
        """Whether the app has neither closed it nor sent anything unasked."""
        try:
            self._socket.recv(1)
        except OSError as error:
            return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
        return False

    def close(self) -> None:
        if (descriptor := self._socket.fileno()) >= 0:
            self._loop.remove_reader(descriptor)
            self._loop.remove_writer(descriptor)
            self._socket.close()


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


class Pool:
    """The connections to one of an app's URLs. Those in use have no limit: event streams would starve the rest."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self._host, self._port = parts.hostname or "", parts.port or DEFAULT_PORTS[parts.scheme]
        self._is_secure = parts.scheme == "https"
        self._idle: dict[Connection, asyncio.TimerHandle] = {}
        self._last_good: str | None = None

    def take_idle(self) -> Connection | None:
        while self._idle:
            connection, expiry = self._idle.popitem()
            expiry.cancel()
            if connection.is_quiet():
                return connection
            connection.close()
        return None

    async def connect(self) -> Connection:
        """Tries every address of the name, from the one that last answered. Raises OSError."""
        async with asyncio.timeout(CONNECT_SECONDS):
            loop = asyncio.get_running_loop()
            found = await loop.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
            ordered = sorted(found, key=lambda each: each[4][0] != self._last_good)
            sock = await aiohappyeyeballs.start_connection(ordered, happy_eyeballs_delay=_STAGGER_SECONDS)
            connection = Connection(sock)
            try:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._last_good = sock.getpeername()[0]
                if self._is_secure:
                    await connection.secure(self._host)
            except BaseException:
                connection.close()
                raise
        return connection

    def keep(self, connection: Connection) -> None:
        self._idle[connection] = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._drop, connection)
        if len(self._idle) > MAX_IDLE:
            self._drop(next(iter(self._idle)))

    def _drop(self, connection: Connection) -> None:
        self._idle.pop(connection).cancel()
        connection.close()

    def close(self) -> None:
        for connection in list(self._idle):
            self._drop(connection)
