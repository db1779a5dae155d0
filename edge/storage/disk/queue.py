"""Changes on their way to the disk. Reads look here too, so that they need not wait for them."""

from collections import deque
from itertools import islice
from typing import NamedTuple

from edge.storage.disk.records import Change, Drop
from edge.storage.entry import Item
from edge.storage.memory import Memory

CHANGE_OVERHEAD = 1000
MAX_BYTES = 32 * 2**20


class Queued(NamedTuple):
    """One change that waits for the disk."""

    key: bytes
    change: Change
    # What holds the change's body.
    item: Item | None

    @property
    def overhead(self) -> int:
        head = None if isinstance(self.change, Drop) else self.change.head
        return CHANGE_OVERHEAD + len(self.key) + (len(head.meta) if head else 0)

    @property
    def size(self) -> int:
        return self.overhead + (0 if isinstance(self.change, Drop) else len(self.change.body or b""))


class WriteQueue:
    """The changes that the disk has yet to take, in order.

    A change stays until it is committed, and what it stores counts toward the memory limit meanwhile.
    """

    def __init__(self, memory: Memory, slice_size: int) -> None:
        self._memory = memory
        self.limit = max(min(memory.capacity // 4, MAX_BYTES), 2 * slice_size)
        self.size = 0
        self._order: deque[Queued] = deque()
        self._by_key: dict[bytes, list[Queued]] = {}

    def __len__(self) -> int:
        return len(self._order)

    def of_key(self, key: bytes) -> list[Queued]:
        return list(self._by_key.get(key, ()))

    def add(self, queued: Queued) -> None:
        self._order.append(queued)
        self._by_key.setdefault(queued.key, []).append(queued)
        self.size += queued.size
        if queued.item is not None:
            self._memory.pin(queued.item)
            self._memory.reserve(queued.overhead)

    def first(self, count: int) -> list[Change]:
        return [queued.change for queued in islice(self._order, count)]

    def finish(self, count: int) -> None:
        for _ in range(count):
            queued = self._order.popleft()
            del self._by_key[queued.key][0]
            if not self._by_key[queued.key]:
                del self._by_key[queued.key]
            self.size -= queued.size
            if queued.item is not None:
                self._memory.unpin(queued.item)
                self._memory.reserve(-queued.overhead)
