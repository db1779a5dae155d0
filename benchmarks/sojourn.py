"""How long jobs stay under FSP, FIFO and fair sharing, on two real workers."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from distributed import Client

from benchmarks.dask_cluster import dask_cluster
from benchmarks.job_policies import Fair, Fifo, spin
from controller.jobs.cluster import Cluster
from controller.jobs.gate import Gate
from controller.jobs.queue import Queue

WORKERS, TASK_SECONDS, LOAD = 2, 0.05, 0.8


def mix(jobs: int, seed: int) -> tuple[list[float], list[int]]:
    """Poisson arrivals, and numbers of tasks at the quantiles of a Pareto distribution of shape 1.1."""
    chance = np.random.default_rng(seed)
    tasks = chance.permutation(np.rint(4 * ((np.arange(jobs) + 0.5) / jobs) ** (-1 / 1.1)).astype(int))
    arrivals = np.sort(chance.random(jobs)) * tasks.sum() * TASK_SECONDS / WORKERS / LOAD
    return arrivals.tolist(), tasks.tolist()


def sojourns(queue: Queue, arrivals: list[float], tasks: list[int]) -> list[float]:
    with dask_cluster(WORKERS) as cluster, ThreadPoolExecutor(len(tasks)) as threads:
        with Client(cluster.address, set_as_default=False) as client:
            client.register_plugin(Gate(queue))

        def run(due: float, count: int) -> float:
            time.sleep(max(0, due - time.monotonic()))
            engine = Cluster(cluster.address)
            with engine.job("spin", "spin", count):
                engine.map(spin, None, [TASK_SECONDS] * count)
                return time.monotonic() - due

        # The queue learns what a task takes from this one.
        run(0, 8)
        began = time.monotonic()
        return list(threads.map(run, [began + arrival for arrival in arrivals], tasks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    arrivals, tasks = mix(options.jobs, options.seed)
    print(f"{len(tasks)} jobs of {min(tasks)} to {max(tasks)} tasks, over {arrivals[-1]:.0f} s")
    for name, queue in (("FSP", Queue()), ("FIFO", Fifo()), ("fair", Fair())):
        seconds = sojourns(queue, arrivals, tasks)
        print(f"{name}: mean {np.mean(seconds):.2f} s, worst {max(seconds):.2f} s", flush=True)


if __name__ == "__main__":
    main()
