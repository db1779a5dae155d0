"""Where a user's request goes. Users live in the network's regions, each with a resolver that honours TTLs."""

import asyncio
import time
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from random import Random

import dns.asyncquery
import dns.edns
import dns.exception
import dns.message

from backbone.config import Config
from backbone.mapping.steering import NETWORK_BITS
from backbone.membership.members import Member
from backbone.naming.address import Address

DNS_SECONDS = 2.0
# On loopback, a region's users connect from this many addresses of its own.
SOURCES_A_REGION = 8


class NotResolved(Exception):
    """No name server gave an edge for a hostname."""


@dataclass(frozen=True)
class Region:
    """Where some simulated users live, and the addresses that they send from."""

    name: str
    network: IPv4Network | IPv6Network | None

    def source_for(self, user: int) -> str | None:
        block = self.network
        if block is None or not block.is_loopback or block.num_addresses <= SOURCES_A_REGION + 1:
            return None
        return str(block[1 + user % SOURCES_A_REGION])


def regions_of(config: Config | None) -> list[Region]:
    named = config.regions.items() if config else ()
    return [Region(name, region.networks[0]) for name, region in named if region.networks] or [
        Region("", None)
    ]


class Resolver:
    """Asks the network's name servers for a region's edges, and keeps each answer for its TTL."""

    def __init__(self, config: Config, edges: list[Member], chance: Random) -> None:
        self._servers = [
            server.address for server in config.dns.values() if server.tier != "high" and server.address.ip
        ]
        self._config, self._edges, self._chance = config, edges, chance
        self._answers: dict[tuple[Region, str], tuple[float, list[Member]]] = {}
        self._asking: dict[tuple[Region, str], asyncio.Task[list[Member]]] = {}

    def cached(self, region: Region, host: str) -> list[Member] | None:
        expires, edges = self._answers.get((region, host), (0, []))
        return edges if time.monotonic() < expires else None

    async def resolve(self, region: Region, host: str) -> list[Member]:
        if (key := (region, host)) not in self._asking:
            self._asking[key] = asyncio.create_task(self._ask(region, host))
            self._asking[key].add_done_callback(
                lambda task: self._asking.pop(key).cancelled() or task.exception()
            )
        return await asyncio.shield(self._asking[key])

    async def _ask(self, region: Region, host: str) -> list[Member]:
        name, hosts, options = host.partition(":")[0], self._config.hosts, list[dns.edns.Option]()
        if block := region.network:
            options.append(
                dns.edns.ECSOption(
                    str(block.network_address), max(block.prefixlen, NETWORK_BITS[block.version])
                )
            )
        kind = (
            "A" if any(edge.address.ip and edge.address.ip.version == 4 for edge in self._edges) else "AAAA"
        )
        query = dns.message.make_query(
            name if hosts.serial_in(name) is not None else hosts.site_target(name), kind, options=options
        )
        for server in self._chance.sample(self._servers, len(self._servers)) * 2:
            try:
                reply = await dns.asyncquery.udp(
                    query, server.host, DNS_SECONDS, server.port, one_rr_per_rrset=True
                )
            except (dns.exception.DNSException, OSError):
                continue
            if edges := [edge for record in reply.answer for edge in self._edges_at(record[0].to_text())]:
                self._answers[region, host] = time.monotonic() + reply.answer[0].ttl, edges
                return edges
        raise NotResolved

    def _edges_at(self, address: str) -> list[Member]:
        """DNS gives no port. An edge that joined since the start is taken to have the others'."""
        known = [edge for edge in self._edges if edge.address.host == address]
        model = self._edges[0]
        return known or [Member(address, "", Address(address, model.address.port), tls_port=model.tls_port)]
