"""The mixed-integer program, for HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from controller.placement.instance import Instance, Placement

# Of demands × servers.
MAX_CELLS = 500_000


def solve_exactly(instance: Instance, seconds: float | None) -> tuple[Placement | None, float]:
    """The best placement found, and a lower bound, which is infinite if there is none to find."""
    (servers, products), (demands, _) = instance.shape, instance.costs.shape
    amounts, cells = instance.amounts.astype(float), np.arange(demands * servers)
    demand_of, server_of = np.divmod(cells, servers)
    copy_of = server_of * products + instance.products[demand_of]
    # Variables: the copies, then each demand's share at each server, then its share at the origin.
    copies, shares = np.arange(servers * products), servers * products + cells
    at_origin = servers * products + len(cells) + np.arange(demands)

    def rows(count: int, *terms: tuple[np.ndarray, np.ndarray, np.ndarray | float]) -> sparse.csr_array:
        values = np.concatenate([np.broadcast_to(value, row.shape) for row, _, value in terms])
        where = tuple(np.concatenate([term[axis] for term in terms]) for axis in (0, 1))
        return sparse.csr_array((values, where), shape=(count, len(copies) + len(cells) + demands))

    bandwidth = np.minimum(instance.bandwidth, amounts.sum())
    each_copy = rows(
        len(copies), (copy_of, shares, amounts[demand_of]), (copies, copies, -bandwidth[copies // products])
    )
    popular = instance.wanted[copies % products] > bandwidth[copies // products]
    constraints = [
        LinearConstraint(rows(demands, (demand_of, shares, 1.0), (np.arange(demands), at_origin, 1.0)), 1, 1),
        LinearConstraint(rows(len(cells), (cells, shares, 1.0), (cells, copy_of, -1.0)), ub=0),
        LinearConstraint(
            rows(servers, (copies // products, copies, instance.sizes[copies % products])),
            ub=instance.storage,
        ),
        LinearConstraint(rows(servers, (server_of, shares, amounts[demand_of])), ub=bandwidth),
        LinearConstraint(each_copy[np.flatnonzero(popular)], ub=0),
    ]
    upper = np.ones(len(copies) + len(cells) + demands)
    upper[at_origin] = instance.origin_cost is not None
    costs = [
        instance.assignment_cost.ravel(),
        (instance.costs * amounts[:, None]).ravel(),
        amounts * (instance.origin_cost or 0),
    ]
    result = milp(
        np.concatenate(costs),
        constraints=constraints,
        integrality=(np.arange(len(upper)) < len(copies)).astype(int),
        bounds=Bounds(0, upper),
        options={"mip_rel_gap": 1e-7, "time_limit": np.inf if seconds is None else seconds},
    )
    if result.x is None:
        return None, np.inf if result.status == 2 else 0.0
    return result.x[: len(copies)].reshape(instance.shape) > 0.5, float(result.mip_dual_bound or 0)
