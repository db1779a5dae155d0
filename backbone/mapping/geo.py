"""Which client group an address belongs to, by the config's CIDR blocks and then by a MaxMind database."""

import logging
from bisect import bisect_right
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import Any, NamedTuple

from backbone.config import Config
from backbone.config.steering import Location
from backbone.errors import EdgewardError
from backbone.naming.names import DEFAULT_GROUP

log = logging.getLogger(__name__)

IpAddress = IPv4Address | IPv6Address
# Too wide to be served from one place, so each state or province is a group.
_WIDE_COUNTRIES = frozenset({"US", "CA", "RU", "CN", "BR", "AU", "IN"})


class Place(NamedTuple):
    """The client group that an address is in, and why."""

    group: str
    # Every address that shares this many leading bits is in the same group.
    prefix: int
    location: Location | None
    why: str


def parse_address(text: str) -> IpAddress:
    address = ip_address(text.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address


class _Runs:
    """Nested blocks, flattened into runs of addresses with one region each, or none."""

    def __init__(self, blocks: Iterable[tuple[IPv4Network | IPv6Network, str]], bits: int) -> None:
        self._bits = bits
        changes: dict[int, str | None] = {0: None}
        around: list[tuple[int, str | None]] = [(2**bits + 1, None)]

        def close_up_to(position: int) -> None:
            while around[-1][0] <= position:
                end, _ = around.pop()
                changes[end] = around[-1][1]

        for start, length, region in sorted((int(b.network_address), b.prefixlen, r) for b, r in blocks):
            close_up_to(start)
            changes[start] = region
            around.append((start + 2 ** (bits - length), region))
        close_up_to(2**bits)
        self._starts: list[int] = []
        self._regions: list[str | None] = []
        for start, name in changes.items():
            if start < 2**bits and (not self._regions or self._regions[-1] != name):
                self._starts.append(start)
                self._regions.append(name)
        self._starts.append(2**bits)

    def find(self, address: int) -> tuple[str | None, int]:
        """The region, and the length of the widest block around the address that lies within its run."""
        index = bisect_right(self._starts, address) - 1
        outside = [
            each for each in (self._starts[index] - 1, self._starts[index + 1]) if 0 <= each < 2**self._bits
        ]
        prefix = max((self._bits + 1 - (address ^ each).bit_length() for each in outside), default=0)
        return self._regions[index], prefix


class Geo:
    """Finds the client group and the location of an IP address."""

    def __init__(self, config: Config) -> None:
        regions = self._regions = config.regions
        blocks = [(block, name) for name, region in regions.items() for block in region.networks]
        self._runs = {
            version: _Runs((each for each in blocks if each[0].version == version), bits)
            for version, bits in ((4, 32), (6, 128))
        }
        self._by_country = {code: name for name, region in regions.items() for code in region.countries}
        self._by_continent = {code: name for name, region in regions.items() for code in region.continents}
        self._database = None
        if path := config.mapping.database:
            import maxminddb

            try:
                # In memory, so that an update which overwrites the file cannot crash the process.
                self._database = maxminddb.open_database(path, maxminddb.MODE_MEMORY)
            except (OSError, ValueError, maxminddb.InvalidDatabaseError) as error:
                raise EdgewardError(f"mapping.database: {path} is not a MaxMind database: {error}") from None

    def place(self, address: IpAddress) -> Place:
        name, prefix = self._runs[address.version].find(int(address))
        if name is not None:
            return Place(name, prefix, self._regions[name].location, "one of its networks holds the address")
        if self._database is None:
            return Place(DEFAULT_GROUP, prefix, None, "no region's networks hold the address")
        record, length = self._look_up(address)
        return self._by_record(record, max(prefix, length))

    def country(self, address: IpAddress) -> str:
        """Its ISO code; empty if the database does not know."""
        return str(_field(self._look_up(address)[0], "country", "iso_code") or "").upper()

    def _look_up(self, address: IpAddress) -> tuple[dict[str, Any], int]:
        try:
            record, length = self._database.get_with_prefix_len(address) if self._database else (None, 0)
        except (ValueError, RuntimeError) as error:  # IPv6 in a database of IPv4, or a damaged file.
            log.debug("cannot look up %s: %s", address, error)
            record, length = None, 0
        return record if isinstance(record, dict) else {}, length

    def _by_record(self, record: dict[str, Any], prefix: int) -> Place:
        country, continent = _field(record, "country", "iso_code"), _field(record, "continent", "code")
        latitude, longitude = _field(record, "location", "latitude"), _field(record, "location", "longitude")
        location = None if latitude is None or longitude is None else (float(latitude), float(longitude))
        if name := self._by_country.get(country) or self._by_continent.get(continent):
            why = f"the database puts the address in {country or continent}"
            return Place(name, prefix, self._regions[name].location or location, why)
        if country is None:
            return Place(DEFAULT_GROUP, prefix, None, "neither a region nor the database knows the address")
        part = _field(record, "subdivisions", 0, "iso_code") if country in _WIDE_COUNTRIES else None
        # In capitals, which no region's name has.
        group = f"{country}-{part}".upper() if part else str(country).upper()
        return Place(group, prefix, location, "the database puts the address there, and no region names it")


def _field(record: Any, *path: str | int) -> Any:
    try:
        for step in path:
            record = record[step]
    except (LookupError, TypeError):
        return None
    return record
