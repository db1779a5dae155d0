"""A connection to Dask's scheduler, whose failures are explained in a line."""

import asyncio
import contextlib
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from threading import Event
from typing import Any

from distributed import Client, KilledWorker

from controller.engine import ClusterError
from controller.jobs.gate import PROTOCOL, Gate

ANSWER_SECONDS = 10.0
WORKERLESS_SECONDS = 30.0
_CHECK_SECONDS = 1.0
_SILENT = "its scheduler does not answer"

# It repeats, with tracebacks, what is raised here as one line.
logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
# It guards against data that every task repeats. A graph here holds only what is each task's own.
warnings.filterwarnings("ignore", "Sending large graph")


class Connection:
    """Talks to Dask's scheduler and its queue, and turns their failures into `ClusterError`.

    Every call has a time limit, since a scheduler can fall silent as well as die.
    """

    def __init__(self, address: str, seconds: float = ANSWER_SECONDS, stopped: Event | None = None) -> None:
        self._address, self._seconds, self._stopped = address, seconds, stopped or Event()
        with self.explaining():
            self.client: Any = Client(address, timeout=seconds, set_as_default=False)
        try:
            self._install_gate()
        except BaseException:
            self.close()
            raise

    def _install_gate(self) -> None:
        try:
            self._begin(self.client.register_plugin, Gate()).result(self._seconds)
        except (OSError, CancelledError) as error:
            raise self.failure(_SILENT) from error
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
            raise self.failure(_SILENT) from error

    def ask(self, call: str, **arguments: object) -> Any:
        with self.explaining():
            if self.client.status != "running":
                raise ConnectionError
            remote = getattr(self.client.scheduler, f"edgeward_{call}")
            return self.client.sync(remote, callback_timeout=self._seconds, **arguments)

    def patiently(self, method: Callable[..., Any], *arguments: object) -> Any:
        """Calls a method of the client, and waits for as long as the scheduler answers and has workers."""
        with self.explaining():
            call, had_workers = self._begin(method, *arguments), time.monotonic()
            try:
                while wait([call], _CHECK_SECONDS).not_done:
                    if self._stopped.is_set():
                        raise self.failure("the job was stopped")
                    if self.ask("queue")["slots"]:
                        had_workers = time.monotonic()
                    elif time.monotonic() - had_workers > WORKERLESS_SECONDS:
                        raise self.failure(f"it has had no workers for {WORKERLESS_SECONDS:.0f} s")
                return call.result()
            finally:
                call.cancel()

    def _begin(self, method: Callable[..., Any], *arguments: object) -> Future[Any]:
        async def on_its_loop() -> Any:
            # There, the client's methods are coroutines.
            return await method(*arguments)

        return asyncio.run_coroutine_threadsafe(on_its_loop(), self.client.loop.asyncio_loop)

    def close(self) -> None:
        with contextlib.suppress(OSError, CancelledError):
            self.client.close(timeout=1)
