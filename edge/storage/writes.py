"""The PUTs, POSTs and DELETEs that this process has heard of lately.

A request to a peer or another worker names those for its URL. Whoever has not heard of one drops the URL before
it answers, so a copy from before a write cannot come back from someone who hears of it later.
"""

import math
from collections import OrderedDict

from edge.caching.invalidation import Write

MAX_REMEMBERED = 20_000
# So long a peer may have been away, and come back with its disk.
REMEMBERED_SECONDS = 86400
# Writes this close together may be heard of in either order, so the last does not stand for the others.
CONCURRENT_SECONDS = 10
MAX_CONCURRENT = 4


class Writes:
    """Which writes have been applied here.

    Keys are held as hashes, which bounds the memory. A collision costs one fetch.
    """

    def __init__(self) -> None:
        self._heard: OrderedDict[int, None] = OrderedDict()
        self._latest: OrderedDict[int, tuple[tuple[bytes, float], ...]] = OrderedDict()

    def hear(self, write: Write, now: float) -> bool:
        """False if it is no news."""
        if hash(write) in self._heard:
            return False
        recent = [
            each for each in self._latest.pop(hash(write.key), ()) if now - each[1] < CONCURRENT_SECONDS
        ]
        self._heard[hash(write)] = None
        if len(recent) >= MAX_CONCURRENT:
            recent, write = [], Write.new(write.key)  # Nobody has heard of this one, so it stands for all.
            self._heard[hash(write)] = None
        self._latest[hash(write.key)] = (*recent, (write.id, now))
        while len(self._heard) > MAX_REMEMBERED:
            self._heard.popitem(last=False)
        if len(self._latest) > MAX_REMEMBERED:
            self._latest.popitem(last=False)
        return True

    def heard_at(self, key: bytes) -> float:
        latest = self._latest.get(hash(key))
        return latest[-1][1] if latest else -math.inf

    def ids(self, key: bytes, now: float) -> list[bytes]:
        return [id_ for id_, at in self._latest.get(hash(key), ()) if now - at < REMEMBERED_SECONDS]
