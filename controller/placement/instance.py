"""A problem to solve, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Placement = NDArray[np.bool_]


@dataclass(frozen=True)
class Instance:
    """A placement problem: servers' capacities, products' sizes, clients' demands, and the costs."""

    # By server.
    storage: Ints
    bandwidth: Ints
    # By product.
    sizes: Ints
    # Servers × products, and clients × servers.
    assignment_cost: Floats
    service_cost: Floats
    # By demand, which is one client's wish for one product. They are sorted by product.
    clients: Ints
    products: Ints
    amounts: Ints
    # For each unit that no server takes. None if every unit must be taken.
    origin_cost: float | None = None

    @classmethod
    def of(
        cls,
        storage: Ints,
        bandwidth: Ints,
        sizes: Ints,
        assignment_cost: Floats,
        service_cost: Floats,
        demand: Ints,
        origin_cost: float | None = None,
    ) -> "Instance":
        """`demand` has rows of client, product and amount, in any order and with repeats."""
        demand = demand.reshape(-1, 3)
        demand = demand[demand[:, 2] > 0]
        pairs, row = np.unique(demand[:, 1] * len(service_cost) + demand[:, 0], return_inverse=True)
        amounts = np.zeros(len(pairs), dtype=np.int64)
        np.add.at(amounts, row, demand[:, 2])
        products, clients = np.divmod(pairs, max(1, len(service_cost)))
        return cls(
            storage, bandwidth, sizes, assignment_cost, service_cost, clients, products, amounts, origin_cost
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.storage), len(self.sizes)

    @cached_property
    def costs(self) -> Floats:
        """Demands × servers, for each unit."""
        return self.service_cost[self.clients]

    @cached_property
    def unserved_cost(self) -> float:
        """Without an origin, so high that no chain of changes which serves one more unit costs as much."""
        if self.origin_cost is not None:
            return self.origin_cost
        dearest = self.service_cost.max(initial=0) + self.assignment_cost.max(initial=0)
        return float((len(self.storage) + 1) * dearest + 1)

    @cached_property
    def wanted(self) -> Floats:
        """By product, the units asked for."""
        return self.by_product(self.amounts.astype(float))

    @cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        products, starts = np.unique(self.products, return_index=True)
        return products, starts

    def by_product(self, values: Floats) -> Floats:
        """Sums the rows of an array that has one for each demand."""
        products, starts = self._runs
        sums = np.zeros((len(self.sizes), *values.shape[1:]))
        if len(starts):
            sums[products] = np.add.reduceat(values, starts, axis=0)
        return sums

    def fits(self, placement: Placement) -> bool:
        return bool((placement @ self.sizes <= self.storage).all())
