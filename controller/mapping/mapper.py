"""Keeps what the edges' reports have shown, and makes each period's map from it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from backbone.config import Config
from backbone.config.steering import Location
from backbone.mapping.control import LoadReport
from backbone.mapping.maps import ClusterMap
from backbone.mapping.preferences import Path
from backbone.membership.members import Member, View
from controller.mapping.hot import widths
from controller.mapping.loads import LoadForecast
from controller.mapping.plan import Situation, make_map
from controller.mapping.resources import Load

# A path counts once this many connections have been measured, and each one moves it by one part in this many.
MIN_MEASURED, PATH_MEMORY = 5, 50
# So that a cluster which was bad for a group is tried again some day.
FORGET_PATH_SECONDS = 6 * 3600


class _Measured:
    def __init__(self) -> None:
        self.connections = 0
        self.rtt_ms = self.loss = self.seen_at = 0.0

    def add(self, connections: int, rtt_ms: float, loss: float, now: float) -> None:
        self.connections += connections
        weight = min(1, connections / min(self.connections, PATH_MEMORY))
        self.rtt_ms += weight * (rtt_ms - self.rtt_ms)
        self.loss += weight * (loss - self.loss)
        self.seen_at = now


class Mapper:
    """Learns loads and paths from the edges' reports, and makes the next map from them."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._loads: LoadForecast[tuple[str, str]] = LoadForecast()
        self._serials: LoadForecast[tuple[str, int]] = LoadForecast()
        self._paths: defaultdict[tuple[str, str], _Measured] = defaultdict(_Measured)
        self._locations: dict[str, Location] = {}

    def observe(self, reports: Sequence[LoadReport], now: float) -> None:
        if not reports:
            return  # Edges report even when idle, so this is a gap in the reports and not in the load.
        seconds: defaultdict[str, float] = defaultdict(float)
        for report in reports:
            seconds[report.reporter] += report.seconds
        loads: list[tuple[tuple[str, str], Load]] = []
        serials: list[tuple[tuple[str, int], Load]] = []
        for report in reports:
            span = seconds[report.reporter]
            loads += [((group, kind), Load(n / span, size / span)) for group, kind, n, size in report.loads]
            serials += [
                ((report.cluster, serial), Load(n / span, size / span)) for serial, n, size in report.serials
            ]
            for group, connections, rtt_ms, sent, resent in report.paths:
                if connections > 0 and sent > 0:
                    self._paths[group, report.cluster].add(connections, rtt_ms, resent / sent, now)
            for group, latitude, longitude in report.locations:
                self._locations.setdefault(group, (latitude, longitude))
        self._loads.observe(loads)
        self._serials.observe(serials)
        for key in [key for key, path in self._paths.items() if now - path.seen_at > FORGET_PATH_SECONDS]:
            del self._paths[key]

    def next_map(self, known: Iterable[Member], view: View, previous: ClusterMap, now: float) -> ClusterMap:
        """`previous` itself if nothing that matters has changed."""
        if not view.members:
            return previous
        weights: defaultdict[str, list[float]] = defaultdict(lambda: [0, 0])
        for member in ({member.name: member for member in known} | view.members).values():
            weights[member.cluster][0] += member.weight * (member.name in view.members)
            weights[member.cluster][1] += member.weight
        alive = {cluster: live / total for cluster, (live, total) in weights.items() if live}
        measured: defaultdict[str, dict[str, Path]] = defaultdict(dict)
        for (group, cluster), path in self._paths.items():
            if path.connections >= MIN_MEASURED:
                measured[group][cluster] = Path(round(path.rtt_ms), round(path.loss, 3))
        made = make_map(
            self._config, Situation(alive, self._loads.predicted, measured, self._locations), previous
        )
        made = replace(made, version=previous.version, made_at=previous.made_at, spread=self._spread(view))
        # The clock keeps versions rising when Redis has lost the last one.
        return (
            previous
            if made == previous
            else replace(made, version=max(previous.version + 1, int(now)), made_at=now)
        )

    def _spread(self, view: View) -> dict[str, dict[int, int]]:
        by_cluster: defaultdict[str, dict[int, tuple[float, float]]] = defaultdict(dict)
        for (cluster, serial), load in self._serials.predicted.items():
            by_cluster[cluster][serial] = load
        sizes = Counter(member.cluster for member in view.members.values())
        return {name: hot for name, edges in sizes.items() if (hot := widths(by_cluster[name], edges))}
