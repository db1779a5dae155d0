"""Probes edges from outside. A heartbeat shows that an edge reaches Redis, not that clients reach the edge."""

import asyncio
import contextlib
from collections.abc import Mapping

from backbone.membership.members import Member
from backbone.naming.address import PROXY_LOCAL

PROBE_SECONDS = 0.5
TIMEOUT_SECONDS = 1.0
FALL, RISE = 3, 5

_PROBE = b"OPTIONS * HTTP/1.1\r\nHost: probe\r\nConnection: close\r\n\r\n"


async def probe(member: Member) -> bool:
    with contextlib.suppress(OSError, ValueError):
        async with asyncio.timeout(TIMEOUT_SECONDS):
            reader, writer = await asyncio.open_connection(member.address.host, member.address.port)
            with contextlib.closing(writer):
                writer.write((PROXY_LOCAL if member.proxy_protocol else b"") + _PROBE)
                return (await reader.readline()).startswith(b"HTTP/1.1 204")
    return False


class Health:
    """Decides from the probes' results which edges to keep out of service.

    An edge is out after `FALL` failures in a row, and back after `RISE` successes in a row.
    """

    def __init__(self, failing: set[str]) -> None:
        self._failing = failing
        self._against: dict[str, int] = {}

    def observe(self, results: Mapping[str, bool]) -> set[str]:
        """The edges to keep out of service."""
        self._failing &= results.keys()
        self._against = {
            name: self._against.get(name, 0) + 1
            for name, ok in results.items()
            if ok == (name in self._failing)
        }
        for name, run in list(self._against.items()):
            if run >= (RISE if name in self._failing else FALL):
                self._failing ^= {name}
                del self._against[name]
        # If no edge answers, the fault is more likely on this controller's side.
        return set(self._failing) if len(self._failing) < len(results) else set()
