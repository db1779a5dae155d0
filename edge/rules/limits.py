"""How often each client may ask, by the generic cell rate algorithm (ITU-T I.371).

A client's whole state is one time: when it will have its full burst again.
"""

import mmap
from typing import Final

from backbone.config.rules import Limit

SLOTS: Final = 2**18
_WAYS: Final = 4


def new_table() -> mmap.mmap:
    """Processes that are forked afterwards share it. It takes memory only as it fills."""
    return mmap.mmap(-1, SLOTS * 16)


class Rate:
    """One rule's limit. `name` tells it from others, and keeps its clients' counts over a reload."""

    def __init__(self, limit: Limit, name: str) -> None:
        self.text = str(limit.rate)
        self.interval: float = limit.rate.seconds / limit.rate.requests
        self.tolerance: float = ((limit.burst or limit.rate.requests) - 0.999) * self.interval
        self.dry_run: bool = limit.dry_run
        self.salt = hash(name) & (2**60 - 1)


class Limiter:
    """Counts in a table of fixed size, without a lock: two workers at the very same moment may let both through."""

    def __init__(self, table: mmap.mmap) -> None:
        self._owners = memoryview(table)[: SLOTS * 8].cast("q")
        self._times = memoryview(table)[SLOTS * 8 :].cast("d")

    def seconds_to_wait(self, rate: Rate, subscriber: int, now: float) -> float:
        """0 if the request may pass, and then it is counted."""
        owner = (subscriber ^ rate.salt) | 1
        first = (owner >> 1) % (SLOTS // _WAYS) * _WAYS
        slot = self._slot_of(owner, first, now)
        due: float = self._times[slot]
        if due - now > rate.tolerance:
            return due - now - rate.tolerance
        self._times[slot] = (due if due > now else now) + rate.interval
        return 0.0

    def _slot_of(self, owner: int, first: int, now: float) -> int:
        for slot in range(first, first + _WAYS):
            found: int = self._owners[slot]
            if found == owner:
                return slot
        # Whoever is nearest to a full burst loses least by being forgotten, so a crowd frees no offender.
        slot = min(range(first, first + _WAYS), key=self._times.__getitem__)
        self._owners[slot], self._times[slot] = owner, now
        return slot
