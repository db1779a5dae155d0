"""Stable allocation, and the maps made from it."""

import itertools
import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.config import parse_config
from backbone.mapping.maps import ClusterMap
from backbone.mapping.preferences import Path, options_for
from controller.mapping.hot import widths
from controller.mapping.loads import LoadForecast
from controller.mapping.matching import place_overflow, stable_allocation
from controller.mapping.plan import Situation, make_map
from controller.mapping.resources import Load

PATHS = [(0,), (1, 0), (2, 0), (3, 1, 0)]
TOLERANCE = 1e-6


def scores(chance, suitors, clusters):
    return np.array(chance.sample(range(1000), suitors * clusters), dtype=np.float32).reshape(
        suitors, clusters
    )


def blocking_pairs(shares, demands, likes, ranks, capacities):
    """Pairs where the suitor has load somewhere worse, and the cluster has room or could shed someone worse."""
    for suitor, cluster in itertools.product(range(len(demands)), range(len(capacities))):
        as_good = sum(s for c, s in shares[suitor].items() if likes[suitor, c] <= likes[suitor, cluster])
        better = [other for other in range(len(demands)) if ranks[other, cluster] <= ranks[suitor, cluster]]
        has_room = all(
            sum(shares[other].get(cluster, 0) * dict(demands[other]).get(node, 0) for other in better)
            < capacities[cluster][node] - TOLERANCE
            for node, _ in demands[suitor]
        )
        if as_good < 1 - TOLERANCE and has_room:
            yield suitor, cluster


@given(st.integers(0, 10**6), st.booleans())
def test_no_blocking_pair_and_no_resource_exceeded(seed, mixed_units):
    chance = random.Random(seed)
    suitors, clusters = chance.randint(1, 25), chance.randint(1, 6)
    demands = []
    for _ in range(suitors):
        load = chance.randint(1, 30)
        demands.append(
            tuple((n, chance.uniform(1, 30) if mixed_units else load) for n in chance.choice(PATHS))
        )
    capacities = [[chance.choice([math.inf, *range(5, 90, 7)]) for _ in range(4)] for _ in range(clusters)]
    likes = scores(chance, suitors, clusters)
    ranks = likes if mixed_units else scores(chance, suitors, clusters)
    result = stable_allocation(demands, likes, ranks, capacities)

    assert list(blocking_pairs(result.shares, demands, likes, ranks, capacities)) == []
    for cluster, node in itertools.product(range(clusters), range(4)):
        load = sum(
            s.get(cluster, 0) * dict(d).get(node, 0) for s, d in zip(result.shares, demands, strict=True)
        )
        assert load <= capacities[cluster][node] + TOLERANCE
    place_overflow(result, demands, likes, capacities)
    assert [sum(shares.values()) for shares in result.shares] == pytest.approx([1] * suitors)


@given(st.integers(0, 10**6))
def test_it_is_the_stable_matching_that_every_suitor_likes_best(seed):
    chance, suitors, clusters = random.Random(seed), 4, 3
    demands = [tuple((node, 1) for node in chance.choice(PATHS[:3])) for _ in range(suitors)]
    capacities = [[chance.choice([1, 1, 2]) for _ in range(3)] for _ in range(clusters)]
    likes, ranks = scores(chance, suitors, clusters), scores(chance, suitors, clusters)

    def is_stable(matching):
        loads = [
            (c, node) for c, path in zip(matching, demands, strict=True) if c is not None for node, _ in path
        ]
        shares = [{} if cluster is None else {cluster: 1} for cluster in matching]
        fits = all(loads.count((cluster, node)) <= capacities[cluster][node] for cluster, node in loads)
        return fits and not any(blocking_pairs(shares, demands, likes, ranks, capacities))

    stable = list(filter(is_stable, itertools.product([*range(clusters), None], repeat=suitors)))
    best = [
        min((each[suitor] for each in stable), key=lambda c, s=suitor: math.inf if c is None else likes[s, c])
        for suitor in range(suitors)
    ]
    found = stable_allocation(demands, likes, ranks, capacities).shares
    assert found == [{} if cluster is None else {cluster: 1} for cluster in best]


CONFIG = parse_config(
    {
        "sites": {
            "a.test": {"origin": "http://a"},
            "v.test": {"origin": "http://v", "traffic_class": "video"},
        },
        "clusters": {
            "fra": {"location": [50, 9], "capacity": {"requests": 100, "bandwidth": "1MB"}},
            "lon": {"location": [51.5, 0], "capacity": {"requests": 100, "bandwidth": "1MB"}},
            "nyc": {"location": [41, -74], "capacity": {"requests": 100, "bandwidth": "1MB"}, "cost": "5ms"},
        },
        "regions": {"de": {"location": [51, 10]}, "pl": {"location": [52, 21], "latency": {"nyc": "90ms"}}},
    }
)
ALIVE = dict.fromkeys(CONFIG.clusters, 1.0)
FIRST = ClusterMap()


def mapped(previous=FIRST, measured=None, alive=ALIVE, **requests):
    loads = {(group, "web"): Load(rate, rate) for group, rate in requests.items()}
    return make_map(CONFIG, Situation(alive, loads, measured or {}), previous)


def test_the_controller_and_name_servers_score_alike():
    made = mapped()
    for group in ("de", "pl", "default"):
        assert made.options[group] == options_for(CONFIG, group, ALIVE)
    assert ClusterMap.decode(made.encode()) == made


def test_an_overloaded_cluster_sheds_its_farthest_group_and_gets_it_back_without_flapping():
    forecast, made, chance, history = LoadForecast(), FIRST, random.Random(1), []
    for rate in [20] * 20 + [130] * 40 + [20] * 40:
        forecast.observe(
            [(("de", "web"), Load(rate * chance.uniform(0.95, 1.05), 1)), (("pl", "web"), Load(30, 1))]
        )
        made = make_map(CONFIG, Situation(ALIVE, forecast.predicted), made)
        history.append(frozenset(made.shares["pl"]["web"]))
    changes = [set(clusters) for clusters, _ in itertools.groupby(history) if len(clusters) == 1]
    assert changes == [{"fra"}, {"lon"}, {"fra"}]
    assert len(list(itertools.groupby(history))) <= 5


def test_loss_counts_and_a_slow_last_mile_does_not_make_unmeasured_clusters_look_better():
    def cluster_with(path):
        return mapped(measured={"de": {"fra": path}}).shares["de"]["web"]

    assert cluster_with(Path(28, 0)) == {"fra": 1}
    assert cluster_with(Path(28, 0.05)) == cluster_with(Path(90, 0)) == {"lon": 1}


def test_a_group_stays_unless_another_cluster_is_clearly_better():
    def cluster_after(london_ms):
        measured = {"de": {"fra": Path(20, 0), "lon": Path(london_ms, 0)}}
        return mapped(mapped(), measured).shares["de"]["web"]

    assert (cluster_after(19), cluster_after(12)) == ({"fra": 1}, {"lon": 1})


def test_demand_is_split_by_the_resource_that_runs_out():
    loads = {("de", "web"): Load(150, 3e5), ("de", "video"): Load(5, 4e5)}
    made = make_map(CONFIG, Situation(ALIVE, loads), FIRST)
    assert made.shares["de"] == {"web": {"fra": 0.6667, "lon": 0.3333}, "video": {"fra": 1}}
    assert mapped(alive=ALIVE | {"fra": 0.5}, de=100).shares["de"]["web"] == {"fra": 0.5, "lon": 0.5}


def test_when_all_are_full_everyone_is_served_and_that_shows():
    made = mapped(de=400, pl=200)
    assert all(sum(made.shares[group]["web"].values()) == pytest.approx(1, abs=1e-3) for group in made.shares)
    assert [use["requests"] for use in made.use.values()] == pytest.approx([2, 2, 2], abs=0.15)


def test_only_a_busy_serial_is_spread():
    quiet = dict.fromkeys(range(16), (200, 1e6))
    assert widths(quiet, edges=4) == widths({1: (400, 1e6)}, edges=4) == {}
    assert widths(quiet | {7: (1000, 1e6)}, edges=4) == {7: 2}
    assert widths(quiet | {7: (10, 1e9)}, edges=4) == {7: 4}
