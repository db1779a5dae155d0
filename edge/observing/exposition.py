"""Snapshots in Prometheus's text format."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from edge.observing.metrics import LATENCY_BOUNDS, METRICS, Snapshot, merge

_BOUNDS = [*map(str, LATENCY_BOUNDS), "+Inf"]


class _Merged(Collector):
    def __init__(self, snapshots: list[Snapshot]) -> None:
        self._values = merge(snapshots)

    def collect(self) -> Iterator[Metric]:
        for name, series in self._values.items():
            metric = METRICS[name]
            full_name = name if name.startswith("process_") else f"edgeward_{name}"
            if metric.kind == "histogram":
                histogram = HistogramMetricFamily(full_name, metric.help, labels=metric.labels)
                for labels in sorted({labels[:-1] for labels in series}):
                    counts = accumulate(series.get((*labels, str(i)), 0) for i in range(len(_BOUNDS)))
                    buckets = list(zip(_BOUNDS, counts, strict=True))
                    histogram.add_metric(labels, buckets, series.get((*labels, "sum"), 0))
                yield histogram
            else:
                kind = CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily
                family = kind(full_name, metric.help, labels=metric.labels)
                for labels, value in sorted(series.items()):
                    family.add_metric(labels, value)
                yield family


def expose(snapshots: list[Snapshot]) -> bytes:
    return generate_latest(_Merged(snapshots))
