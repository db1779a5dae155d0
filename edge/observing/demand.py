"""How often each object is asked for, within a fixed amount of memory."""

from collections import defaultdict
from dataclasses import dataclass, field

MAX_OBJECTS = 10_000
MAX_KEY_BYTES = 1024

# Requests, bytes and the site's name. A tuple of these costs the garbage collector nothing.
Count = tuple[int, int, str]


@dataclass
class Period:
    # By cache key. Each is a lower bound, since an object may have been dropped and come back.
    objects: dict[bytes, Count] = field(default_factory=dict)
    # By site: the requests and bytes that are not in `objects`.
    rest: defaultdict[str, list[int]] = field(default_factory=lambda: defaultdict(lambda: [0, 0]))


class Demand:
    """A full table drops its less wanted half, so a scan cannot keep popular objects out."""

    def __init__(self, limit: int = MAX_OBJECTS) -> None:
        self._limit = limit
        self._period = Period()

    def add(self, site: str, key: bytes, requests: int, size: int) -> None:
        objects = self._period.objects
        if (known := objects.get(key)) is not None:
            objects[key] = (known[0] + requests, known[1] + size, site)
        elif len(key) > MAX_KEY_BYTES:
            self._add_to_rest(requests, size, site)
        else:
            if len(objects) >= self._limit:
                for colder in sorted(objects, key=lambda each: objects[each][0])[: (self._limit + 1) // 2]:
                    self._add_to_rest(*objects.pop(colder))
            objects[key] = (requests, size, site)

    def _add_to_rest(self, requests: int, size: int, site: str) -> None:
        rest = self._period.rest[site]
        rest[0] += requests
        rest[1] += size

    def take(self) -> Period:
        period, self._period = self._period, Period()
        return period
