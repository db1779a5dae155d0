"""A million clients, 200,000 boxes and 500 films, on two Dask workers. The method is in docs/performance.md."""

import argparse
import time
from dataclasses import replace

import numpy as np

from benchmarks.dask_cluster import dask_cluster
from controller.jobs.cluster import Cluster
from controller.placement.estate import ORIGIN, Estate, Terms, cost_of, violations
from controller.placement.regions import solve_estate

FILMS, WISHES = 500, 5
CLIENTS_A_BOX, CLIENTS_AN_AREA, AREAS_A_REGION = 5, 500, 10


def scenario(clients: int) -> Estate:
    """Areas differ in size and in boxes a client. Each client's five films are distinct, by Zipf's law."""
    chance, areas = np.random.default_rng(0), clients // CLIENTS_AN_AREA
    people = chance.lognormal(0, 0.3, areas)
    boxes = people * chance.lognormal(0, 0.3, areas)
    rarity = np.arange(1, FILMS + 1, dtype=np.float32) ** 0.8
    films = [
        (chance.standard_exponential((CLIENTS_AN_AREA, FILMS), np.float32) * rarity)
        .argpartition(WISHES)[:, :WISHES]
        .copy()
        for _ in range(areas)
    ]
    return Estate(
        Terms(60, 8, chance.uniform(2, 6, FILMS), area_cost=1, region_cost=3, origin_cost=10),
        np.arange(areas) // AREAS_A_REGION,
        chance.choice(areas, clients // CLIENTS_A_BOX, p=boxes / boxes.sum()),
        chance.choice(areas, clients, p=people / people.sum()).repeat(WISHES),
        chance.permuted(np.concatenate(films), axis=1).ravel(),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=1_000_000, help="a multiple of 500")
    whole = scenario(parser.parse_args().clients)
    one_each = replace(whole, wish_areas=whole.wish_areas[::WISHES], wish_films=whole.wish_films[::WISHES])
    with dask_cluster(2) as cluster:
        engine = Cluster(cluster.address)
        for reading, estate in (("all wishes at once", whole), ("one film a client", one_each)):
            began = time.monotonic()
            with engine.job(reading, reading, len(estate.wish_films)):
                found = solve_estate(estate, engine)
            wrong, cost = violations(estate, found), cost_of(estate, found)
            print(
                f"{reading}: {time.monotonic() - began:.0f} s, cost {cost:,.0f}, bound {found.bound:,.0f}, "
                f"gap {1 - found.bound / cost:.3%}, {(found.servers == ORIGIN).sum():,} of {len(found.servers):,} "
                f"to the origin, {len(found.copies):,} copies, violations: {wrong or 'none'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
