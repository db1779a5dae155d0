"""The engine that runs tasks on a Dask cluster."""

import contextlib
import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import count
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef
from distributed import Client, Future, KilledWorker

from controller.engine import ClusterError, Result
from controller.jobs.gate import MAX_JOBS, NOWHERE, PROTOCOL, Gate, input_prefix, task_key
from controller.jobs.inputs import Piece, run_with_input, send_input

ANSWER_SECONDS = 10.0
WORKERLESS_SECONDS = 30.0
_CHECK_SECONDS = 1.0

# It repeats, with tracebacks, what is raised here as one line.
logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
# It guards against data that every task repeats. A graph here holds only what is each task's own.
warnings.filterwarnings("ignore", "Sending large graph")


class Connection:
    """Every call has a time limit, since a scheduler can fall silent as well as die."""

    def __init__(self, address: str, seconds: float = ANSWER_SECONDS) -> None:
        self._address, self._seconds = address, seconds
        with self.explaining():
            self.client: Any = Client(address, timeout=seconds, set_as_default=False)
        try:
            self._install_gate()
        except BaseException:
            self.close()
            raise

    def _install_gate(self) -> None:
        try:
            self.client.register_plugin(Gate())
        except Exception as error:
            raise self.failure(
                f"its scheduler needs the same Edgeward and Python as this ({error})"
            ) from error
        if (protocol := self.ask("queue")["protocol"]) != PROTOCOL:
            raise self.failure(f"its queue has protocol {protocol}, not {PROTOCOL}; restart its scheduler")

    def failure(self, reason: str) -> ClusterError:
        return ClusterError(f"cannot use the Dask cluster at {self._address}: {reason}")

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise self.failure("one task ended several workers; they may lack memory") from error
        except ImportError as error:
            raise self.failure(f"its workers need the same Edgeward as this ({error})") from error
        except (OSError, CancelledError) as error:
            raise self.failure("its scheduler does not answer") from error

    def ask(self, call: str, **arguments: object) -> Any:
        with self.explaining():
            if self.client.status != "running":
                raise ConnectionError
            remote = getattr(self.client.scheduler, f"edgeward_{call}")
            return self.client.sync(remote, callback_timeout=self._seconds, **arguments)

    def close(self) -> None:
        with contextlib.suppress(OSError, CancelledError):
            self.client.close(timeout=1)


class Cluster:
    """Runs one job at a time."""

    def __init__(self, address: str, weight: float = 1.0, answer_seconds: float = ANSWER_SECONDS) -> None:
        self._address, self._weight, self._answer_seconds = address, weight, answer_seconds
        self._numbers = count()
        self._shared: object = None
        self._pieces: list[str] = []
        self._stopped = False

    @contextlib.contextmanager
    def job(self, title: str, kind: str, units: float) -> Iterator[None]:
        with contextlib.closing(Connection(self._address, self._answer_seconds)) as link:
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
        self._stopped = True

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
            with contextlib.suppress(OSError):
                self._link.client.unregister_worker_plugin(self._pieces.pop())
        with self._link.explaining():
            send_input(shared, self._send)
        self._shared = shared

    def _send(self, piece: Piece) -> None:
        client = self._link.client
        self._pieces.append(name := f"{input_prefix(client.id)}{next(self._numbers)}")
        try:
            client.register_plugin(piece, name)
        except OSError:
            # It was a worker that died, if the scheduler still answers.
            self._link.ask("queue")
            client.register_plugin(piece, name)

    def _compute(self, tasks: list[Task], wanted: list[Task]) -> list[Any]:
        if not wanted:
            return []
        client, graph = self._link.client, {task.key: task for task in tasks}
        self._link.ask("queue")
        with self._link.explaining():
            futures = client.get(graph, [task.key for task in wanted], workers=[NOWHERE], sync=False)
            for future in futures:
                if not future.done():
                    self._wait(future)
                if future.status == "error":
                    future.result()
            return list(client.gather(futures))

    def _wait(self, future: "Future[Any]") -> None:
        had_workers = time.monotonic()
        while not self._stopped:
            with contextlib.suppress(TimeoutError):
                future.exception(_CHECK_SECONDS)
                return
            if self._link.ask("queue")["slots"]:
                had_workers = time.monotonic()
            elif time.monotonic() - had_workers > WORKERLESS_SECONDS:
                raise self._link.failure(f"it has had no workers for {WORKERLESS_SECONDS:.0f} s")
        raise self._link.failure("the job was stopped")
