"""Boils a worker's metrics down to the few figures that the dashboard shows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from edge.observing.metrics import Sample
from edge.observing.traffic import NO_SITE

_LEVELS = ("cache_used_bytes", "cache_capacity_bytes")


def _figures(name: str, labels: list[str]) -> Iterator[str]:
    """Those that a sample adds to. What peers ask for is left out, or it would count twice."""
    match name, labels:
        case _, [site, *_] if site == NO_SITE:
            return  # Probes and scanners.
        case "requests", [_, "client", outcome]:
            yield "requests"
            if outcome in ("hit", "stale"):
                yield "hits"
        case "sent_bytes", [_, "client", _]:
            yield "bytes"
        case "responses", [_, "client", "5xx"]:
            yield "errors"
        case "origin_requests", _:
            yield "origin_requests"
        case "origin_received_bytes", _:
            yield "origin_bytes"
        case "prefetch_bytes", [fate]:
            yield f"prefetch_{fate}"
        case _, ["memory"] if name in _LEVELS:
            yield name


class UsageMeter:
    """Turns running totals into the counts of one period."""

    def __init__(self) -> None:
        self._totals: dict[str, float] = {}

    def take(self, samples: Iterable[Sample]) -> tuple[dict[str, float], dict[str, float]]:
        """The counts since the last call, and the levels."""
        totals: defaultdict[str, float] = defaultdict(float)
        for name, labels, value in samples:
            for figure in _figures(name, labels):
                totals[figure] += value
        levels = {name: totals.pop(name, 0) for name in _LEVELS}
        # A total falls when a reload removes an origin.
        counts = {name: max(0, total - self._totals.get(name, 0)) for name, total in totals.items()}
        self._totals = totals
        return counts, levels
