from dataclasses import replace

import numpy as np
import pytest

from controller.engine import InProcess
from controller.placement.estate import Allocation, Estate, Terms, cost_of, violations
from controller.placement.instance import Instance
from controller.placement.regions import solve_estate
from controller.placement.search import Search
from controller.placement.solve import solve


def small(seed):
    chance = np.random.default_rng(seed)
    terms = Terms(int(chance.integers(1, 4)), int(chance.integers(1, 6)), chance.uniform(1, 12, 4), 1, 3, 10)
    return Estate(terms, np.array([0, 0, 1, 1]), *(chance.integers(4, size=size) for size in (5, 20, 20)))


def optimum(estate):
    terms, boxes, areas = estate.terms, len(estate.box_areas), np.arange(4)[:, None]
    costs = np.where(estate.area_regions[areas] == estate.area_regions[estate.box_areas], 3.0, 99.0)
    instance = Instance.of(
        np.full(boxes, terms.storage),
        np.full(boxes, terms.streams),
        np.ones(4, dtype=int),
        np.tile(terms.copy_costs, (boxes, 1)),
        np.where(areas == estate.box_areas, 1.0, costs),
        np.column_stack([estate.wish_areas, estate.wish_films, np.ones_like(estate.wish_films)]),
        terms.origin_cost,
    )
    return solve(instance, Search(), "exact").solution.cost


@pytest.mark.parametrize("seed", range(20))
def test_allocations_are_feasible_and_the_bound_is_below_the_optimum_of_the_unaggregated_problem(seed):
    estate = small(seed)
    found = solve_estate(estate, InProcess())
    assert violations(estate, found) == []
    assert found.bound - 1e-6 <= optimum(estate) <= cost_of(estate, found) * (1 + 1e-4)


def test_a_larger_estate_comes_near_its_bound():
    chance = np.random.default_rng(0)
    terms = Terms(60, 8, chance.uniform(2, 6, 40), 1, 3, 10)
    estate = Estate(
        terms,
        np.arange(8) // 4,
        *(chance.integers(top, size=n) for top, n in ((8, 400), (8, 2500), (40, 2500))),
    )
    found = solve_estate(estate, InProcess())
    assert violations(estate, found) == []
    assert cost_of(estate, found) < 1.08 * found.bound


def test_the_check_finds_each_broken_constraint():
    pair = np.array([0, 1])
    estate = Estate(Terms(1, 1, np.ones(3), 1, 3, 10), pair, pair, pair, pair)
    good = Allocation(np.array([[0, 0], [1, 1]]), pair, 0)
    assert (violations(estate, good), cost_of(estate, good)) == ([], 4)
    assert violations(estate, replace(good, copies=np.array([[0, 0], [0, 2]]), servers=pair * 0)) == [
        "1 boxes hold too many films",
        "1 boxes serve too many streams",
        "1 wishes go to a box without the film",
        "1 wishes leave their region",
    ]
