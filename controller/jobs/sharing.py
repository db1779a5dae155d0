"""Weighted processor sharing, run only on paper, to learn when each job would finish under it."""

import math
from dataclasses import dataclass, replace

_DONE = 1e-9


@dataclass
class Share:
    """The work that one job has left in the simulation, and its claim on the slots."""

    remaining: float
    weight: float
    # The most slots that it can use.
    width: float


def rates(shares: dict[str, Share], slots: float) -> dict[str, float]:
    """Slots go by weight, and what a narrow job cannot use goes to the others."""
    given, weights = {}, sum(share.weight for share in shares.values())
    for name, share in sorted(shares.items(), key=lambda pair: pair[1].width / pair[1].weight):
        given[name] = min(share.width, slots * share.weight / max(weights, share.weight))
        slots, weights = slots - given[name], weights - share.weight
    return given


class Sharing:
    """Simulates jobs that share the slots by weight, to find when each finishes."""

    def __init__(self, slots: float = 0, now: float = 0) -> None:
        self.slots, self.now = slots, now
        self.shares: dict[str, Share] = {}

    def advance(self, until: float) -> dict[str, float]:
        """The jobs that finish on the way, and when."""
        finished = {}
        while self.shares and self.slots and self.now < until:
            speeds = rates(self.shares, self.slots)
            step = min(until - self.now, *(self.shares[name].remaining / speeds[name] for name in speeds))
            self.now += max(step, 0)
            for name, speed in speeds.items():
                self.shares[name].remaining -= speed * max(step, 0)
                if self.shares[name].remaining <= _DONE:
                    del self.shares[name]
                    finished[name] = self.now
        self.now = max(self.now, until)
        return finished

    def finish_times(self) -> dict[str, float]:
        """If no other job arrives. With no slots, as if there were one."""
        future = Sharing(self.slots or 1, self.now)
        future.shares = {name: replace(share) for name, share in self.shares.items()}
        return future.advance(math.inf)
