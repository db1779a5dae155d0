"""How often each object is asked for, within a fixed amount of memory."""

from bisect import bisect_left
from collections import defaultdict
from typing import Final

MAX_OBJECTS = 10_000
MAX_KEY_BYTES: Final = 1024

# Requests, bytes and the site's name.
Count = tuple[int, int, str]


class Period:
    """The demand since it was last taken."""

    def __init__(self) -> None:
        # By cache key. Each is a lower bound, since an object may have been dropped and come back.
        self.objects: dict[bytes, Count] = {}
        # By site: the requests and bytes that are not in `objects`.
        self.rest: defaultdict[str, list[int]] = defaultdict(lambda: [0, 0])


class _Counter:
    def __init__(self, site: str, requests: int, size: int) -> None:
        self.site = site
        self.requests = requests
        self.size = size


class Demand:
    """Counts requests by object. A full table drops its less wanted half, so a scan cannot keep popular ones out."""

    def __init__(self, limit: int = MAX_OBJECTS) -> None:
        self._limit = limit
        self._counters: dict[bytes, _Counter] = {}
        self._period = Period()

    def add(self, site: str, key: bytes, requests: int, size: int) -> None:
        if (known := self._counters.get(key)) is not None:
            known.requests += requests
            known.size += size
        elif len(key) > MAX_KEY_BYTES:
            self._add_to_rest(site, requests, size)
        else:
            if len(self._counters) >= self._limit:
                self._drop_colder_half()
            self._counters[key] = _Counter(site, requests, size)

    def _drop_colder_half(self) -> None:
        counts = sorted([counter.requests for counter in self._counters.values()])
        half = (len(counts) + 1) // 2
        highest = counts[half - 1]
        ties = half - bisect_left(counts, highest)
        kept = {}
        for key, counter in self._counters.items():
            if counter.requests > highest or (counter.requests == highest and not ties):
                kept[key] = counter
            else:
                ties -= int(counter.requests == highest)
                self._add_to_rest(counter.site, counter.requests, counter.size)
        self._counters = kept

    def _add_to_rest(self, site: str, requests: int, size: int) -> None:
        rest = self._period.rest[site]
        rest[0] += requests
        rest[1] += size

    def take(self) -> Period:
        period, self._period = self._period, Period()
        period.objects = {key: (each.requests, each.size, each.site) for key, each in self._counters.items()}
        self._counters = {}
        return period
