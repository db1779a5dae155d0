"""The recommender and the genetic algorithm on one and two Dask workers: time, and memory of all processes."""

import argparse
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import numpy as np
import psutil

from benchmarks.dask_cluster import dask_cluster
from benchmarks.placement import random_instance
from controller.engine import Engine, InProcess
from controller.jobs.cluster import Cluster
from controller.placement.search import Search
from controller.placement.solve import solve
from controller.prediction.recommender import DEFAULT, recommend

ITEMS, EVENTS_A_USER, TASTES = 20_000, 100, 50


def recommender(events: int) -> Callable[[Engine], object]:
    """Users of log-normal activity choose by Zipf's law, half the time in an order that their taste shares."""
    chance, count = np.random.default_rng(0), events // EVENTS_A_USER
    activity, popularity = chance.lognormal(0, 1, count), np.arange(1, ITEMS + 1) ** -0.8
    users = chance.choice(count, events, p=activity / activity.sum())
    ranks = chance.choice(ITEMS, events, p=popularity / popularity.sum())
    items = (ranks + chance.integers(2, size=events) * (users % TASTES) * (ITEMS // TASTES)) % ITEMS
    return lambda engine: recommend(users, items, (count, ITEMS), np.unique(users), 10, DEFAULT, engine).sum()


def placement(method: str, generations: int) -> Callable[[Engine], object]:
    instance = random_instance(2000, 40, 100, 12, 0)
    return lambda engine: (
        solve(instance, Search(0, None, generations, engine), method, rounds=30).solution.cost
    )


def watched(work: Callable[[Engine], object], engine: Engine, pids: list[int]) -> tuple[float, str]:
    processes, peak, began = [psutil.Process(pid) for pid in [os.getpid(), *pids]], 0, time.monotonic()
    with engine.job("benchmark", "benchmark", 1), ThreadPoolExecutor(1) as thread:
        result = thread.submit(work, engine)
        while wait([result], 0.05).not_done:
            peak = max(peak, sum(process.memory_info().rss for process in processes))
    seconds = time.monotonic() - began
    return seconds, f"{seconds:.1f} s, {peak / 2**30:.2f} GiB, result {result.result()}"


WORK = {
    "1m": partial(recommender, 1_000_000),
    "10m": partial(recommender, 10_000_000),
    "default": partial(placement, "default", 10),
    "published": partial(placement, "published", 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=WORK, help="the recommender's events, or a method of placement")
    work, seconds = WORK[parser.parse_args().work](), {}
    print("in process:", watched(work, InProcess(), [])[1], flush=True)
    for workers in (1, 2):
        with dask_cluster(workers) as cluster:
            pids = [process.pid for process in cluster.processes]
            seconds[workers], text = watched(work, Cluster(cluster.address), pids)
        print(f"workers {workers}: {text}", flush=True)
    print(f"{seconds[1] / seconds[2]:.2f} times as fast on two")


if __name__ == "__main__":
    main()
