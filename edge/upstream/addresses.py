"""The addresses of one name, and the race between them (Happy Eyeballs, RFC 8305).

The races in asyncio and aiohappyeyeballs end when TCP connects. This one includes the TLS handshake.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Coroutine, Sequence
from itertools import chain, zip_longest
from typing import Any

from cachetools import TTLCache

from edge.upstream.descriptors import is_shortage

# RFC 8305 §5
STAGGER_SECONDS = 0.25
MIN_STAGGER_SECONDS = 0.01
BAD_SECONDS = 30.0
MAX_REMEMBERED = 256

Open = Callable[[str], Coroutine[Any, Any, asyncio.Transport]]


async def resolve(name: bytes) -> list[str]:
    """In the system's order of preference (RFC 6724)."""
    found = await asyncio.get_running_loop().getaddrinfo(name, None, type=socket.SOCK_STREAM)
    hosts = (f"{to[0]}%{to[3]}" if len(to) == 4 and to[3] else str(to[0]) for *_, to in found)
    return list(dict.fromkeys(hosts))


def in_order(addresses: Sequence[str], bad: Sequence[str]) -> list[str]:
    """The families take turns (RFC 8305 §4). Those that are `bad` come last, in that order."""
    families: dict[bool, list[str]] = {}
    for address in addresses:
        if address not in bad:
            families.setdefault(":" in address, []).append(address)
    in_turns = filter(None, chain.from_iterable(zip_longest(*families.values())))
    return [*in_turns, *(address for address in bad if address in addresses)]


def stagger(seconds: float, addresses: int) -> float:
    """Shorter than usual if the last address would otherwise get no turn in `seconds`."""
    return max(MIN_STAGGER_SECONDS, min(STAGGER_SECONDS, seconds / addresses))


def most_telling(errors: Sequence[OSError]) -> OSError:
    """A family that this machine has no route for must not hide what is wrong with the server."""
    kinds = (ssl.SSLError, TimeoutError, ConnectionError)
    return max(errors, key=lambda error: (is_shortage(error), *(isinstance(error, kind) for kind in kinds)))


class Addresses:
    """Finds an address that works, and remembers those that failed or kept a connection waiting."""

    def __init__(self) -> None:
        self._bad: TTLCache[str, None] = TTLCache(MAX_REMEMBERED, BAD_SECONDS)

    async def race(self, addresses: Sequence[str], open_to: Open, deadline: float) -> asyncio.Transport:
        """The first transport that is ready by the loop's `deadline`. All others are closed. Raises OSError."""
        now = asyncio.get_running_loop().time
        waiting, pause = in_order(addresses, list(self._bad)), stagger(deadline - now(), len(addresses))
        running: dict[asyncio.Task[asyncio.Transport], str] = {}
        errors: list[OSError] = []
        try:
            while (waiting or running) and (left := deadline - now()) > 0:
                if waiting:
                    latest = waiting.pop(0)
                    running[asyncio.create_task(open_to(latest))] = latest
                done, _ = await asyncio.wait(
                    running,
                    timeout=min(pause, left) if waiting else left,
                    return_when=asyncio.FIRST_COMPLETED,
                )
                if not done:
                    self._bad.update(dict.fromkeys(running.values()))
                for task in done:
                    address = running.pop(task)
                    try:
                        transport = task.result()
                    except OSError as error:
                        errors.append(error)
                        if not is_shortage(error):
                            self._bad[address] = None
                    else:
                        self._bad.pop(address, None)
                        return transport
            raise most_telling([*errors, TimeoutError()] if waiting or running else errors)
        finally:
            for task in running:
                task.cancel()
                task.add_done_callback(_close_loser)


def _close_loser(task: asyncio.Task[asyncio.Transport]) -> None:
    """It may have finished in the same turn of the loop as the race."""
    if not task.cancelled() and task.exception() is None:
        task.result().abort()
