"""The solvers, against brute force and HiGHS."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from backbone.errors import EdgewardError
from benchmarks.placement import random_instance
from controller.placement import memetic, published
from controller.placement.files import load_instance
from controller.placement.flow import cost_at_least, evaluate
from controller.placement.instance import Instance
from controller.placement.search import Search
from controller.placement.solve import Infeasible, solve
from tests.support.network import run_edgeward


def tiny(seed):
    chance = np.random.default_rng(seed)
    demand = np.column_stack(
        [chance.integers(3, size=6), chance.integers(3, size=6), chance.integers(0, 5, 6)]
    )
    return Instance.of(
        chance.integers(1, 7, 3),
        chance.integers(2, 12, 3),
        chance.integers(1, 4, 3),
        chance.uniform(0, 20, (3, 3)),
        chance.uniform(0, 10, (3, 3)),
        demand,
        chance.choice([None, 7.5]),
    )


@settings(max_examples=10)
@example(1258)
@given(st.integers(0, 10**6))
def test_small_instances_are_solved_to_the_optimum_or_refused(seed):
    instance = tiny(seed)
    placements = (np.array(bits).reshape(3, 3) for bits in itertools.product([False, True], repeat=9))
    solutions = [evaluate(instance, each) for each in placements if instance.fits(each)]
    costs = [each.cost for each in solutions if instance.origin_cost is not None or not each.unserved]
    for method in ("default", "exact"):
        if not costs:
            with pytest.raises(Infeasible, match="infeasible: (storage|bandwidth) falls short"):  # noqa: RUF043
                solve(instance, Search(generations=4), method, rounds=100)
            continue
        result = solve(instance, Search(generations=8), method, rounds=100)
        assert instance.fits(result.solution.placement)
        assert result.solution.cost == pytest.approx(min(costs), rel=1e-5)
        assert result.bound <= min(costs) * (1 + 1e-6) + 1e-6


@given(st.integers(0, 10**6))
def test_the_cheap_bound_never_exceeds_the_flow_and_meets_it_at_the_flows_prices(seed):
    instance, chance = tiny(seed), np.random.default_rng(seed)
    solution = evaluate(instance, chance.random((3, 3)) < 0.6)
    assert cost_at_least(instance, solution.placement, chance.uniform(0, 9, 3)) <= solution.cost + 1e-3
    assert cost_at_least(instance, solution.placement, solution.prices) == pytest.approx(
        solution.cost, abs=1e-2
    )


def test_a_seed_repeats_and_the_default_beats_the_published_method_and_nears_its_bound():
    instance = random_instance(40, 5, 15, 5, seed=1)
    runs = [
        solve(instance, Search(seed=3, generations=3), m, rounds=300) for m in ("default", "published") * 2
    ]
    assert [run.solution.placement.tolist() for run in runs[:2]] == [
        run.solution.placement.tolist() for run in runs[2:]
    ]
    assert runs[0].solution.cost < runs[1].solution.cost
    assert runs[0].gap < 0.02


def test_the_published_start_is_full_and_follows_popularity_and_crossover_keeps_common_genes():
    instance = random_instance(100, 6, 12, 5, seed=1)
    one, other = (published.first_individual(instance, (seed,)).placement for seed in (1, 2))
    copies = one.sum(axis=0)
    assert copies.min() == 1 < copies[instance.wanted.argmax()] == copies.max()
    children = [published.merge(instance, (one, other), np.random.default_rng(seed)) for seed in range(200)]
    assert all(instance.fits(child) and not (child & ~one & ~other).any() for child in children)
    assert np.mean([child[one & other].mean() for child in children]) > np.mean(
        [c[one ^ other].mean() for c in children]
    )


def test_a_warm_start_is_never_made_worse():
    instance = random_instance(40, 5, 15, 5, seed=2)
    best = solve(instance, Search(generations=3), rounds=200).solution
    assert memetic.greedy(instance, best.placement).cost <= best.cost


EXAMPLE = {
    "servers": [{"name": "s0", "storage": 8, "bandwidth": 65}],
    "products": [{"name": "p0", "size": 1}],
    "clients": ["c0"],
    "assignment_cost": [[12]],
    "service_cost": [[30]],
    "demand": [{"client": "c0", "product": "p0", "amount": 1}],
}


def test_the_command(tmp_path):
    (tmp_path / "i.json").write_text(json.dumps(EXAMPLE), encoding="utf-8-sig")
    found = json.loads(run_edgeward("place", tmp_path / "i.json", "--seconds", "5", "--json").stdout)
    assert (found["cost"], found["placement"], found["gap"]) == (
        42,
        {"s0": ["p0"]},
        pytest.approx(0, abs=1e-3),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"products": [{"name": "p0", "size": 9}]}, "storage falls short: p0 has size 9"),
        (
            {"demand": [{"client": "c0", "product": "p0", "amount": 66}]},
            "bandwidth falls short: the demand is 66",
        ),
        ({"demand": [{"client": "c0", "product": "p1"}]}, "demand[1]: there is no product 'p1'"),
        ({"service_cost": [[1, 2]]}, "service_cost needs 1 rows"),
        ({"assignment_cost": [[-1]]}, "assignment_cost[1][1]"),
    ],
)
def test_bad_instances_name_the_cause(tmp_path, change, message):
    (tmp_path / "i.json").write_text(json.dumps(EXAMPLE | change))
    with pytest.raises(EdgewardError) as caught:
        named = load_instance(tmp_path / "i.json")
        solve(named.instance, Search(generations=1), names=named.products)
    assert message in str(caught.value)
