"""Totals of requests. No label comes from a request's own text, so their number is bounded."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator

from edge.errand import Trail
from edge.observing.metrics import LATENCY_BOUNDS, Sample

NO_SITE = ""
_STALE = ("stale-while-revalidate", "stale-if-error")


def outcome_of(trail: Trail) -> str:
    if trail.detail in _STALE or (trail.ttl is not None and trail.ttl < 0):
        return "stale"
    if trail.forward is None:
        return "hit"
    if trail.forward in ("method", "bypass"):
        return "pass"
    return "revalidated" if trail.status == 304 and trail.forward in ("stale", "request") else "miss"


class Tally:
    __slots__ = ("bytes", "requests", "site")

    def __init__(self, site: str = NO_SITE) -> None:
        self.site = site
        self.requests = self.bytes = 0


class Traffic:
    def __init__(self) -> None:
        self._tallies: defaultdict[tuple[str, str, str, int], Tally] = defaultdict(Tally)
        # Of the short cut, which reads no clock for this.
        self._immediate: dict[tuple[str, int], Tally] = {}
        self._buckets: defaultdict[str, list[int]] = defaultdict(lambda: [0] * (len(LATENCY_BOUNDS) + 1))
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self.cut: defaultdict[str, int] = defaultdict(int)

    def of_immediate_hits(self, site: str, status: int) -> Tally:
        return self._immediate.setdefault((site, status // 100), Tally(site))

    def count(self, site: str, source: str, outcome: str, status: int, size: int) -> None:
        tally = self._tallies[site, source, outcome, status // 100]
        tally.requests += 1
        tally.bytes += size

    def time(self, outcome: str, seconds: float) -> None:
        self._buckets[outcome][bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self._seconds[outcome] += seconds

    def samples(self) -> Iterator[Sample]:
        """Those of the same name and labels are to be added up."""
        hits = {(site, "client", "hit", kind): tally for (site, kind), tally in self._immediate.items()}
        for (site, source, outcome, kind), tally in (*self._tallies.items(), *hits.items()):
            yield "requests", [site, source, outcome], tally.requests
            yield "sent_bytes", [site, source, outcome], tally.bytes
            yield "responses", [site, source, f"{kind}xx"], tally.requests
        for site, count in self.cut.items():
            yield "cut_responses", [site], count
        yield "first_byte_seconds", ["hit", "0"], sum(tally.requests for tally in hits.values())
        for outcome, counts in self._buckets.items():
            yield "first_byte_seconds", [outcome, "sum"], self._seconds[outcome]
            for index, count in enumerate(counts):
                yield "first_byte_seconds", [outcome, str(index)], count
