"""The cost of a placement: its assignments, and the cheapest way to serve all demand within the bandwidths."""

from dataclasses import dataclass

import numpy as np
from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

from controller.placement.instance import Floats, Instance, Placement

# The solver wants whole costs. The result is priced again with the true ones.
_COST_STEPS = 10**6


@dataclass(frozen=True)
class Solution:
    """A placement, with what it costs when demand is served from it most cheaply."""

    placement: Placement
    # With `unserved_cost` for each unit that no server takes.
    cost: float
    unserved: int
    # By server: what one more unit of its bandwidth would save.
    prices: Floats


def _offers(instance: Instance, placement: Placement, prices: Floats | float = 0.0) -> Floats:
    return np.where(placement.T[instance.products], instance.costs + prices, np.inf)


def cost_at_least(instance: Instance, placement: Placement, prices: Floats) -> float:
    """A bound that needs no flow: bandwidth is paid for at `prices`, instead of being limited."""
    nearest = _offers(instance, placement, prices).min(axis=1, initial=instance.unserved_cost)
    return float(
        instance.assignment_cost[placement].sum() + nearest @ instance.amounts - prices @ instance.bandwidth
    )


def evaluate(instance: Instance, placement: Placement) -> Solution:
    servers, amounts = len(instance.storage), instance.amounts
    fixed = float(instance.assignment_cost[placement].sum())
    # The last column is the origin.
    offers = np.column_stack([_offers(instance, placement), np.full(len(amounts), instance.unserved_cost)])
    chosen = offers.argmin(axis=1)
    loads = np.bincount(chosen, amounts, servers + 1)
    if (loads[:servers] <= instance.bandwidth).all():
        cost = fixed + float(offers[np.arange(len(amounts)), chosen] @ amounts)
        return Solution(placement, cost, int(loads[servers]), np.zeros(servers))

    demands, targets = np.nonzero(offers <= instance.unserved_cost)
    unit_costs, total, sink = offers[demands, targets], int(amounts.sum()), len(amounts) + servers
    dearest = max(float(instance.service_cost.max()), instance.unserved_cost / 1e4, 1e-9)
    scale = min(_COST_STEPS / dearest, 2**60 / (instance.unserved_cost + 1e-9) / max(total, sink**2))
    flow = SimpleMinCostFlow()
    arcs = flow.add_arcs_with_capacity_and_unit_cost(
        demands, len(amounts) + targets, amounts[demands], np.rint(unit_costs * scale).astype(np.int64)
    )
    flow.add_arcs_with_capacity_and_unit_cost(
        len(amounts) + np.arange(servers),
        np.full(servers, sink),
        np.minimum(instance.bandwidth, total),
        np.zeros(servers, dtype=np.int64),
    )
    flow.set_nodes_supplies(
        np.arange(sink + 1), np.concatenate([amounts, np.zeros(servers, dtype=np.int64), [-total]])
    )
    if (status := flow.solve()) != flow.OPTIMAL:
        raise ArithmeticError(f"the flow ended with {status}")
    sent = flow.flows(arcs)
    used = sent > 0
    loads = np.bincount(targets, sent, servers + 1)
    prices = _prices(
        offers[demands[used]] - unit_costs[used, None], targets[used], loads[:servers] >= instance.bandwidth
    )
    return Solution(placement, fixed + float(unit_costs @ sent), int(loads[servers]), prices)


def _prices(detours: Floats, served_by: np.ndarray, is_full: np.ndarray) -> Floats:
    """The least prices at which no unit would rather go to another server: shortest paths among servers."""
    size = detours.shape[1]
    cheapest = np.full((size, size), np.inf)
    order = served_by.argsort()
    sources, starts = np.unique(served_by[order], return_index=True)
    cheapest[sources] = np.minimum.reduceat(detours[order], starts, axis=0)
    prices = np.zeros(size)
    for _ in range(size):
        raised = np.maximum(prices, (prices[:, None] - cheapest).max(axis=0)) * np.append(is_full, False)
        if np.allclose(raised, prices):
            break
        prices = raised
    return prices[:-1]
