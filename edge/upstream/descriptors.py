"""The process's file descriptors: how they are shared out, and what is said when they run short.

Clients are held to a number that leaves some for connections upstream. Neither kind of connection may take the
`spare` ones, so the edge can still accept a client to tell it 503, and can still use its disk.
"""

import errno
import logging
import os
import resource
import time

from cachetools import TTLCache

log = logging.getLogger(__name__)

MEND = "raise the limit (`ulimit -n`, or `LimitNOFILE` under systemd)"
MOST = 2**20
# The loop, the ports, Redis, the access log and the disk's index, which each reading thread opens.
_OWN = 64
_QUIET_SECONDS = 60.0
_LATELY_SECONDS = 1.0
_STDERR = 2

_said_lately: TTLCache[str, None] = TTLCache(16, _QUIET_SECONDS)
_short_until = 0.0


def limit() -> int:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return MOST if soft == resource.RLIM_INFINITY else soft


def spare(descriptors: int) -> int:
    return min(max(descriptors // 16, 16), 1024)


def room_for_clients(descriptors: int, origin_connections: int) -> int:
    """Upstream gets one for each client, up to what two full pools need: one to an origin and one to a peer."""
    shared = descriptors - spare(descriptors) - min(_OWN, descriptors // 4)
    return max(1, shared - min(2 * origin_connections, shared // 2))


def needed_for(clients: int, origin_connections: int) -> int:
    """A limit that has room for so many clients."""
    return clients + min(2 * origin_connections, clients) + _OWN + spare(MOST)


def is_shortage(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE)


def are_short() -> bool:
    """Whether only the spare ones are left."""
    global _short_until
    if short := _lowest_free_is_spare():
        _short_until = time.monotonic() + _LATELY_SECONDS
    return short


def were_short_lately() -> bool:
    """A single free one hides a shortage from `are_short`, until the next client takes it and is refused."""
    return are_short() or time.monotonic() < _short_until


def _lowest_free_is_spare() -> bool:
    """A new descriptor has the lowest free number, so none need be counted."""
    try:
        lowest_free = os.dup(_STDERR)
    except OSError as error:
        return is_shortage(error)
    os.close(lowest_free)
    descriptors = limit()
    return lowest_free >= descriptors - spare(descriptors)


def report(consequence: str) -> None:
    if consequence not in _said_lately:
        _said_lately[consequence] = None
        log.warning("out of file descriptors, with a limit of %d: %s; %s", limit(), consequence, MEND)
