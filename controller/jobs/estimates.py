"""A job's size, from what earlier jobs of its kind took for each unit of their input."""

from cachetools import LRUCache

# A kind's first job is taken to be short. The queue soon corrects that, and it would not correct the opposite.
FIRST_SECONDS = 1.0
MAX_KINDS = 10_000
_LATEST_COUNTS = 0.5


class Estimates:
    """Predicts a job's seconds of work from earlier jobs of its kind."""

    def __init__(self) -> None:
        self._seconds_a_unit: LRUCache[str, float] = LRUCache(MAX_KINDS)

    def size(self, kind: str, units: float) -> float:
        rate = self._seconds_a_unit.get(kind)
        return FIRST_SECONDS if rate is None else rate * units

    def learn(self, kind: str, units: float, seconds: float) -> None:
        if units > 0 and seconds > 0:
            before = self._seconds_a_unit.get(kind, seconds / units)
            self._seconds_a_unit[kind] = before + _LATEST_COUNTS * (seconds / units - before)
