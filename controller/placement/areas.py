"""One region of an estate, with each area's clients and boxes taken together: a linear program, then rounding."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from controller.placement.estate import Terms
from controller.placement.instance import Floats, Ints

# A film's fraction of a copy is rounded up from this.
_ROUND_UP_FROM = 0.3


@dataclass(frozen=True)
class Streams:
    """How a region's wishes are served by its areas' boxes.

    By area and film: what its boxes send to itself and to the rest of the region, and what it gets from there.
    """

    local: Ints
    sent: Ints
    received: Ints
    bound: float


def plan_streams(terms: Terms, boxes: Ints, demand: Ints) -> Streams:
    """`boxes` is by area, and `demand` by area and film."""
    areas, films = demand.shape
    wanted, one = demand.ravel(), sparse.eye_array(demand.size)
    by_area = sparse.kron(sparse.eye_array(areas), np.ones((1, films)))
    by_film = sparse.kron(np.ones((1, areas)), sparse.eye_array(films))
    # The variables are local, sent, received and copies. The costs are relative to the origin's.
    costs = np.concatenate(
        [
            np.repeat(
                [terms.area_cost - terms.origin_cost, 0, terms.region_cost - terms.origin_cost], demand.size
            ),
            np.tile(terms.copy_costs, areas),
        ]
    )
    # Whole copies imply the last two, and they keep a fraction of a copy from serving all of a small demand.
    reach = np.minimum(np.tile(demand.sum(axis=0), areas), terms.streams)
    limits = sparse.block_array(
        [
            [one, None, one, None],
            [by_area, by_area, None, None],
            [None, -by_film, by_film, None],
            [one, one, None, -sparse.diags_array(reach.astype(float))],
            [one, None, None, -sparse.diags_array(np.minimum(wanted, terms.streams).astype(float))],
        ],
        format="csr",
    )
    ceilings = np.concatenate([wanted, boxes * terms.streams, np.zeros(films + 2 * demand.size)])
    ranges = np.column_stack([np.zeros(len(costs)), np.full(len(costs), np.inf)])

    def solve() -> tuple[Floats, float]:
        found = linprog(costs, limits, ceilings, bounds=ranges, method="highs-ds")
        if not found.success:
            raise ArithmeticError(found.message)
        return found.x.reshape(4, areas, films), found.fun + terms.origin_cost * wanted.sum()

    relaxed, bound = solve()
    # With the copies fixed it is a network flow, whose vertices are whole.
    ranges[3 * demand.size :] = _whole_copies(relaxed[3]).reshape(-1, 1)
    local, sent, received, _ = np.rint(solve()[0]).astype(np.int64)
    return Streams(local, sent, received, bound)


def _whole_copies(copies: Floats) -> Floats:
    """Keeps each film's total, and gives its odd copies to the areas with the largest fractions."""
    whole = np.floor(copies + 1e-6)
    odd = np.floor(copies.sum(axis=0) + 1 - _ROUND_UP_FROM) - whole.sum(axis=0)
    ranks = np.argsort(np.argsort(whole - copies, axis=0, kind="stable"), axis=0)
    return np.asarray(whole + (ranks < odd))
