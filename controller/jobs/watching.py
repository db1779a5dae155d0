"""Looks at the queue, for operators."""

from typing import TYPE_CHECKING, Any

from backbone.operating.job_reports import JobReport
from controller.engine import ClusterError

if TYPE_CHECKING:
    from controller.jobs.connection import Connection

_ANSWER_SECONDS = 2.0


def local_job(name: str, age: float) -> dict[str, Any]:
    """The controller's own job, in the form of a cluster's."""
    return {
        "name": name,
        "weight": 1.0,
        "running": 1,
        "ready": 0,
        "age": age,
        "served": age,
        "estimate": None,
    }


class Watcher:
    """Asks the scheduler for reports of its queue, and connects again after a failure."""

    def __init__(self, scheduler: str) -> None:
        self._scheduler = scheduler
        self._connection: Connection | None = None

    def look(self) -> JobReport:
        """It blocks."""
        from controller.jobs.connection import Connection  # Dask takes a second to load.

        try:
            self._connection = self._connection or Connection(self._scheduler, _ANSWER_SECONDS)
            queue = self._connection.ask("queue")
        except ClusterError as error:
            self.close()
            return JobReport(self._scheduler, error=str(error))
        return JobReport(self._scheduler, queue["slots"], list(queue["jobs"]))

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
