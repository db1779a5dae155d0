"""Carries DNS messages over UDP and TCP."""

import asyncio
import contextlib
import socket
import sys
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from backbone.naming.address import Address, bind
from dns_shim.wire import MAX_QUERY_BYTES

Responder = Callable[[bytes, str, bool], bytes | None]
"""Takes a query, its source and whether it came by TCP."""

_DATAGRAMS_A_TURN = 256
_RECEIVE_BUFFER = 4 * 2**20
_ANCILLARY_BYTES = 64
# Python 3.11 has no name for it.
_IP_PKTINFO = 26 if sys.platform == "darwin" else 8


@dataclass(frozen=True)
class TcpLimits:
    """How many TCP connections a name server keeps, and how long it waits for a query on one."""

    connections: int = 512
    connections_a_client: int = 32
    seconds_a_query: float = 10.0


@contextlib.asynccontextmanager
async def listening(address: Address, respond: Responder, limits: TcpLimits) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()
    with bind(address, socket.SOCK_DGRAM) as udp, bind(address) as tcp:
        clients = _TcpClients(respond, limits)
        server = await asyncio.start_server(clients.serve, sock=tcp, limit=MAX_QUERY_BYTES)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        everywhere = address.ip is not None and address.ip.is_unspecified
        if everywhere and udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif everywhere:
            udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        loop.add_reader(
            udp.fileno(), _answer_from_the_address_asked if everywhere else _answer_datagrams, udp, respond
        )
        try:
            yield
        finally:
            loop.remove_reader(udp.fileno())
            server.close()
            await clients.close()


def _answer_datagrams(udp: socket.socket, respond: Responder) -> None:
    receive, send = udp.recvfrom, udp.sendto
    # Nothing more to read, or no room to send: resolvers ask again, so nothing is queued.
    with contextlib.suppress(OSError):
        for _ in range(_DATAGRAMS_A_TURN):
            query, client = receive(MAX_QUERY_BYTES + 1)
            if reply := respond(query, client[0], False):
                send(reply, client)


def _answer_from_the_address_asked(udp: socket.socket, respond: Responder) -> None:
    """For a socket bound to all addresses. Resolvers drop a reply that comes from another."""
    with contextlib.suppress(OSError):
        for _ in range(_DATAGRAMS_A_TURN):
            query, arrival, _, client = udp.recvmsg(MAX_QUERY_BYTES + 1, _ANCILLARY_BYTES)
            if reply := respond(query, client[0], False):
                # Without the interface, so that routing still chooses the way back.
                source = [
                    (
                        level,
                        kind,
                        data[:16] + bytes(4) if level == socket.IPPROTO_IPV6 else bytes(4) + data[8:] * 2,
                    )
                    for level, kind, data in arrival
                ]
                udp.sendmsg([reply], source, 0, client)


class _TcpClients:
    def __init__(self, respond: Responder, limits: TcpLimits) -> None:
        self._respond = respond
        self._limits = limits
        self._open: dict[asyncio.StreamWriter, asyncio.Event] = {}
        self._by_host: Counter[str] = Counter()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host = (writer.get_extra_info("peername") or [""])[0]
        self._open[writer] = asyncio.Event()
        self._by_host[host] += 1
        try:
            if (
                host
                and len(self._open) <= self._limits.connections
                and self._by_host[host] <= self._limits.connections_a_client
            ):
                # With no buffer, `drain` ends only once the reply is sent, and the abort loses nothing.
                writer.transport.set_write_buffer_limits(0)
                with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                    while await self._answer_one(host, reader, writer):
                        # Queries that are already buffered must not keep everyone else waiting.
                        await asyncio.sleep(0)
        finally:
            writer.transport.abort()
            self._by_host -= Counter([host])
            self._open.pop(writer).set()

    async def _answer_one(
        self, host: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bool:
        async with asyncio.timeout(self._limits.seconds_a_query):
            length = int.from_bytes(await reader.readexactly(2))
            if length > MAX_QUERY_BYTES:
                return False
            reply = self._respond(await reader.readexactly(length), host, True)
            if reply is None or writer.is_closing():
                return False
            writer.write(len(reply).to_bytes(2) + reply)
            await writer.drain()
            return True

    async def close(self) -> None:
        for writer, finished in list(self._open.items()):
            writer.transport.abort()
            await finished.wait()
