"""The config's static DNS records."""

from collections.abc import Iterator
from typing import NamedTuple

from backbone.config.model import Config

DEFAULT_TTL = 3600


class StaticRecord(NamedTuple):
    """One of the config's `records`, with its data in wire format."""

    owner: str
    kind: int
    ttl: int
    data: bytes


def read_record(line: str, config: Config) -> StaticRecord:
    """Raises ValueError with the mend."""
    import dns.exception  # Slow to import, and most configs have no records.
    import dns.name
    import dns.rdatatype
    import dns.zonefile

    try:
        origin = dns.name.from_text(config.domain)
        text = " ".join(line.strip().splitlines())
        (rrset,) = dns.zonefile.read_rrsets(
            text, rdclass=None, origin=origin, default_ttl=DEFAULT_TTL, relativize=False
        )
    except (dns.exception.DNSException, ValueError) as error:
        raise ValueError(
            f'write NAME [TTL] TYPE DATA within the domain, such as "www A 192.0.2.1" ({error})'
        ) from None
    owner = rrset.name.to_text(omit_final_dot=True).lower()
    if f".{owner}".endswith(f".{config.hosts.zone}"):
        raise ValueError(f"names under {config.hosts.zone} are the edges'; choose another")
    if "*" in owner or "\\" in owner or dns.rdatatype.to_text(rrset.rdtype) in ("SOA", "NS", "DNAME", "DS"):
        raise ValueError("wildcards, delegations, DNAME and SOA are not supported; remove this")
    return StaticRecord(owner, rrset.rdtype, rrset.ttl, rrset[0].to_wire(origin=origin) or b"")


def static_records(config: Config) -> Iterator[StaticRecord]:
    return (read_record(line, config) for line in config.records)
