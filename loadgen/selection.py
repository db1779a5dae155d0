"""A client tries a few servers at once, and stays with the first that serves it well.

These are GoWithTheWinner and MaxBitRate, from the paper "Go-With-The-Winner: Client-Side Server Selection for
Content Delivery". A caller asks every one of `candidates`, and reports what each gave.
"""

from collections.abc import Hashable, Sequence
from random import Random
from typing import Generic, TypeVar

Server = TypeVar("Server", bound=Hashable)


class Selection(Generic[Server]):
    """Keeps the servers that one client is trying, until one of them wins."""

    def __init__(self, servers: Sequence[Server], spread: int, chance: Random) -> None:
        if not servers or spread < 1:
            raise ValueError("it takes at least one server, and a spread of 1 or more")
        self._servers, self._spread, self._chance = servers, spread, chance
        self.candidates = chance.sample(servers, min(spread, len(servers)))
        self.winner: Server | None = None

    def _decide(self, server: Server) -> None:
        if self.winner is None and server in self.candidates:
            self.winner, self.candidates = server, [server]

    def fail(self, server: Server) -> None:
        """The server gives way to others, unless it is the only one. A winner's failure starts the trial again."""
        if server in self.candidates and len(self._servers) > 1:
            kept = [each for each in self.candidates if each != server]
            others = [each for each in self._servers if each not in self.candidates]
            self.candidates = kept + self._chance.sample(others, min(self._spread - len(kept), len(others)))
            self.winner = None


class GoWithTheWinner(Selection[Server]):
    """For web objects: the winner is the first to give `window` hits in a row."""

    def __init__(self, servers: Sequence[Server], spread: int, window: int, chance: Random) -> None:
        super().__init__(servers, spread, chance)
        self._window = window
        self._runs: dict[Server, int] = {}

    def observe(self, server: Server, hit: bool) -> None:
        run = self._runs[server] = self._runs.get(server, 0) + 1 if hit else 0
        if run >= self._window:
            self._decide(server)

    def fail(self, server: Server) -> None:
        self._runs.pop(server, None)
        super().fail(server)


class MaxBitRate(Selection[Server]):
    """For video: the winner is the first to deliver at the stream's rate."""

    def __init__(self, servers: Sequence[Server], spread: int, required: float, chance: Random) -> None:
        super().__init__(servers, spread, chance)
        self._required = required

    def observe(self, server: Server, rate: float) -> None:
        if rate >= self._required:
            self._decide(server)
