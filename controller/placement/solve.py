"""Solves an instance by the chosen method, or says which capacity falls short."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backbone.errors import EdgewardError
from controller.placement import exact, memetic, published
from controller.placement.flow import Solution, evaluate
from controller.placement.instance import Instance, Placement
from controller.placement.relaxation import relax
from controller.placement.search import Search

RELAXATION_ROUNDS = 2000
RELAXATION_SHARE = 0.2
_LAST_RESORT_SECONDS = 5.0


class Infeasible(EdgewardError):
    """All demand must be served, and no placement was found that serves it."""


@dataclass(frozen=True)
class Result:
    """The best solution found, and a lower bound on the cost of any."""

    solution: Solution
    bound: float

    @property
    def gap(self) -> float:
        """The most by which the cost can be above the optimum, as a share of the cost."""
        return max(0.0, 1 - self.bound / self.solution.cost) if self.solution.cost else 0.0


def shortfall(instance: Instance, names: Sequence[str]) -> str | None:
    """What can be seen without a search. `names` are the products'."""
    demand, bandwidth = (
        sum(instance.amounts.tolist()),
        sum(instance.bandwidth[instance.storage >= instance.sizes.min()].tolist()),
    )
    if demand > sum(instance.bandwidth.tolist()):
        return f"bandwidth falls short: the demand is {demand:,} and the servers carry {sum(instance.bandwidth.tolist()):,}"
    largest_first, needed = np.sort(instance.bandwidth)[::-1].cumsum(dtype=float), 0
    for product in np.flatnonzero(instance.wanted).tolist():
        size, wanted = int(instance.sizes[product]), int(instance.wanted[product])
        if not (able := instance.storage >= size).any():
            return f"storage falls short: {names[product]} has size {size:,}, more than any server holds"
        if (carried := sum(instance.bandwidth[able].tolist())) < wanted:
            return (
                f"bandwidth falls short: the demand for {names[product]} is {wanted:,} "
                f"and the servers large enough for it carry {carried:,}"
            )
        needed += size * (1 + int(np.searchsorted(largest_first, wanted)))
    if needed > (storage := sum(instance.storage[instance.bandwidth > 0].tolist())):
        return f"storage falls short: the copies that the demand needs take {needed:,} and the servers hold {storage:,}"
    return (
        None
        if demand <= bandwidth
        else f"bandwidth falls short: servers with storage carry {bandwidth:,} of {demand:,}"
    )


def solve(
    instance: Instance,
    search: Search,
    method: str = "default",
    start: Placement | None = None,
    names: Sequence[str] = (),
    rounds: int = RELAXATION_ROUNDS,
) -> Result:
    must_serve, names = (
        instance.origin_cost is None,
        names or [f"product {k}" for k in range(instance.shape[1])],
    )
    if must_serve and (reason := shortfall(instance, names)):
        raise Infeasible(f"infeasible: {reason}; add capacity, or an origin_cost")
    first = memetic.greedy(instance, start, search.seed)
    if not len(instance.amounts):
        return Result(first, first.cost)
    if method == "exact":
        result = _exactly(instance, first, search.seconds)
    else:
        relaxation = relax(instance, first.cost, rounds, lambda: search.time_used > RELAXATION_SHARE)
        if method == "published":
            result = Result(published.evolve(instance, search), relaxation.bound)
        else:
            result = Result(
                memetic.evolve(memetic.Ground(instance, relaxation), first, search), relaxation.bound
            )
            if must_serve and result.solution.unserved and instance.costs.size <= exact.MAX_CELLS:
                result = _exactly(instance, result.solution, _LAST_RESORT_SECONDS)
    if must_serve and result.solution.unserved:
        raise Infeasible(_why_unserved(instance, result))
    return result


def _exactly(instance: Instance, known: Solution, seconds: float | None) -> Result:
    if instance.costs.size > exact.MAX_CELLS:
        raise EdgewardError(
            f"the exact method takes at most {exact.MAX_CELLS:,} demands times servers; use the default"
        )
    placement, bound = exact.solve_exactly(instance, seconds)
    found = known if placement is None else evaluate(instance, placement)
    return Result(found if found.unserved < known.unserved or found.cost <= known.cost else known, bound)


def _why_unserved(instance: Instance, result: Result) -> str:
    solution = result.solution
    if evaluate(
        replace(instance, bandwidth=instance.bandwidth * 0 + instance.amounts.sum()), solution.placement
    ).unserved:
        reason = "storage falls short: the products do not all fit, each whole on one server"
    else:
        reason = "bandwidth falls short on the servers that have storage for the products"
    verdict = (
        "infeasible" if result.bound == np.inf else "found no feasible placement, though there may be one"
    )
    return f"{verdict}: {reason}, leaving {solution.unserved:,} unserved; add capacity, or an origin_cost"
