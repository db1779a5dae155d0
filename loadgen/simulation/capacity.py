"""How much memory, how many edges, which policy: a planner's questions, answered from a history."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from backbone.config import Config
from backbone.errors import EdgewardError
from backbone.mapping.geo import Geo, IpAddress, Place, parse_address
from backbone.mapping.maps import ClusterMap
from backbone.mapping.steering import Steering, lot_of
from backbone.membership.heartbeats import configured_members
from backbone.membership.members import View
from backbone.naming.names import DEFAULT_GROUP, serial_of
from backbone.units import format_size
from controller.histories.history import History, Ints
from controller.mapping.plan import Situation, make_map
from controller.mapping.resources import Load
from loadgen.charts import Chart
from loadgen.page import Table
from loadgen.simulation.caches import OVERHEAD, UNKNOWN_SIZE, Network, Trace, owners

POLICIES = ("lru", "gdsf")
# Of the bytes of all distinct objects.
DEFAULT_SHARES = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5)
DEFAULT_EDGES = (1, 2, 4, 8)
# After a loss, the hit ratio is taken over this share of all requests.
AFTER_A_LOSS = 0.05

Row = dict[str, Any]


def _client(name: str, geo: Geo) -> tuple[IpAddress | None, Place]:
    try:
        return (address := parse_address(name)), geo.place(address)
    except ValueError:
        return None, Place(DEFAULT_GROUP, 0, None, "")


def mapped_clusters(history: History, config: Config, site: str) -> Ints:
    """For each request, the cluster that the controller would give it under the history's mean load."""
    view, geo, settings = View(configured_members(config)), Geo(config), config.sites[site]
    if not view.members:
        raise EdgewardError("the config has no edges, so no clusters to map clients to")
    clients, seconds = (
        [_client(name, geo) for name in history.user_names],
        max(1.0, float(np.ptp(history.times))),
    )
    requests, sizes = Counter[str](), Counter[str]()
    sent = np.bincount(history.users, history.item_sizes(UNKNOWN_SIZE)[history.items])
    for (_, place), count, size in zip(
        clients, np.bincount(history.users).tolist(), sent.tolist(), strict=True
    ):
        requests[place.group] += count
        sizes[place.group] += size
    loads = {
        (group, settings.traffic_class): Load(requests[group] / seconds, sizes[group] / seconds)
        for group in requests
    }
    locations = {place.group: place.location for _, place in clients if place.location}
    made = make_map(config, Situation(dict.fromkeys(view.clusters, 1.0), loads, {}, locations), ClusterMap())
    steering, serials = (
        Steering(config, view, made),
        [serial_of(site, name, settings.serials) for name in history.item_names],
    )
    pairs, pair_of = np.unique(
        np.column_stack([history.users, np.array(serials)[history.items]]), axis=0, return_inverse=True
    )
    chosen = []
    for user, serial in pairs.tolist():
        address, place = clients[user]
        choice = steering.choose(
            place, settings.traffic_class, lot_of(address) if address else user % 64, serial
        )
        chosen.append(view.clusters.index(choice.cluster) if choice else 0)
    return np.asarray(np.array(chosen)[pair_of.ravel()])


def _row(trace: Trace, memory: int, edges: int, policy: str, prefetch: bool) -> Row:
    network = Network(trace, memory, edges, policy)
    network.replay_with_prefetch() if prefetch else network.replay()
    objects, sizes = trace.ratios(network.hits)
    return {
        "memory": memory,
        "edges": edges,
        "policy": policy,
        "prefetch": prefetch,
        "hit_ratio": objects,
        "byte_hit_ratio": sizes,
        "upstream_bytes": int(trace.sizes[trace.items[~network.hits]].sum()) + network.prefetched_bytes,
    }


def _loss(trace: Trace, memory: int, edges: int, hashing: str) -> Row:
    """The mean over which edge is lost, halfway through."""
    half, after, moved = len(trace.items) // 2, [], []
    window = max(1, int(len(trace.items) * AFTER_A_LOSS))
    for lost in range(min(edges, 4)):
        network = Network(trace, memory, edges, "lru")
        before = network.owners = owners(range(edges), hashing)
        network.replay(slice(half))
        network.owners = owners([name for name in range(edges) if name != lost], hashing)
        network.replay(slice(half, half + window))
        after.append(trace.ratios(network.hits, slice(half, half + window))[0])
        moved.append((before != network.owners)[trace.serials].mean())
    usual = float(network.hits[max(0, half - window) : max(1, half)].mean())
    found = {
        "moved": float(np.mean(moved)),
        "hit_ratio_before": usual,
        "hit_ratio_after": float(np.mean(after)),
    }
    return {"memory": memory, "edges": edges, "hashing": hashing} | found


def study(
    trace: Trace,
    memories: Sequence[int],
    counts: Sequence[int],
    prefetch: bool,
    on_progress: Callable[[float], None],
) -> dict[str, Any]:
    """Memory varies at the fewest edges, and edges at the middle memory."""
    distinct = int((trace.sizes + OVERHEAD).sum())
    memories = sorted(set(memories or (max(1, int(distinct * share)) for share in DEFAULT_SHARES)))
    counts, middle = sorted(set(counts or DEFAULT_EDGES)), memories[(len(memories) - 1) // 2]
    places = dict.fromkeys(
        [*((memory, counts[0]) for memory in memories), *((middle, count) for count in counts)]
    )
    cases = [
        (*place, policy, ahead)
        for place in places
        for policy in POLICIES
        for ahead in (False, True)[: 1 + prefetch]
    ]
    rows = []
    for number, case in enumerate(cases):
        on_progress(number / len(cases))
        rows.append(_row(trace, *case))
    losses = [
        _loss(trace, middle, count, hashing)
        for count in counts
        if count > 1
        for hashing in ("ring", "modulo")
    ]
    return {
        "requests": len(trace.items),
        "objects": len(trace.sizes),
        "distinct_bytes": distinct,
        "caches": rows,
        "losses": losses,
    }


def tables(found: dict[str, Any]) -> list[Table]:
    caches = [
        [
            *(format_size(row["memory"]), str(row["edges"]), _setting(row)),
            *(f"{row['hit_ratio']:.1%}", f"{row['byte_hit_ratio']:.1%}", format_size(row["upstream_bytes"])),
        ]
        for row in found["caches"]
    ]
    losses = [
        [
            str(row["edges"]),
            row["hashing"],
            *(f"{row[key]:.1%}" for key in ("moved", "hit_ratio_before", "hit_ratio_after")),
        ]
        for row in found["losses"]
    ]
    return [
        Table("Hit ratios", ["memory an edge", "edges", "policy", "objects", "bytes", "fetched"], caches),
        *(
            [
                Table(
                    "When an edge is lost",
                    ["edges", "hashing", "objects moved", "hits before", "hits after"],
                    losses,
                )
            ]
            if losses
            else []
        ),
    ]


def _setting(row: Row) -> str:
    return f"{row['policy'].upper()}{' + prefetch' * row['prefetch']}"


def charts(found: dict[str, Any]) -> list[Chart]:
    rows, drawn = found["caches"], []
    fewest, middle = rows[0]["edges"], rows[-1]["memory"]
    for axis, label, kept, show in (
        (
            "memory",
            f"memory, with {fewest} edge{'s' * (fewest > 1)}",
            [r for r in rows if r["edges"] == fewest],
            format_size,
        ),
        ("edges", f"edges, of {format_size(middle)} each", [r for r in rows if r["memory"] == middle], str),
    ):
        marks = {math.log(row[axis]): show(row[axis]) for row in kept}
        for key, title in (("hit_ratio", "Object"), ("byte_hit_ratio", "Byte")):
            series = {
                name: sorted((math.log(row[axis]), 100 * row[key]) for row in kept if _setting(row) == name)
                for name in dict.fromkeys(map(_setting, kept))
            }
            drawn.append(Chart(f"{title} hit ratio against {axis}", label, "%", series, marks))
    return drawn
