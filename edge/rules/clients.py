"""Who a request is from, as far as rules care: the address, its network and its country."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Final

from backbone.mapping.geo import parse_address
from backbone.naming.address import client_behind
from edge.http.headers import Headers
from edge.http.messages import Request

MAX_REMEMBERED: Final = 20_000
_LONGEST_REMEMBERED: Final = 200

Address = IPv4Address | IPv6Address
Networks = Sequence[IPv4Network | IPv6Network]


def _place_of(address: Address) -> int:
    return int(address) + (1 << 128 if address.version == 6 else 0)


class Blocks:
    """A set of CIDR blocks, however long."""

    def __init__(self, networks: Networks) -> None:
        # Where each run of addresses begins, and where it has ended.
        self._bounds: list[int] = []
        spans = [
            (_place_of(each.network_address), _place_of(each.broadcast_address) + 1) for each in networks
        ]
        for start, stop in sorted(spans):
            if self._bounds and start <= self._bounds[-1]:
                self._bounds[-1] = max(self._bounds[-1], stop)
            else:
                self._bounds += [start, stop]

    def holds(self, address: Address) -> bool:
        return bisect_right(self._bounds, _place_of(address)) % 2 == 1


class Client:
    """One address, with all that has been worked out about it."""

    def __init__(self, address: Address, country: str) -> None:
        self.address = address
        self.country = country
        # One subscriber has a whole /64. The number is the same in every worker of an edge.
        self.subscriber = hash(address.packed[:8]) & (2**60 - 1)
        # The facts about it, for the site that asked last.
        self.facts = 0
        self.facts_for: object = None


class Clients:
    """Finds a request's client, past trusted proxies."""

    def __init__(self, trusted: Networks, country_of: Callable[[Address], str] | None) -> None:
        self._trusted = trusted
        self._country_of = country_of
        self._known: dict[str, Client] = {}

    def of(self, request: Request) -> Client:
        name, chain = request.remote, ""
        if request.fields.from_trusted_proxy:
            chain = Headers(list(request.fields.forwarded)).get(b"x-forwarded-for", b"").decode("latin-1")
            name = f"{chain} {name}"
        if (client := self._known.get(name)) is None:
            address = parse_address(client_behind(request.remote, chain.split(","), self._trusted))
            client = Client(address, self._country_of(address) if self._country_of else "")
            if len(self._known) >= MAX_REMEMBERED:
                self._known.clear()
            if len(name) <= _LONGEST_REMEMBERED:
                self._known[name] = client
        return client
