"""Where heavy work runs."""

from controller.engine import Engine, InProcess


def engine_for(scheduler: str | None, weight: float = 1.0) -> Engine:
    if scheduler is None:
        return InProcess()
    from controller.jobs.cluster import Cluster  # Dask takes a second to load.

    return Cluster(scheduler, weight)
