"""Whether a member is answering yet."""

import asyncio
import contextlib
import struct

from backbone.naming.address import PROXY_LOCAL, Address

_HTTP_REQUEST = b"HEAD / HTTP/1.1\r\nHost: probe.invalid\r\nConnection: close\r\n\r\n"
# The root zone's SOA, framed for TCP. A refusal is an answer too.
_DNS_QUERY = struct.pack("!7HB2H", 17, 1, 0, 1, 0, 0, 0, 0, 6, 1)


async def accepts(address: Address, request: bytes = b"") -> bool:
    """Whether it takes a connection, and replies to `request` if there is one."""
    try:
        async with asyncio.timeout(5):
            reader, writer = await asyncio.open_connection(address.host, address.port)
            with contextlib.closing(writer):
                writer.write(request)
                return not request or bool(await reader.read(4096))
    except OSError:
        return False


async def answers_http(address: Address, proxy_protocol: bool = False) -> bool:
    return await accepts(address, (PROXY_LOCAL if proxy_protocol else b"") + _HTTP_REQUEST)


async def answers_dns(address: Address) -> bool:
    return await accepts(address, _DNS_QUERY)
