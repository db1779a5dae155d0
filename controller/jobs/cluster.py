"""The engine that runs tasks on a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from threading import Event
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef

from controller.engine import ClusterError, Result
from controller.jobs.connection import ANSWER_SECONDS, Connection
from controller.jobs.gate import MAX_JOBS, NOWHERE, input_prefix, task_key
from controller.jobs.inputs import Piece, run_with_input, send_input


class Cluster:
    """The engine that sends tasks to a Dask cluster's workers. Runs one job at a time."""

    def __init__(self, address: str, weight: float = 1.0, answer_seconds: float = ANSWER_SECONDS) -> None:
        self._address, self._weight, self._answer_seconds = address, weight, answer_seconds
        self._numbers = count()
        self._shared: object = None
        self._pieces: list[str] = []
        self._stopped = Event()

    @contextlib.contextmanager
    def job(self, title: str, kind: str, units: float) -> Iterator[None]:
        with contextlib.closing(Connection(self._address, self._answer_seconds, self._stopped)) as link:
            self._link, client = link, link.client.id
            if not link.ask("begin", client=client, title=title, kind=kind, units=units, weight=self._weight):
                raise link.failure(f"it has {MAX_JOBS} jobs already")
            try:
                yield
            finally:
                self._shared, self._pieces = None, []
            # The work is done, whether or not the cluster hears of it.
            with contextlib.suppress(ClusterError):
                link.ask("succeed", client=client)

    def stop(self) -> None:
        self._stopped.set()

    def map(self, task: Callable[[Any, Any], Result], shared: Any, items: Sequence[Any]) -> list[Result]:
        self._share(shared)
        tasks = [self._task(task, DataNode(None, item)) for item in items]
        return self._compute(tasks, tasks)

    def map_reduce(
        self,
        task: Callable[[Any, Any], Any],
        combine: Callable[[Any, list[Any]], Result],
        shared: Any,
        groups: Sequence[Sequence[Any]],
    ) -> list[Result]:
        self._share(shared)
        tasks, last = [], []
        # A group's reduction is numbered before the next group's maps, so few partial results exist at once.
        for group in groups:
            parts = [self._task(task, DataNode(None, item)) for item in group]
            last.append(self._task(combine, List(*(TaskRef(part.key) for part in parts))))
            tasks += [*parts, last[-1]]
        return self._compute(tasks, last)

    def _task(self, function: Callable[[Any, Any], Any], argument: object) -> Task:
        key = task_key(function.__name__, self._link.client.id, next(self._numbers))
        return Task(key, run_with_input, function, tuple(self._pieces), argument)

    def _share(self, shared: object) -> None:
        if self._pieces and self._shared is shared:
            return
        # The scheduler notes a change before it tells the workers, so only one that died on the way misses it.
        while self._pieces:
            with contextlib.suppress(ClusterError):
                self._link.patiently(self._link.client.unregister_worker_plugin, self._pieces.pop())
            self._link.ask("queue")
        send_input(shared, self._send)
        self._shared = shared

    def _send(self, piece: Piece) -> None:
        client = self._link.client
        self._pieces.append(name := f"{input_prefix(client.id)}{next(self._numbers)}")
        try:
            self._link.patiently(client.register_plugin, piece, name)
        except ClusterError:
            # It was a worker that died, if the scheduler still answers.
            self._link.ask("queue")
            self._link.patiently(client.register_plugin, piece, name)

    def _compute(self, tasks: list[Task], wanted: list[Task]) -> list[Any]:
        if not wanted:
            return []
        # This raises if the connection is lost, where Dask's own error would say little.
        self._link.ask("queue")
        client, graph = self._link.client, {task.key: task for task in tasks}
        futures = client.get(graph, [task.key for task in wanted], workers=[NOWHERE], sync=False)
        return list(self._link.patiently(client.gather, futures))
