"""How fast maps are made, how still they stay, and what they cost beside the optimum."""

import argparse
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from backbone.config import Config, parse_config
from backbone.mapping.maps import ClusterMap
from controller.mapping.plan import Situation, make_map
from controller.mapping.resources import Load
from controller.mapping.scores import score_table


def world(groups: int, clusters: int, fill: float, seed: int = 1) -> tuple[Config, Situation]:
    """Groups with log-normal loads around 60 cities of unequal size, and equal clusters near those cities."""
    chance = np.random.default_rng(seed)
    cities = np.column_stack([chance.uniform(-40, 60, 60), chance.uniform(-170, 170, 60)])
    sizes = 1 / np.arange(1, 61) ** 0.5

    def places(count: int) -> list[tuple[float, float]]:
        near = cities[chance.choice(60, count, p=sizes / sizes.sum())] + chance.normal(0, 3, (count, 2))
        return [(latitude, longitude) for latitude, longitude in near.clip((-90, -180), (90, 180)).tolist()]

    rates = np.ceil(chance.lognormal(3, 1, groups))
    capacity = {"requests": int(rates.sum() / fill / clusters)}
    tables = {f"c{n}": {"location": place, "capacity": capacity} for n, place in enumerate(places(clusters))}
    config = parse_config({"sites": {"example.com": {"origin": "http://origin"}}, "clusters": tables})
    loads = {(f"g{n}", "web"): Load(rate, rate * 30_000) for n, rate in enumerate(rates.tolist())}
    locations = {f"g{n}": place for n, place in enumerate(places(groups))}
    return config, Situation(dict.fromkeys(tables, 1.0), loads, locations=locations)


def moved(before: ClusterMap, after: ClusterMap) -> float:
    changed = sum(
        before.shares[group]["web"].keys() != kinds["web"].keys() for group, kinds in after.shares.items()
    )
    return changed / len(after.shares)


def scaled(situation: Situation, factors: Mapping[tuple[str, str], float]) -> Situation:
    return replace(
        situation,
        loads={key: Load(*(factors[key] * x for x in load)) for key, load in situation.loads.items()},
    )


def speed_and_stillness(groups: int, clusters: int) -> None:
    for fill in (0.8, 1.2):
        config, situation = world(groups, clusters, fill)
        began = time.perf_counter()
        first = make_map(config, situation, ClusterMap())
        print(f"{groups:,} groups, {clusters} clusters, {fill:.0%} full: {time.perf_counter() - began:.1f} s")
        if fill < 1:
            noise = np.random.default_rng(2).choice([0.99, 1.01], groups).tolist()
            changes = {
                "all loads up 1%": [1.01] * groups,
                "all down 1%": [0.99] * groups,
                "each up or down 1%": noise,
            }
            for title, factors in changes.items():
                after = make_map(
                    config, scaled(situation, dict(zip(situation.loads, factors, strict=True))), first
                )
                print(f"  {title}: {moved(first, after):.2%} of groups moved")


def cost(groups: int, clusters: int, fill: float) -> None:
    config, situation = world(groups, clusters, fill)
    names, columns = [group for group, _ in situation.loads], list(situation.clusters)
    scores, _ = score_table(config, names, columns, situation.locations, {})
    rates = np.array([load.requests for load in situation.loads.values()], dtype=np.int64)
    capacity = config.clusters[columns[0]].capacity["requests"]
    shares = make_map(config, situation, ClusterMap()).shares
    stable = sum(
        rate * share * row[columns.index(cluster)]
        for group, rate, row in zip(names, rates, scores, strict=True)
        for cluster, share in shares[group]["web"].items()
    )
    flow = SimpleMinCostFlow()
    tails, heads = np.divmod(np.arange(scores.size), clusters)
    flow.add_arcs_with_capacity_and_unit_cost(
        tails, groups + heads, rates[tails], (scores.ravel() * 100).astype(int)
    )
    flow.set_nodes_supplies(np.arange(groups + clusters), np.concatenate([rates, [-capacity] * clusters]))
    if flow.solve_max_flow_with_min_cost() != flow.OPTIMAL:
        raise SystemExit("the flow has no optimum")
    busiest = np.bincount(scores.argmin(axis=1), rates).max() / capacity
    print(
        f"{groups:,} groups, {clusters} clusters, {fill:.0%} full: mean round trip {stable / rates.sum():.1f} ms stable, "
        f"{flow.optimal_cost() / 100 / rates.sum():.1f} ms optimal, {scores.min(axis=1) @ rates / rates.sum():.1f} ms "
        f"nearest (which loads a cluster to {busiest:.0%})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=100_000)
    parser.add_argument("--clusters", type=int, default=200)
    options = parser.parse_args()
    speed_and_stillness(options.groups, options.clusters)
    for fill in (0.5, 0.8):
        cost(options.groups // 20, options.clusters, fill)


if __name__ == "__main__":
    main()
