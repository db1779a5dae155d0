"""From a forecast to which cluster holds which titles, as a k-PCFLP whose clients and servers are clusters."""

from dataclasses import dataclass

import numpy as np

from controller.placement.instance import Floats, Instance, Ints, Placement
from controller.placement.search import Search
from controller.placement.solve import solve
from controller.prediction.forecast import stakes

MAX_TITLES = 5000
RELAXATION_ROUNDS = 30
GENERATIONS = 1
_UNITS_A_REQUEST = 1000
_UNLIMITED = 10**15


@dataclass(frozen=True)
class Choice:
    """Which cluster is to hold which titles, and how good that placement is."""

    placement: Placement
    # Of the forecast requests, the share that their own cluster will hold.
    covered: float
    gap: float


def choose(
    demand: Floats, sizes: Ints, rooms: Ints, held: Placement, peer_cost: float, search: Search
) -> Choice:
    """`demand` and `held` are clusters × titles. A title that is held costs nothing, so plans do not churn."""
    worths, costs = stakes(sizes)
    worth = demand * worths
    density = worth.sum(axis=0) / np.maximum(sizes, 1)
    hopeful = (held.any(axis=0) | (worth.max(axis=0) > costs / 2)) & (sizes <= rooms.max())
    titles = np.flatnonzero(hopeful)[np.argsort(-density[hopeful], kind="stable")[:MAX_TITLES]]
    # Those far past what all clusters together could hold have no chance.
    titles = titles[(sizes[titles].cumsum() <= 2 * rooms.sum()) | held[:, titles].any(axis=0)]
    placement = np.zeros(held.shape, dtype=bool)
    if not len(titles):
        return Choice(placement, 0.0, 0.0)
    amounts = np.rint(worth[:, titles] * _UNITS_A_REQUEST).astype(np.int64)
    wishes = np.nonzero(amounts)
    instance = Instance.of(
        storage=rooms,
        bandwidth=np.full(len(rooms), _UNLIMITED),
        sizes=sizes[titles],
        assignment_cost=np.where(held[:, titles], 0, costs[titles] * _UNITS_A_REQUEST),
        service_cost=peer_cost * (1 - np.eye(len(rooms))),
        demand=np.column_stack([*wishes, amounts[wishes]]),
        origin_cost=1.0,
    )
    result = solve(instance, search, start=held[:, titles], rounds=RELAXATION_ROUNDS)
    placement[:, titles] = result.solution.placement
    return Choice(placement, float(demand[placement].sum() / max(demand.sum(), 1e-30)), result.gap)
