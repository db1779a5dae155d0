"""What simulated users ask for. Given a seed, it is the same every time."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, count
from random import Random
from typing import NamedTuple

from backbone.urls import synthetic
from controller.histories.history import History

MAX_OBJECT_BYTES = 16 * 2**20
SEGMENT_SECONDS = 2.0
MEAN_SEGMENTS = 10
# From 40% to 70% of the run, a crowd brings four times the usual traffic, all for three new objects.
CROWD_SPAN, CROWD_FACTOR, CROWD_OBJECTS = (0.4, 0.7), 5, 3


class Fetch(NamedTuple):
    """One GET for a simulated user to send."""

    scheme: str
    # With its port, if that is not the scheme's.
    host: str
    target: str
    # For a synthetic object, what its body must be.
    size: int | None = None
    phase: int = 0


class Visit(NamedTuple):
    """The requests that one user makes in one go, step by step."""

    user: int
    # The requests of a step go out together, once the step before is done.
    steps: Sequence[Sequence[Fetch]]
    # For video: the seconds from the start of one step to the next.
    pace: float = 0.0


# Makes the request for a synthetic object, from its name and size.
Catalogue = Callable[[str, int], Fetch]


@dataclass(frozen=True)
class Workload:
    """Where a run's visits come from, and how their rate varies."""

    requests_a_visit: float
    # Takes the generator's chance, and the share of the run that has passed. None ends the run.
    next_visit: Callable[[Random, float], Visit | None]
    # By that share: how many times the usual rate.
    surge: Callable[[float], float] = lambda progress: 1.0


def synthetic_fetch(scheme: str, host: str, base: str, target: str) -> Fetch:
    return Fetch(scheme, host, base + target, synthetic.size_of(target), synthetic.phase_of(target))


def _zipf(items: int, alpha: float) -> Callable[[Random], int]:
    ranks, sums = range(items), list(accumulate((rank + 1) ** -alpha for rank in range(items)))
    return lambda chance: chance.choices(ranks, cum_weights=sums)[0]


def object_size(name: str) -> int:
    """Log-normal around 8 KiB, with one object in twenty from a Pareto tail."""
    chance = Random(zlib.crc32(name.encode()))
    size = chance.lognormvariate(9, 1.1) if chance.random() < 0.95 else 60_000 * chance.paretovariate(1.2)
    return min(MAX_OBJECT_BYTES, max(64, int(size)))


def visits_to(choices: Sequence[Sequence[Sequence[Fetch]]], users: int) -> Workload:
    """Each choice is one visit's steps, and all are as likely."""
    mean = sum(len(step) for steps in choices for step in steps) / len(choices)
    return Workload(mean, lambda chance, _: Visit(chance.randrange(users), chance.choice(choices)))


def zipf(catalogue: Catalogue, users: int, objects: int, alpha: float) -> Workload:
    pick, made = _zipf(objects, alpha), dict[int, Fetch]()

    def next_visit(chance: Random, progress: float) -> Visit:
        if (rank := pick(chance)) not in made:
            made[rank] = catalogue(f"object-{rank}", object_size(f"object-{rank}"))
        return Visit(chance.randrange(users), [[made[rank]]])

    return Workload(1, next_visit)


def flash_crowd(usual: Workload, catalogue: Catalogue, users: int, seed: int) -> Workload:
    news = [catalogue(f"news-{seed}-{number}", 50_000) for number in range(CROWD_OBJECTS)]

    def surge(progress: float) -> float:
        return CROWD_FACTOR if CROWD_SPAN[0] <= progress < CROWD_SPAN[1] else 1

    def next_visit(chance: Random, progress: float) -> Visit | None:
        if chance.random() * surge(progress) < 1:
            return usual.next_visit(chance, progress)
        return Visit(chance.randrange(users), [[chance.choice(news)]])

    return Workload(1, next_visit, surge)


def video(catalogue: Catalogue, users: int, titles: int, alpha: float, bit_rate: float) -> Workload:
    """A viewer watches from the start, a segment every two seconds, and may leave after each."""
    pick, size = _zipf(titles, alpha), int(bit_rate * SEGMENT_SECONDS / 8)

    def next_visit(chance: Random, progress: float) -> Visit:
        title, segments = pick(chance), next(n for n in count(1) if chance.random() < 1 / MEAN_SEGMENTS)
        steps = [[catalogue(f"film-{title}/{number}.ts", size)] for number in range(segments)]
        return Visit(chance.randrange(users), steps, SEGMENT_SECONDS)

    return Workload(MEAN_SEGMENTS, next_visit)


def replay(history: History, fetch_of: Callable[[int], Fetch], part: int, parts: int) -> Workload:
    """In the history's order. Each of `parts` processes takes its turn."""
    events: Iterator[tuple[int, int]] = zip(
        history.users[part::parts].tolist(), history.items[part::parts].tolist(), strict=True
    )
    return Workload(
        1, lambda chance, _: next((Visit(user, [[fetch_of(item)]]) for user, item in events), None)
    )
