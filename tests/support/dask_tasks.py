"""Tasks that Dask's workers import."""

import os
import signal
from pathlib import Path

from controller.jobs.cluster import Cluster
from tests.support import wait_for


def gated(folder, name):
    """Notes that it began, and ends once the test allows it."""
    with (Path(folder) / "began").open("a") as file:
        print(name, file=file)
    wait_for(lambda: (Path(folder) / name).exists() or (Path(folder) / "all").exists())
    return name


def joined(shared, parts):
    return "+".join(parts)


class Counted:
    """Notes each process that receives it."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        self.path = state["path"]
        with self.path.open("a") as file:
            print(os.getpid(), file=file)


def where(shared, item):
    return os.getpid()


def failing(shared, item):
    raise ZeroDivisionError(item)


class Killing(Cluster):
    """The first worker to start a reduction dies, with the partial results that it holds."""

    def __init__(self, address, marker):
        super().__init__(address)
        self.marker = marker

    def map_reduce(self, task, combine, shared, groups):
        marker = self.marker

        def fatal(shared, parts):
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return combine(shared, parts)
            return os.kill(os.getpid(), signal.SIGKILL)

        return super().map_reduce(task, fatal, shared, groups)
