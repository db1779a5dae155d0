"""Heavy work is written as rounds of independent tasks, so that it runs alike in one process or on many."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from backbone.errors import EdgewardError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Part = TypeVar("Part")
Result = TypeVar("Result")


class ClusterError(EdgewardError):
    """The Dask cluster could not be used for a job."""


class Engine(Protocol):
    """Whatever runs a job's rounds of tasks: this process, or a cluster."""

    def job(self, title: str, kind: str, units: float) -> contextlib.AbstractContextManager[None]:
        """Encloses the rounds. Jobs of one `kind` take about the same time for each of their `units`."""

    def map(
        self, task: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        """`task` is a pure function of a module. `shared` is large, and the same object in many rounds."""

    def map_reduce(
        self,
        task: Callable[[Shared, Item], Part],
        combine: Callable[[Shared, list[Part]], Result],
        shared: Shared,
        groups: Sequence[Sequence[Item]],
    ) -> list[Result]:
        """One result a group. The parts never leave the workers."""

    def stop(self) -> None:
        """From another thread: nobody will read the results, so do not wait for a cluster."""


class InProcess:
    """The engine that runs tasks one after another in the caller's thread."""

    def job(self, title: str, kind: str, units: float) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def map(self, task: Callable[[Any, Any], Result], shared: Any, items: Sequence[Any]) -> list[Result]:
        return [task(shared, item) for item in items]

    def map_reduce(
        self,
        task: Callable[[Any, Any], Any],
        combine: Callable[[Any, list[Any]], Result],
        shared: Any,
        groups: Sequence[Sequence[Any]],
    ) -> list[Result]:
        return [combine(shared, self.map(task, shared, group)) for group in groups]

    def stop(self) -> None:
        """It waits for nothing."""
