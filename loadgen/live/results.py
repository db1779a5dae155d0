"""Counts from the drivers, gathered into the figures of a run."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from hdrh.histogram import HdrHistogram

from loadgen.live.fetcher import Outcome

FORMAT = 1
PERCENTILES = (50, 75, 90, 95, 99, 99.9, 99.99)
MAX_MICROSECONDS = 3600 * 10**6
BUSY_CPU, LATE_MS = 0.9, 20.0


@dataclass
class Tick:
    """What one driver saw in a second or so."""

    second: int = 0
    # Microseconds from the intended start, of requests that were answered.
    latencies: Counter[int] = field(default_factory=Counter)
    # How late the driver started visits.
    lags: Counter[int] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)
    errors: Counter[str] = field(default_factory=Counter)
    edges: Counter[str] = field(default_factory=Counter)
    regions: Counter[str] = field(default_factory=Counter)
    cpu_seconds: float = 0.0

    def record(self, outcome: Outcome, seconds: float, region: str) -> None:
        counts, (edge, hit, offloaded), size = self.counts, outcome.served, outcome.size
        counts["requests"] += 1
        if size or outcome.error is None:
            self.latencies[int(seconds * 1e6)] += 1
        if outcome.error is not None:
            self.errors[outcome.error] += 1
            return
        counts["bytes"] += size
        counts["verified"] += outcome.verified
        if region:
            self.regions[region] += 1
        if edge is not None:
            self.edges[edge] += 1
        if hit is not None:
            counts["judged"] += 1
            counts["judged_bytes"] += size
            counts["hits"] += hit
            counts["hit_bytes"] += hit * size
            counts["offloaded_bytes"] += offloaded * size


def _histogram(values: Iterable[tuple[int, int]] = (), digits: int = 3) -> Any:
    histogram = HdrHistogram(1, MAX_MICROSECONDS, digits)
    _add(histogram, values)
    return histogram


def _add(histogram: Any, values: Iterable[tuple[int, int]]) -> None:
    for value, times in values:
        histogram.record_value(min(max(value, 1), MAX_MICROSECONDS), times)


def _milliseconds(histogram: Any, percentiles: Iterable[float]) -> dict[str, float | None]:
    found = histogram.get_percentile_to_value_dict(list(percentiles)) if histogram.total_count else {}
    return {f"p{each:g}": found[each] / 1000 if each in found else None for each in percentiles}


def _share(part: float, whole: float) -> float | None:
    return round(part / whole, 5) if whole else None


class Results:
    """Adds the drivers' ticks up into a run's timeline and summary."""

    def __init__(self, about: dict[str, Any], processes: int) -> None:
        self._about, self._processes = about, processes
        self._latency, self._lag = _histogram(), _histogram(digits=2)
        self.total = Tick()
        self._open: dict[int, list[Tick]] = {}
        self.timeline: list[dict[str, Any]] = []

    def add(self, tick: Tick) -> None:
        _add(self._latency, tick.latencies.items())
        _add(self._lag, tick.lags.items())
        for name in ("counts", "errors", "edges", "regions"):
            getattr(self.total, name).update(getattr(tick, name))
        self.total.cpu_seconds += tick.cpu_seconds
        self._open.setdefault(tick.second, []).append(tick)
        # The last, partial tick of a driver has no second.
        if tick.second and len(self._open[tick.second]) == self._processes:
            ticks = self._open.pop(tick.second)
            counts = sum((each.counts for each in ticks), Counter[str]())
            self.timeline.append(
                {
                    "second": tick.second,
                    "requests": counts["requests"],
                    "errors": sum(each.errors.total() for each in ticks),
                    "hit_ratio": _share(counts["hits"], counts["judged"]),
                    **_milliseconds(
                        _histogram((pair for each in ticks for pair in each.latencies.items()), 2), (50, 99)
                    ),
                }
            )

    def summary(self, seconds: float, notes: Iterable[str] = ()) -> dict[str, Any]:
        counts, errors, latency = self.total.counts, self.total.errors, self._latency
        lag, cpu = (
            _milliseconds(self._lag, (99,))["p99"] or 0,
            self.total.cpu_seconds / self._processes / seconds,
        )
        warnings = list(notes)
        if cpu > BUSY_CPU or lag > LATE_MS:
            warnings.append(
                f"The generator is itself a bottleneck: it used {cpu:.0%} of its cores and started visits up to "
                f"{lag:.0f} ms late. Add --processes, run it on another machine, or lower the rate."
            )
        if counts["queued"]:
            warnings.append(
                f"{counts['queued']:,} visits waited for one of --concurrency slots, which counts as latency."
            )
        extremes = {"mean": latency.get_mean_value(), "max": latency.get_max_value()}
        return {
            "format": FORMAT,
            **self._about,
            "seconds": round(seconds, 3),
            "requests": counts["requests"],
            "rate": round(counts["requests"] / seconds, 1),
            "bytes": counts["bytes"],
            "latency_ms": _milliseconds(latency, PERCENTILES)
            | {
                name: round(value / 1000, 3) if latency.total_count else None
                for name, value in extremes.items()
            },
            "hit_ratio": _share(counts["hits"], counts["judged"]),
            "byte_hit_ratio": _share(counts["hit_bytes"], counts["judged_bytes"]),
            "origin_offload": _share(counts["offloaded_bytes"], counts["bytes"])
            if counts["judged"]
            else None,
            "verified": counts["verified"],
            "extra_requests": counts["extra"],
            "errors": errors.total(),
            "errors_by_kind": dict(errors.most_common()),
            "edges": dict(sorted(self.total.edges.most_common(100))),
            "regions": dict(sorted(self.total.regions.items())),
            "generator": {"cpu": round(cpu, 3), "lag_p99_ms": lag},
            "warnings": warnings,
            "timeline": self.timeline,
        }
