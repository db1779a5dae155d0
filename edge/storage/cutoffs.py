"""Moments before which stored responses may have missed a purge or a write that left no mark here."""

import math
from dataclasses import dataclass, field


@dataclass
class Cutoffs:
    everything: float = -math.inf
    # By site: when its keys last changed. Under the rules in between, a purge of a URL with a query named
    # another key than the one that it has now.
    queries: dict[str, float] = field(default_factory=dict)

    def covers(self, site: str, key: bytes, requested_at: float) -> bool:
        return requested_at < self.everything or (
            b"?" in key and requested_at < self.queries.get(site, -math.inf)
        )
