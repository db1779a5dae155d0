"""From loads and measurements to a map."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from backbone.config import Config
from backbone.config.steering import Cluster, Location
from backbone.mapping.maps import ClusterMap, Option
from backbone.mapping.preferences import Path
from backbone.naming.names import DEFAULT_GROUP
from controller.mapping.matching import place_overflow, stable_allocation
from controller.mapping.resources import Load, ResourceTree
from controller.mapping.scores import BASES, score_table

# A group leaves its cluster only for one that is better by more than this share, and this many milliseconds.
STICKY_SHARE = 0.1
STICKY_MS = 1.0
OPTIONS_KEPT = 3
# A silent group is mapped too, and not to a cluster that is full.
IDLE = Load(requests=0.001, bytes=10.0)


@dataclass
class Situation:
    """What a map is made from: the live clusters, the loads, and what is known of paths and places."""

    # The clusters that can serve, each with the share of its capacity that is alive.
    clusters: Mapping[str, float]
    # By group and traffic class.
    loads: Mapping[tuple[str, str], Load] = field(default_factory=dict)
    # By group and cluster.
    measured: Mapping[str, Mapping[str, Path]] = field(default_factory=dict)
    # Of groups that the config does not place.
    locations: Mapping[str, Location] = field(default_factory=dict)


def make_map(config: Config, situation: Situation, previous: ClusterMap) -> ClusterMap:
    """With neither version nor spread. `situation` must have a cluster."""
    clusters, tree = sorted(situation.clusters), ResourceTree(config.resources)
    classes = sorted({site.traffic_class for site in config.sites.values()})
    groups = sorted({DEFAULT_GROUP, *config.regions, *(group for group, _ in situation.loads)})
    suitors = [(group, kind) for group in groups for kind in classes]
    scores, bases = score_table(config, groups, clusters, situation.locations, situation.measured)

    likes = np.repeat(scores, len(classes), axis=0)
    _favour_previous(likes, suitors, clusters, previous)
    demands = []
    for group, kind in suitors:
        load = situation.loads.get((group, kind), IDLE)
        demands.append(
            tree.demands(kind, Load(max(load.requests, IDLE.requests), max(load.bytes, IDLE.bytes)))
        )
    capacities = [
        tree.capacities((config.clusters.get(name) or Cluster()).capacity, situation.clusters[name])
        for name in clusters
    ]
    # Both sides go by the same scores, which makes the result exact although resources differ in unit.
    allocation = stable_allocation(demands, likes, likes, capacities)
    place_overflow(allocation, demands, likes, capacities)

    shares: dict[str, dict[str, dict[str, float]]] = {group: {} for group in groups}
    for (group, kind), placed in zip(suitors, allocation.shares, strict=True):
        shares[group][kind] = {
            clusters[index]: kept for index, share in placed.items() if (kept := round(share, 4))
        }
    use = {
        name: {
            resource: round(load / limit, 4)
            for resource, load, limit in zip(tree.names, used, limits, strict=True)
            if limit < np.inf
        }
        for name, used, limits in zip(clusters, allocation.used, capacities, strict=True)
    }
    return ClusterMap(shares=shares, options=_best_options(groups, clusters, scores, bases), use=use)


def _favour_previous(
    likes: NDArray[np.float32], suitors: list[tuple[str, str]], clusters: list[str], previous: ClusterMap
) -> None:
    column = {name: index for index, name in enumerate(clusters)}
    pairs = [
        (row, column[name])
        for row, (group, kind) in enumerate(suitors)
        for name in previous.shares.get(group, {}).get(kind, ())
        if name in column
    ]
    if pairs:
        where = tuple(np.array(pairs).T)
        likes[where] = likes[where] * (1 - STICKY_SHARE) - STICKY_MS


def _best_options(
    groups: list[str], clusters: list[str], scores: NDArray[np.float32], bases: NDArray[np.int8]
) -> dict[str, list[Option]]:
    kept = min(OPTIONS_KEPT, len(clusters))
    best = np.argpartition(scores, kept - 1, axis=1)[:, :kept]
    rows = zip(
        np.take_along_axis(scores, best, 1).astype(float).round(2).tolist(),
        best.tolist(),
        np.take_along_axis(bases, best, 1).tolist(),
        strict=True,
    )
    return {
        group: [
            Option(clusters[index], score, BASES[basis])
            for score, index, basis in sorted(zip(*row, strict=True))
        ]
        for group, row in zip(groups, rows, strict=True)
    }
