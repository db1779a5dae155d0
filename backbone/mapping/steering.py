"""From a client's place to its cluster and edges. Name servers, redirects and `status --explain` all ask here."""

import zlib
from typing import NamedTuple

from backbone.config import Config
from backbone.mapping.geo import IpAddress, Place
from backbone.mapping.maps import ClusterMap, Option
from backbone.mapping.preferences import options_for
from backbone.membership.members import Member, View
from backbone.naming.names import serials_of

# A group that is split among clusters is divided by networks of this size.
NETWORK_BITS = {4: 24, 6: 48}
LOTS = 64
# Resolvers shuffle addresses, so each one past the owner costs hits. The second is for when the first fails.
MIN_ADDRESSES, MAX_ADDRESSES = 2, 8
# Multiples of it fall evenly over [0, 1), so that even one resolver's serials follow a group's shares.
_GOLDEN = 0.6180339887498949


class Choice(NamedTuple):
    """The cluster that a client is sent to, and why."""

    cluster: str
    why: str


def network_of(address: IpAddress) -> int:
    return int(address) >> (address.max_prefixlen - NETWORK_BITS[address.version])


def lot_of(address: IpAddress) -> int:
    return zlib.crc32(network_of(address).to_bytes(8)) % LOTS


def classes_by_serial(config: Config) -> dict[int, str]:
    """A hostname names no site. Where two sites have a serial in common, the first in the config decides."""
    return {
        serial: site.traffic_class
        for name, site in reversed(config.sites.items())
        for serial in serials_of(name, site.serials)
    }


class Steering:
    """Picks a client's cluster and edges, from one map and one view of the live edges."""

    def __init__(self, config: Config, view: View, cluster_map: ClusterMap) -> None:
        self._config = config
        self.view = view
        self.map = cluster_map

    def is_split(self, group: str) -> bool:
        return any(len(shares) > 1 for shares in self.map.shares.get(group, {}).values())

    def options(self, place: Place) -> list[Option]:
        """The clusters with live edges, best first."""
        live = self.view.clusters
        mapped = [option for option in self.map.options.get(place.group, ()) if option.cluster in live]
        others = set(live) - {option.cluster for option in mapped}
        return mapped + options_for(self._config, place.group, others, place.location)

    def choose(self, place: Place, traffic_class: str, lot: int, serial: int) -> Choice | None:
        """None if no edge is known."""
        shares = self.map.shares.get(place.group, {}).get(traffic_class, {})
        live = {cluster: share for cluster, share in sorted(shares.items()) if cluster in self.view.clusters}
        point = (lot / LOTS + serial * _GOLDEN) % 1 * sum(live.values())
        for cluster, share in live.items():
            if (point := point - share) < 1e-9:
                return Choice(cluster, f"map {self.map.version} gives it {share:.0%} of this traffic")
        if not (options := self.options(place)):
            return None
        lacking = f"{', '.join(shares)} has no live edge" if shares else "no map has this group yet"
        return Choice(options[0].cluster, f"{lacking}, and it is the best that is alive")

    def width(self, cluster: str, serial: int) -> int:
        return min(MAX_ADDRESSES, self.map.spread.get(cluster, {}).get(serial, 1))

    def answers(self, cluster: str, serial: int) -> list[list[Member]]:
        """The lists of edges to give in turn: one, unless the serial is hot."""
        order, width = self.view.order(cluster, serial), self.width(cluster, serial)
        return _rotations(order[:width]) if width > 1 else [order[:MIN_ADDRESSES]]

    def site_answers(self, cluster: str) -> list[list[Member]]:
        """A site's own hostname brings all its serials, so every edge takes a turn."""
        members = [member for member in self.view.members.values() if member.cluster == cluster]
        return [each[:MAX_ADDRESSES] for each in _rotations(members)]


def _rotations(members: list[Member]) -> list[list[Member]]:
    return [members[first:] + members[:first] for first in range(len(members))]
