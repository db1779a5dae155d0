"""Events as arrays, and the means to collect them."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
EXAMPLES = 5


@dataclass
class Skipped:
    """Counts the lines of a source that gave no event, with examples of the unreadable ones."""

    unreadable: int = 0
    # Line numbers, and why.
    examples: list[tuple[int, str]] = field(default_factory=list)
    # Requests that are not a GET which got content.
    other: int = 0

    def note(self, line: int, why: str) -> None:
        self.unreadable += 1
        if len(self.examples) < EXAMPLES:
            self.examples.append((line, why))


@dataclass(frozen=True)
class History:
    """Which user had which item when, as arrays with one place for each event.

    In order of time. Within one moment, a log's events keep their order and a table's go by item.
    """

    users: Ints
    items: Ints
    times: NDArray[np.float64]
    # The bytes sent, where the source says; else 0.
    sizes: Ints
    user_names: list[str]
    item_names: list[str]
    skipped: Skipped = field(default_factory=Skipped)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.user_names), len(self.item_names)

    def item_sizes(self, unknown: int) -> Ints:
        """The most that was sent of each item."""
        largest = np.zeros(len(self.item_names), dtype=np.int64)
        np.maximum.at(largest, self.items, self.sizes)
        return largest if largest.any() else largest + unknown


def _in_natural_order(numbers: Iterable[int], by_name: dict[str, int]) -> tuple[Ints, list[str]]:
    """So that the order of a file's rows changes nothing."""
    names = sorted(by_name, key=lambda name: (0, len(name), name) if name.isdigit() else (1, 0, name))
    renumbered = np.empty(len(names), dtype=np.int64)
    renumbered[[by_name[name] for name in names]] = np.arange(len(names))
    return renumbered[np.asarray(numbers, dtype=np.int64)], names


class Collector:
    """Gathers events one at a time, and makes a `History` of them."""

    def __init__(self) -> None:
        self._user_numbers: dict[str, int] = {}
        self._item_numbers: dict[str, int] = {}
        self._users, self._items, self._sizes, self._times = array("i"), array("i"), array("q"), array("d")
        self.skipped = Skipped()

    def __len__(self) -> int:
        return len(self._users)

    def add(self, user: str, item: str, time: float, size: int = 0) -> None:
        self._users.append(self._user_numbers.setdefault(user, len(self._user_numbers)))
        self._items.append(self._item_numbers.setdefault(item, len(self._item_numbers)))
        self._times.append(time)
        self._sizes.append(size)

    def history(self, in_order: bool) -> History:
        """`in_order`: events of one moment came in the order in which they happened, as in a log."""
        users, user_names = _in_natural_order(self._users, self._user_numbers)
        items, item_names = _in_natural_order(self._items, self._item_numbers)
        order = np.lexsort((*(() if in_order else (users, items)), np.asarray(self._times)))
        times, sizes = np.asarray(self._times)[order], np.asarray(self._sizes)[order]
        return History(users[order], items[order], times, sizes, user_names, item_names, self.skipped)
