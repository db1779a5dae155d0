"""A real `dask scheduler` and its workers on loopback."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from distributed import Client

from benchmarks.processes import free_port

_ROOT = Path(__file__).parent.parent
# Without a dashboard, each still serves HTTP, by default on every interface.
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@dataclass
class DaskCluster:
    port: int
    processes: list[subprocess.Popen[bytes]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return f"tcp://127.0.0.1:{self.port}"

    def _start(self, *arguments: str) -> None:
        environment = os.environ | {"PYTHONPATH": str(_ROOT), "OMP_NUM_THREADS": "1"}
        environment["DASK_LOGGING__DISTRIBUTED"] = "critical"
        command = [sys.executable, "-m", "dask", *arguments, *_LOOPBACK]
        self.processes.append(subprocess.Popen(command, env=environment))

    def start_scheduler(self) -> None:
        self._start("scheduler", "--port", str(self.port))

    def start_worker(self) -> None:
        self._start("worker", self.address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0")

    def wait_for_workers(self, count: int) -> None:
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=30)

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


@contextlib.contextmanager
def dask_cluster(workers: int, port: int | None = None) -> Iterator[DaskCluster]:
    """Its first process is the scheduler."""
    cluster = DaskCluster(port or free_port())
    try:
        cluster.start_scheduler()
        for _ in range(workers):
            cluster.start_worker()
        cluster.wait_for_workers(workers)
        yield cluster
    finally:
        cluster.stop()
