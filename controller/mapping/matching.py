"""Deferred acceptance, for divisible loads and clusters with a tree of capacities.

A suitor offers whatever of its load is unplaced to the best cluster that has not yet turned it down. The
cluster takes it, then sheds the suitors that it likes least until every resource on the path fits again.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# For each node of a suitor's path, from the leaf up: the node, and the suitor's whole load on it, above zero.
Demands = tuple[tuple[int, float], ...]

_CRUMB = 1e-9
# Overflow is dealt out in parts of at most this share of a cluster.
_OVERFLOW_STEP = 0.05
_MAX_OVERFLOW_PARTS = 50


@dataclass
class Allocation:
    """The result of a matching: where each suitor's load goes, and how much of each capacity that uses."""

    # By suitor: the share of its load at each cluster.
    shares: list[dict[int, float]]
    # By suitor: the share that no cluster has room for.
    unplaced: list[float]
    # By cluster and node.
    used: list[list[float]]


class _Market:
    def __init__(
        self,
        demands: Sequence[Demands],
        likes: NDArray[np.float32],
        ranks: NDArray[np.float32],
        capacities: Sequence[Sequence[float]],
    ) -> None:
        self.demands = demands
        self.capacities = capacities
        self.ranks = ranks
        self.choices = np.argsort(likes, axis=1, kind="stable").astype(np.int32)
        self.next_choice = [0] * len(demands)
        nodes = len(capacities[0])
        self.result = Allocation(
            [{} for _ in demands], [1.0] * len(demands), [[0.0] * nodes for _ in capacities]
        )
        # By cluster and node: its suitors, least liked on top.
        self.held: list[list[list[tuple[float, int]]]] = [[[] for _ in range(nodes)] for _ in capacities]
        # By node and cluster: the best rank that it has shed for want of that node.
        self.bar = np.full((nodes, len(capacities)), np.inf, dtype=np.float32)
        # Offers go out best first. Any order gives the same result, but this one sheds least.
        first_ranks = np.take_along_axis(ranks, self.choices[:, :1], axis=1)[:, 0].tolist()
        self.offers = sorted(zip(first_ranks, range(len(demands)), strict=True))
        self.waiting = set(range(len(demands)))

    def run(self) -> Allocation:
        while self.offers:
            _, suitor = heapq.heappop(self.offers)
            self.waiting.remove(suitor)
            self._offer(suitor, int(self.choices[suitor, self.next_choice[suitor]]))
        return self.result

    def _offer(self, suitor: int, cluster: int) -> None:
        result, rank = self.result, float(self.ranks[suitor, cluster])
        share, result.unplaced[suitor] = result.unplaced[suitor], 0.0
        used, capacity, held = result.used[cluster], self.capacities[cluster], self.held[cluster]
        is_new = cluster not in result.shares[suitor]
        result.shares[suitor][cluster] = result.shares[suitor].get(cluster, 0.0) + share
        for node, load in self.demands[suitor]:
            used[node] += share * load
            if is_new and capacity[node] < math.inf:
                heapq.heappush(held[node], (-rank, -suitor))
        for node, _ in self.demands[suitor]:
            while (excess := used[node] - capacity[node]) > _CRUMB * capacity[node] and held[node]:
                self._shed(cluster, node, excess)

    def _shed(self, cluster: int, node: int, excess: float) -> None:
        result, least_liked = self.result, self.held[cluster][node]
        rank, suitor = -least_liked[0][0], -least_liked[0][1]
        has = result.shares[suitor].get(cluster, 0.0)
        demands = self.demands[suitor]
        share = excess / dict(demands)[node]
        if share > has - _CRUMB:
            share = has
            heapq.heappop(least_liked)
            if result.shares[suitor].pop(cluster, None) is None:
                return  # It was shed for another node already.
        else:
            result.shares[suitor][cluster] = has - share
        for each, load in demands:
            result.used[cluster][each] -= share * load
        result.unplaced[suitor] += share
        self.bar[node, cluster] = min(self.bar[node, cluster], rank)
        self._move_on(suitor, cluster)

    def _move_on(self, suitor: int, rejected_by: int) -> None:
        """To its next cluster that is not known to be full of suitors that it likes better."""
        start = self.next_choice[suitor]
        left = self.choices[suitor, start:]
        if len(left) and left[0] == rejected_by:
            start, left = start + 1, left[1:]
        if suitor in self.waiting:
            return  # Its next offer takes this share along.
        ranks = self.ranks[suitor]
        hopeful = np.ones(len(ranks), dtype=bool)
        for node, _ in self.demands[suitor]:
            hopeful &= ranks <= self.bar[node]
        skipped = np.flatnonzero(hopeful[left])
        if len(skipped):
            self.next_choice[suitor] = start + int(skipped[0])
            self.waiting.add(suitor)
            heapq.heappush(self.offers, (float(ranks[left[skipped[0]]]), suitor))
        else:
            self.next_choice[suitor] = self.choices.shape[1]


def stable_allocation(
    demands: Sequence[Demands],
    likes: NDArray[np.float32],
    ranks: NDArray[np.float32],
    capacities: Sequence[Sequence[float]],
) -> Allocation:
    """`likes` is how each suitor scores each cluster, and `ranks` how that cluster scores it. Lower is better,
    and ties go to the lower number. `capacities` is by cluster and node.

    The result is the stable allocation that suitors like best, provided that each suitor loads all nodes of
    its path alike, or that both sides use the same scores. Otherwise shedding for one resource could free
    another, which a suitor turned down earlier would have wanted.
    """
    return _Market(demands, likes, ranks, capacities).run()


def place_overflow(
    allocation: Allocation,
    demands: Sequence[Demands],
    likes: NDArray[np.float32],
    capacities: Sequence[Sequence[float]],
) -> None:
    """When all are full, everyone is still served: the rest goes where it overloads least."""
    used, limits = np.array(allocation.used), np.array(capacities)
    for suitor, left in enumerate(allocation.unplaced):
        if not left:
            continue
        nodes, loads = map(list, zip(*demands[suitor], strict=True))
        weight = np.array(loads) / limits[:, nodes]
        parts = min(_MAX_OVERFLOW_PARTS, math.ceil(left * weight.max(axis=1).min() / _OVERFLOW_STEP)) or 1
        for _ in range(parts):
            overload = (used[:, nodes] / limits[:, nodes] + weight * left / parts).max(axis=1)
            # Among clusters that are about as full, the one that it likes best.
            cluster = int(
                np.where(overload <= overload.min() + _OVERFLOW_STEP, likes[suitor], np.inf).argmin()
            )
            used[cluster, nodes] += np.array(loads) * left / parts
            allocation.shares[suitor][cluster] = allocation.shares[suitor].get(cluster, 0.0) + left / parts
    allocation.used = used.tolist()
