"""A bounded sample of requests, whose weights add up to all of them."""

import random
from typing import NamedTuple

from edge.http.messages import Fields

SAMPLES_WANTED = 300
NEVER = 2**62


class Sample(NamedTuple):
    """One request, which stands for `weight` of them."""

    remote: str
    fields: Fields
    key: bytes
    size: int
    weight: int


class Sampler:
    """Picks the requests that load reports are made of.

    The caller counts `skip` down, and calls `add` when it reaches zero. It rests until the first `take`.
    """

    def __init__(self) -> None:
        self.skip = NEVER
        self._stride = 1
        self._samples: list[Sample] = []

    def add(self, remote: str, fields: Fields, key: bytes, size: int) -> None:
        self._samples.append(Sample(remote, fields, key, size, self._stride))
        if len(self._samples) % SAMPLES_WANTED == 0 and len(self._samples) > SAMPLES_WANTED:
            self._stride *= 4
        # At random, so that it cannot fall into step with clients that take turns.
        self.skip = random.randrange(1, 2 * self._stride)

    def take(self) -> list[Sample]:
        samples, self._samples = self._samples, []
        self._stride = max(1, sum(sample.weight for sample in samples) // SAMPLES_WANTED)
        self.skip = min(self.skip, self._stride)
        return samples
