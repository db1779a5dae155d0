"""The genetic algorithms beside proven optima and beside HiGHS."""

import argparse
from pathlib import Path

import numpy as np

from controller.placement.instance import Instance
from controller.placement.search import Search
from controller.placement.solve import Infeasible, Result, solve


def or_library(path: Path) -> Instance:
    numbers = np.array(path.read_text().split(), dtype=float)
    sites, customers = map(int, numbers[:2])
    facilities, rows = (
        numbers[2 : 2 + 2 * sites].reshape(sites, 2),
        numbers[2 + 2 * sites :].reshape(customers, -1),
    )
    demand = np.column_stack([np.arange(customers), np.zeros(customers), rows[:, 0]]).astype(np.int64)
    one = np.ones(1, dtype=np.int64)
    return Instance.of(
        one.repeat(sites),
        facilities[:, 0].astype(np.int64),
        one,
        facilities[:, 1:],
        rows[:, 1:] / rows[:, :1],
        demand,
    )


def random_instance(clients: int, servers: int, products: int, slots: int, seed: int) -> Instance:
    """In a unit square, with five Zipf-0.8 products a client and 30% spare bandwidth."""
    chance = np.random.default_rng(seed)
    distances = np.linalg.norm(chance.random((clients, 1, 2)) - chance.random((servers, 2)), axis=2)
    popularity = np.arange(1, products + 1) ** -0.8
    wishes = [
        (c, k, 1)
        for c in range(clients)
        for k in chance.choice(products, 5, False, popularity / popularity.sum())
    ]
    return Instance.of(
        np.full(servers, slots),
        np.full(servers, int(np.ceil(1.3 * len(wishes) / servers))),
        np.ones(products, dtype=np.int64),
        chance.uniform(10, 40, (servers, products)),
        100 * distances,
        np.array(wishes),
    )


def attempt(instance: Instance, seconds: float, method: str = "default") -> Result | None:
    try:
        return solve(instance, Search(seconds=seconds), method)
    except Infeasible:
        return None


def above(result: Result | None, reference: float) -> str:
    return f"{result.solution.cost / reference - 1:+.2%}" if result else "none found"


def row(title: str, instance: Instance, seconds: float, reference: float, source: str) -> None:
    ours, theirs = attempt(instance, seconds), attempt(instance, seconds, "published")
    gap = f"{ours.gap:.2%}" if ours else ""
    print(
        f"| {title} | {source} | {above(ours, reference)} | {gap} | {above(theirs, reference)} |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orlib", type=Path, help="a folder of cap*.txt files and optima.tsv")
    parser.add_argument("--medium", type=int, default=3, help="how many instances of 200 clients")
    parser.add_argument("--large", type=int, default=1, help="how many of 1,000")
    options = parser.parse_args()
    print("| instance | reference | default | its gap to its bound | as published |\n" + "| --- " * 5 + "|")
    for line in (options.orlib / "optima.tsv").read_text().splitlines() if options.orlib else ():
        name, optimum = line.split()
        row(name, or_library(options.orlib / f"{name}.txt"), 10, float(optimum), "optimum")
    sizes = [((200, 10, 50, 10), 10, seed) for seed in range(options.medium)]
    for shape, seconds, seed in sizes + [((1000, 20, 100, 12), 20, seed) for seed in range(options.large)]:
        instance = random_instance(*shape, seed)
        highs = solve(instance, Search(seconds=60), "exact")
        source = "optimum" if highs.gap < 1e-6 else f"HiGHS in 60 s, {highs.gap:.1%} from its bound"
        row(
            f"{shape[0]} × {shape[1]} × {shape[2]}, seed {seed}",
            instance,
            seconds,
            highs.solution.cost,
            source,
        )


if __name__ == "__main__":
    main()
