"""What an edge's probes say of an origin."""

from backbone.balancing import Health
from backbone.config.origins import HealthCheck
from edge.upstream.errors import NO_DESCRIPTORS


class OriginHealth(Health):
    """A probe that the edge had no descriptor for counts neither way."""

    def note(self, trouble: str | None, check: HealthCheck) -> None:
        if trouble != NO_DESCRIPTORS:
            super().note(trouble, check)
