"""Moments before which stored responses may have missed a purge or a write that left no mark here."""

import math
from dataclasses import dataclass, field


@dataclass
class Cutoffs:
    """Says which entries must be revalidated because of when they were fetched."""

    everything: float = -math.inf
    # By site: when its keys last changed. Under the rules before, a URL with a query may have had another key,
    # and so may one that a purge has named.
    queries: dict[str, float] = field(default_factory=dict)

    def covers(self, site: str, requested_at: float, may_have_moved: bool) -> bool:
        return requested_at < self.everything or (
            may_have_moved and requested_at < self.queries.get(site, -math.inf)
        )
