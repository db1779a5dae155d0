"""The names under a network's domain, and their records."""

from collections.abc import Iterable, Iterator

import dns.exception
import dns.name
import dns.rrset
from dns.name import Name
from dns.rrset import RRset

from backbone.address import Address
from backbone.config import Config
from backbone.errors import EdgewardError
from backbone.members import View
from backbone.names import EDGE_TTL
from dns_shim.steering import edges_for

STATIC_TTL = 3600
NEGATIVE_TTL = 20
MAX_ADDRESSES = 8


def _address_records(name: Name, ttl: int, addresses: Iterable[Address]) -> Iterator[RRset]:
    ips = dict.fromkeys(ip for address in addresses if (ip := address.ip))
    for kind, version in (("A", 4), ("AAAA", 6)):
        if texts := [str(ip).partition("%")[0] for ip in ips if ip.version == version]:
            yield dns.rrset.from_text_list(name, ttl, "IN", kind, texts[:MAX_ADDRESSES])


class Zone:
    def __init__(self, config: Config) -> None:
        self._hosts = config.hosts
        try:
            self.apex = dns.name.from_text(config.domain)
            self._static: dict[Name, list[RRset]] = {self.apex: []}
            self._add(dns.name.from_text(config.hosts.zone), [])
            servers = [self._add_server(name, server.address) for name, server in config.dns.items()]
            mailbox = dns.name.from_text("hostmaster", self.apex)
        except dns.exception.DNSException as error:
            raise EdgewardError(f"`domain` and the names in [dns] make no valid DNS name: {error}") from None
        # There are no zone transfers, so the serial and the timers are only for show.
        soa = f"{servers[0]} {mailbox} 1 7200 1800 1209600 {NEGATIVE_TTL}"
        self._static[self.apex] += [
            dns.rrset.from_text(self.apex, STATIC_TTL, "IN", "SOA", soa),
            dns.rrset.from_text_list(self.apex, STATIC_TTL, "IN", "NS", [str(name) for name in servers]),
        ]
        self.negative_soa = dns.rrset.from_text(self.apex, NEGATIVE_TTL, "IN", "SOA", soa)
        self.glue = [rrset for name in servers if name != self.apex for rrset in self._static.get(name, ())]

    def serial_in(self, name: Name) -> int | None:
        return self._hosts.serial_in(name.to_text())

    def records(self, name: Name, view: View) -> list[RRset] | None:
        """All records of a name in this zone, or None if there is no such name."""
        if (serial := self.serial_in(name)) is None:
            return self._static.get(name)
        addresses = (address for edge in edges_for(serial, view) for address in edge.addresses)
        return list(_address_records(name, EDGE_TTL, addresses))

    def _add_server(self, member: str, address: Address) -> Name:
        if address.ip is None:
            return dns.name.from_text(address.host)
        name = dns.name.from_text(member, self.apex)
        self._add(name, _address_records(name, STATIC_TTL, [address]))
        return name

    def _add(self, name: Name, records: Iterable[RRset]) -> None:
        self._static.setdefault(name, []).extend(records)
        # Names between it and the apex exist too: NXDOMAIN would deny all below them (RFC 8020).
        while (name := name.parent()) not in self._static:
            self._static[name] = []
