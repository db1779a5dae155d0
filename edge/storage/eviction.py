"""Which item goes next. Policies know nothing of HTTP, so that simulations can run them too."""

import heapq
from collections import OrderedDict
from collections.abc import Callable, Hashable
from itertools import count
from typing import Generic, Protocol, TypeVar

T = TypeVar("T", bound=Hashable)


class Eviction(Protocol[T]):
    """An order in which to give items up."""

    touch: Callable[[T], None]

    def add(self, item: T, size: int) -> None: ...
    def remove(self, item: T) -> None: ...
    def victim(self) -> T | None:
        """The item that should go next. The caller removes it."""


class Lru(Generic[T]):
    """The least recently used item goes."""

    def __init__(self) -> None:
        self._order: OrderedDict[T, None] = OrderedDict()
        # Bound directly, so that a hit runs no Python code here.
        self.touch: Callable[[T], None] = self._order.move_to_end

    def add(self, item: T, size: int) -> None:
        self._order[item] = None

    def remove(self, item: T) -> None:
        del self._order[item]

    def victim(self) -> T | None:
        return next(iter(self._order), None)


class _Score:
    __slots__ = ("place", "priority", "size", "uses")

    def __init__(self, size: int, priority: float, place: int) -> None:
        self.size = size
        self.uses = 1
        self.priority = priority
        self.place = place


class Gdsf(Generic[T]):
    """Greedy-Dual-Size-Frequency: the lowest `clock + uses / size` goes, and the clock rises to it.

    A use only raises a priority, so the heap is mended when an item reaches its top, not on each hit.
    """

    def __init__(self) -> None:
        self._clock = 0.0
        self._scores: dict[T, _Score] = {}
        # By number, so that the heap does not keep removed items alive.
        self._items: dict[int, T] = {}
        self._heap: list[tuple[float, int]] = []
        self._places = count()
        self.touch: Callable[[T], None] = self._touch

    def add(self, item: T, size: int) -> None:
        size = max(size, 1)
        score = self._scores[item] = _Score(size, self._clock + 1 / size, next(self._places))
        self._items[score.place] = item
        heapq.heappush(self._heap, (score.priority, score.place))

    def _touch(self, item: T) -> None:
        score = self._scores[item]
        score.uses += 1
        score.priority = self._clock + score.uses / score.size

    def remove(self, item: T) -> None:
        del self._items[self._scores.pop(item).place]
        if len(self._heap) > 2 * len(self._scores) + 64:
            self._heap = sorted((score.priority, score.place) for score in self._scores.values())

    def victim(self) -> T | None:
        while self._heap:
            queued, place = self._heap[0]
            if (item := self._items.get(place)) is None:
                heapq.heappop(self._heap)
            elif (priority := self._scores[item].priority) > queued:
                heapq.heapreplace(self._heap, (priority, place))
            else:
                self._clock = priority
                return item
        return None


def eviction_policy(name: str) -> Eviction[T]:
    return Gdsf() if name == "gdsf" else Lru()
