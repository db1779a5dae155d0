"""Users who each stay with one content, and servers that cache a few contents each."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from random import Random

from edge.storage.eviction import Lru
from loadgen.selection import GoWithTheWinner, MaxBitRate

# A user's hit rate at a server is taken over its latest so many requests.
RATE_WINDOW = 20


@dataclass(frozen=True)
class Model:
    """The parameters of one simulation of users who choose among servers."""

    users: int = 1000
    contents: int = 1000
    users_a_server: int = 1
    # Users over the contents that all servers can hold. At 0.5 with one user a server, κ is 2.
    load: float = 0.5
    alpha: float = 0.65
    # A fraction is a mix of users with the whole spreads on either side.
    spread: float = 2
    window: int = 20
    # In units of time, in each of which a user makes one request on average.
    limit: int = 400

    @property
    def servers(self) -> range:
        return range(max(1, self.users // self.users_a_server))

    @property
    def capacity(self) -> int:
        return round(self.users_a_server / self.load)

    def spread_of(self, user: int) -> int:
        return int(self.spread) + (user < self.spread % 1 * self.users)


@dataclass
class Run:
    """What one simulation showed: when users settled on servers, and how well they were served."""

    # When the last user decided, if all did.
    converged_at: float | None = None
    # Whether every user then has a server that can hold all it is asked for.
    optimal: bool = False
    # By unit of time: the share of users that have not decided, and the worst user's best hit rate.
    undecided: list[float] = field(default_factory=list)
    minmax: list[float] = field(default_factory=list)
    # Each user's best hit rate at the end, lowest first.
    hit_rates: list[float] = field(default_factory=list)


class _Cache:
    def __init__(self, capacity: int) -> None:
        self._capacity, self._held, self._order = capacity, set[int](), Lru[int]()

    def ask(self, content: int) -> bool:
        if content in self._held:
            self._order.touch(content)
            return True
        if len(self._held) == self._capacity and (victim := self._order.victim()) is not None:
            self._held.remove(victim)
            self._order.remove(victim)
        self._held.add(content)
        self._order.add(content, 1)
        return False


def go_with_the_winner(model: Model, seed: int, to_the_limit: bool = False) -> Run:
    """With `to_the_limit` it goes on after all have decided, and keeps hit rates."""
    chance, everyone, run = Random(seed), range(model.users), Run()
    popularity = list(accumulate((rank + 1) ** -model.alpha for rank in range(model.contents)))
    contents = chance.choices(range(model.contents), cum_weights=popularity, k=model.users)
    users = [GoWithTheWinner(model.servers, model.spread_of(user), model.window, chance) for user in everyone]
    caches = [_Cache(model.capacity) for _ in model.servers]
    latest = [{server: deque[bool](maxlen=RATE_WINDOW) for server in user.candidates} for user in users]
    # With one choice there is nothing to decide.
    undecided = {number for number, user in enumerate(users) if len(user.candidates) > 1}
    if not undecided:
        run.converged_at = 0.0

    def best_rates() -> list[float]:
        return [
            max(sum(latest[n][s]) / (len(latest[n][s]) or 1) for s in users[n].candidates) for n in everyone
        ]

    # All users' Poisson arrivals together are one stream, each of whose requests is from anyone.
    now = 0.0
    while len(run.undecided) <= model.limit and (undecided or to_the_limit):
        run.undecided.append(len(undecided) / model.users)
        if to_the_limit:
            run.minmax.append(min(best_rates()))
        while (now := now + chance.expovariate(model.users)) < len(run.undecided):
            user = users[number := int(chance.random() * model.users)]
            for server in user.candidates:
                user.observe(server, hit := caches[server].ask(contents[number]))
                if to_the_limit:
                    latest[number][server].append(hit)
            if user.winner is not None and number in undecided:
                undecided.remove(number)
                run.converged_at = None if undecided else now
    run.undecided.append(len(undecided) / model.users)
    bookings = Counter(
        server for server, _ in {(user.candidates[0], c) for user, c in zip(users, contents, strict=True)}
    )
    run.optimal = not undecided and max(bookings.values()) <= model.capacity
    run.hit_rates = sorted(best_rates()) if to_the_limit else []
    return run


def max_bit_rate(model: Model, seed: int) -> Sequence[float]:
    """The share of users without a server that gives them the whole rate, step by step until nothing changes."""
    chance = Random(seed)
    users = [MaxBitRate(model.servers, model.spread_of(user), 1, chance) for user in range(model.users)]
    undecided = [1.0]
    while len(undecided) < 2 or 0 < undecided[-1] < undecided[-2]:
        streams = Counter(server for user in users for server in user.candidates)
        for user in users:
            for server in user.candidates:
                user.observe(server, min(1, model.capacity / streams[server]))
        undecided.append(sum(user.winner is None for user in users) / model.users)
    return undecided
