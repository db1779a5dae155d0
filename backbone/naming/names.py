"""Hostnames, serials and the URLs that name objects on edges."""

import re
from dataclasses import dataclass
from hashlib import blake2b

DEFAULT_DOMAIN = "cdn.localhost"
DEFAULT_SERIALS = 16
# The group of client addresses that nothing places.
DEFAULT_GROUP = "default"
SERIAL_SPACE = 1000
# Of a serial hostname's addresses, in seconds.
EDGE_TTL = 20
DEFAULT_PORTS = {"http": 80, "https": 443}
# Edges add this field to requests that came by a serial hostname.
SERIAL_FIELD = "Edgeward-Serial"

_LABEL = re.compile(r"(?!-)[a-z0-9_-]{1,63}(?<!-)")
_SERIAL_LABEL = re.compile(r"a(0|[1-9][0-9]{0,2})(?:-([a-z0-9_-]+))?")


def normalize_hostname(text: str) -> str:
    """Lower-case ASCII without a trailing dot. Raises ValueError if `text` is no hostname."""
    name = text.strip().removesuffix(".").lower()
    if not name.isascii():
        try:
            name = name.encode("idna").decode()
        except UnicodeError:
            name = ""
    if len(name) > 253 or not all(_LABEL.fullmatch(label) for label in name.split(".")):
        raise ValueError(f"{text!r} is not a hostname; write one such as example.com, with no scheme or port")
    return name


def _hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode("utf-8", "surrogateescape"), digest_size=8).digest())


def serial_of(site: str, target: str, serials: int = DEFAULT_SERIALS) -> int:
    """The serial of an object; `target` is its path as sent on the wire, and any query is ignored.

    Each site takes its own run of `serials` numbers, so that sites do not all load the same edges.
    Pages already served and caches already filled depend on this function: it must never change.
    """
    path = target.partition("?")[0]
    return (_hash(site) + _hash(site + path) % serials) % SERIAL_SPACE


def serials_of(site: str, serials: int) -> list[int]:
    return [(_hash(site) + offset) % SERIAL_SPACE for offset in range(serials)]


@dataclass(frozen=True)
class EdgeHosts:
    """The `aN.g.<domain>` hostnames of a network, as clients reach them."""

    domain: str = DEFAULT_DOMAIN
    scheme: str = "http"
    port: int | None = None

    @property
    def zone(self) -> str:
        return f"g.{self.domain}"

    def hostname(self, serial: int, cluster: str | None = None) -> str:
        """With a `cluster`, a name that resolves to that cluster from anywhere."""
        return f"a{serial}-{self.pin(cluster)}.{self.zone}" if cluster else f"a{serial}.{self.zone}"

    @staticmethod
    def pin(cluster: str) -> str:
        """It must fit in one label, which is all that a wildcard certificate covers."""
        return cluster.replace(".", "-")[:58]

    @staticmethod
    def read_label(label: str) -> tuple[int, str | None] | None:
        """The serial, and the cluster's `pin` if the label has one."""
        match = _SERIAL_LABEL.fullmatch(label)
        return (int(match[1]), match[2]) if match else None

    def site_target(self, site: str) -> str:
        """What a site's own hostname must be a CNAME for."""
        return f"{site}.{self.zone}"

    def serial_in(self, hostname: str) -> int | None:
        """The serial that a hostname (without port) names, or None if it is not one of ours."""
        label, _, zone = hostname.lower().removesuffix(".").partition(".")
        found = self.read_label(label) if zone == self.zone else None
        return found[0] if found else None

    def url(self, site: str, target: str, serials: int = DEFAULT_SERIALS, cluster: str | None = None) -> str:
        """The edge URL of `target`, which is a percent-encoded path with an optional query."""
        port = "" if self.port in (None, DEFAULT_PORTS[self.scheme]) else f":{self.port}"
        return (
            f"{self.scheme}://{self.hostname(serial_of(site, target, serials), cluster)}{port}/{site}{target}"
        )


def split_edge_target(target: str) -> tuple[str, str]:
    """`/example.com/a.png?x` on a serial hostname is (`example.com`, `/a.png?x`)."""
    path, mark, query = target.partition("?")
    site, _, rest = path[1:].partition("/")
    return site.lower().removesuffix("."), f"/{rest}{mark}{query}"
