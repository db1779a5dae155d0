"""Totals of requests. No label comes from a request's own text, so their number is bounded."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator

from edge.context import CacheStatus
from edge.observing.metrics import LATENCY_BOUNDS, Sample

NO_SITE = ""
_STALE = ("stale-while-revalidate", "stale-if-error")


def outcome_of(status: CacheStatus) -> str:
    if status.is_fresh_hit:
        return "hit"
    if status.detail in _STALE or (status.ttl is not None and status.ttl < 0):
        return "stale"
    if status.forward is None:
        return "hit"
    if status.forward in ("method", "bypass"):
        return "pass"
    return "revalidated" if status.status == 304 and status.forward in ("stale", "request") else "miss"


class Tally:
    """The requests of one site, source and outcome."""

    def __init__(self) -> None:
        # By the first digit of the status.
        self.requests = [0] * 10
        self.bytes = 0


class _Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(LATENCY_BOUNDS) + 1)
        self.seconds = 0.0


class Traffic:
    """The counters behind the metrics of requests."""

    def __init__(self) -> None:
        # By source, site and outcome. Three lookups are cheaper than hashing a tuple.
        self._tallies: dict[str, dict[str, dict[str, Tally]]] = {"client": {}, "peer": {}}
        self._first_bytes = {"hit": _Histogram()}
        self.cut: defaultdict[str, int] = defaultdict(int)

    def count(self, site: str, source: str, outcome: str, status: int, size: int) -> None:
        if (of_site := self._tallies[source].get(site)) is None:
            of_site = self._tallies[source][site] = {}
        if (tally := of_site.get(outcome)) is None:
            tally = of_site[outcome] = Tally()
        tally.requests[status // 100] += 1
        tally.bytes += size

    def time(self, outcome: str, seconds: float) -> None:
        if (histogram := self._first_bytes.get(outcome)) is None:
            histogram = self._first_bytes[outcome] = _Histogram()
        histogram.counts[bisect_left(LATENCY_BOUNDS, seconds) if seconds else 0] += 1
        histogram.seconds += seconds

    def samples(self) -> Iterator[Sample]:
        for source, sites in self._tallies.items():
            for site, outcomes in sites.items():
                for outcome, tally in outcomes.items():
                    yield "requests", [site, source, outcome], sum(tally.requests)
                    yield "sent_bytes", [site, source, outcome], tally.bytes
                    for kind, count in enumerate(tally.requests):
                        if count:
                            yield "responses", [site, source, f"{kind}xx"], count
        for site, count in self.cut.items():
            yield "cut_responses", [site], count
        for outcome, histogram in self._first_bytes.items():
            yield "first_byte_seconds", [outcome, "sum"], histogram.seconds
            for index, count in enumerate(histogram.counts):
                yield "first_byte_seconds", [outcome, str(index)], count
