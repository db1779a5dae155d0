"""A serial that is too much for one edge is spread over more edges of its order."""

import math
from collections.abc import Mapping

# Below this, an edge is not busy, and spreading would only cost cache space.
BUSY_REQUESTS = 500.0
BUSY_BYTES = 20e6
# No serial should bring an edge more than this part of an even share of its cluster's load.
MAX_PART_OF_SHARE = 0.5


def widths(loads: Mapping[int, tuple[float, float]], edges: int) -> dict[int, int]:
    """`loads` gives one cluster's requests and bytes a second, by serial. Widths of 1 are left out."""
    totals = [sum(load[unit] for load in loads.values()) for unit in (0, 1)]
    limits = [
        max(busy, MAX_PART_OF_SHARE * total / edges)
        for busy, total in zip((BUSY_REQUESTS, BUSY_BYTES), totals, strict=True)
    ]
    wanted = {
        serial: min(edges, max(math.ceil(amount / limit) for amount, limit in zip(load, limits, strict=True)))
        for serial, load in loads.items()
    }
    return {serial: width for serial, width in wanted.items() if width > 1}
