"""The consistent-hash ring that DNS, edges and prefetch share."""

from collections.abc import Mapping

from uhashring import HashRing

_POINTS_PER_WEIGHT = 400


class Ring:
    """Gives each serial its own order of edges.

    It knows names and weights only, so an edge that changes address keeps its serials.
    """

    def __init__(self, weights: Mapping[str, float]) -> None:
        nodes = {
            name: {"vnodes": max(1, round(_POINTS_PER_WEIGHT * weight))}
            for name, weight in sorted(weights.items())
        }
        self._ring = HashRing(nodes) if nodes else None
        self._orders: dict[int, tuple[str, ...]] = {}

    def order(self, serial: int) -> tuple[str, ...]:
        """Every edge, the serial's owner first and then those that take over from it in turn."""
        if (order := self._orders.get(serial)) is None:
            nodes = self._ring.range(f"a{serial}") if self._ring else ()
            order = self._orders[serial] = tuple(node["nodename"] for node in nodes)
        return order
