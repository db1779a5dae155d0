"""Heavy work is written as rounds of independent tasks, so that it runs alike in one process or on many."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Engine(Protocol):
    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        """`task` is a pure function of a module. `shared` is large, and the same object in many rounds."""


class InProcess:
    def map(self, task: Callable[[Any, Any], Result], shared: Any, items: Sequence[Any]) -> list[Result]:
        return [task(shared, item) for item in items]
