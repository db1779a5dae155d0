"""Completes what the user asked for into a config that runs on this machine."""

import os
import secrets
from dataclasses import astuple, dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from backbone.config import Config, parse_config
from backbone.naming.address import Address
from backbone.naming.names import DEFAULT_DOMAIN, DEFAULT_GROUP, DEFAULT_PORTS
from edgeward.local.ports import LOOPBACK, Ports, is_this_machine
from edgeward.local.source import Source, as_document
from edgeward.options import TOKEN_VARIABLE

_TABLES = ("sites", "edges", "dns", "controllers")
_CLUSTERS = ("east", "west")
_EDGES_A_CLUSTER = 2
_TLS_PORT = 8443
_ADMIN_PORT_OFFSET = 200
# Short, so that someone who is trying it out sees it work.
_PLAN_SECONDS = 3
_DRAIN = {"notice": 0, "timeout": 2}

Document = dict[str, Any]


@dataclass(frozen=True)
class WantedPorts:
    """The ports that the user asked `up` for. None leaves the choice to it."""

    site: int | None = None
    edge: int | None = None
    dashboard: int | None = None
    dns: int | None = None
    tls: int | None = None


@dataclass(frozen=True)
class Plan:
    """What `up` will run on this machine, and what it should tell the user."""

    config: Config
    landing: str
    embedded_redis: bool
    notes: list[str]
    # The certificate of the local authority, with --tls.
    authority: Path | None = None


@dataclass(frozen=True)
class _Role:
    table: str
    title: str
    flag: str
    default_port: int


_SITE = _Role("sites", "the site", "--port", 8080)
_EDGE = _Role("edges", "the edges", "--edge-port", 8180)
_DASHBOARD = _Role("controllers", "the dashboard", "--dashboard-port", 8280)
_DNS = _Role("dns", "the name server", "--dns-port", 8053)


def make_plan(source: Source, wanted: WantedPorts, tls: bool = False) -> Plan:
    document, ports = as_document(source.config), Ports(astuple(wanted))
    if elsewhere := _address_elsewhere(source.config):
        _forget_deployment(document)
        ports.notes.append(
            f"{elsewhere} is not this machine, so this is a copy of the network on loopback, "
            f"under {DEFAULT_DOMAIN} and with a Redis of its own."
        )
    if document.pop("acme", None):
        _forget_ordered_certificates(document, tls)
        ports.notes.append(
            "`edgeward up` orders no certificates, so [acme] has no effect; --tls makes local ones."
        )
    _add_members(document)
    _reserve_stated_ports(document, ports)

    authority = _add_certificate(document) if tls else None
    https = "certificate" in document.get("tls", {})

    edge_port, tls_port = wanted.edge, wanted.tls
    if tls or any("address" not in edge for edge in document["edges"].values()):
        stated_port = document.pop("port", None)
        if https:
            tls_port = tls_port or stated_port
        else:
            edge_port = edge_port or stated_port
        document["scheme"] = "https" if https else "http"
    roles = {_SITE: wanted.site, _EDGE: edge_port, _DASHBOARD: wanted.dashboard, _DNS: wanted.dns}
    # Chosen ports go first, so that no default takes one of them.
    for role in sorted(roles, key=lambda role: roles[role] is None):
        _place(document[role.table], role, roles[role], ports)
    edges = list(document["edges"].values())
    if https or any("certificate" in site for site in document["sites"].values()):
        _place_tls(edges, tls_port, ports)
    elif tls_port:
        ports.notes.append("--tls-port has no effect without --tls.")
    _place_admins(edges, ports)
    for name, site in document["sites"].items():
        # Browsers find only names under localhost by themselves.
        through_edges = tls and f".{name}".endswith(".localhost")
        url = f"https://{name}:{edges[0]['tls_port']}" if through_edges else f"http://{site['address']}"
        site.setdefault("url", url)
        site.setdefault("synthetic", True)
    document["prefetch"] = {"interval": _PLAN_SECONDS} | document.get("prefetch", {})
    document["drain"] = _DRAIN | document.get("drain", {})

    document.setdefault("secret", secrets.token_hex(32))
    document.setdefault("token", os.environ.get(TOKEN_VARIABLE) or secrets.token_hex(24))
    if embedded_redis := "redis" not in document:
        port = ports.find(10_000 + secrets.randbelow(9_000), "Redis", quiet=True)
        document["redis"] = f"redis://:{secrets.token_hex(24)}@{LOOPBACK}:{port}"
    config = parse_config(document)
    if not f".{config.domain}".endswith(".localhost"):
        ports.notes.append(
            f"Browsers find the edges only if *.{config.hosts.zone} resolves to this machine; "
            f"without `domain` in the config, they do so by themselves."
        )
    return Plan(config, source.landing, embedded_redis, ports.notes, authority)


def _address_elsewhere(config: Config) -> str | None:
    members = [member for table in _TABLES for member in getattr(config, table).values()]
    hosts = [member.address.host for member in members if member.address]
    return next((host for host in hosts if not is_this_machine(host)), None)


def _forget_deployment(document: Document) -> None:
    """Above all its Redis: local edges must never announce themselves to the real network."""
    for key in ("domain", "scheme", "port", "redis", "secret", "token", "tls", "records", "jobs"):
        document.pop(key, None)
    for table in _TABLES:
        for member in document.get(table, {}).values():
            for key in ("address", "listen", "admin", "ipv6", "tls_port", "certificate", "key"):
                member.pop(key, None)
            member.pop("proxy_protocol", None)
            member.pop("redirect", None)


def _forget_ordered_certificates(document: Document, tls: bool) -> None:
    """Removes the keys that make no sense without them."""
    if tls or "certificate" in document.get("tls", {}):
        return
    for key in ("scheme", "port", "tls"):
        document.pop(key, None)
    for edge in document.get("edges", {}).values():
        edge.pop("tls_port", None)


def _add_certificate(document: Document) -> Path:
    """One certificate has all the names, so that one connection can carry a page and its objects."""
    from edgeward.local import authority  # `cryptography` is slow to load.

    names = [f"*.g.{document.get('domain', DEFAULT_DOMAIN)}", *document["sites"]]
    issued = authority.issue(names, authority.data_folder())
    for table in (document.setdefault("tls", {}), *document["sites"].values()):
        table.pop("certificate", None)
        table.pop("key", None)
    document["tls"] |= {"certificate": str(issued.certificate), "ca_file": str(issued.authority)}
    return issued.authority


def _place_tls(edges: list[Document], wanted: int | None, ports: Ports) -> None:
    """Edges on different addresses share one port."""
    waiting = [edge for edge in edges if "tls_port" not in edge]
    while waiting:
        by_host = {Address.parse(e.get("listen") or e["address"]).host: e for e in reversed(waiting)}
        for host in by_host if wanted else ():
            ports.claim(Address(host, wanted or 0), "--tls-port")
        port = wanted or ports.find(_TLS_PORT, "TLS", list(by_host))
        for edge in by_host.values():
            edge["tls_port"] = port
        waiting, wanted = [edge for edge in waiting if "tls_port" not in edge], None


def _place_admins(edges: list[Document], ports: Ports) -> None:
    for edge in edges:
        if "admin" not in edge:
            # Counted from the edge's port, so that networks which start together do not choose alike.
            first = min(max(Address.parse(edge["address"]).port + _ADMIN_PORT_OFFSET, 1024), 65_000)
            edge["admin"] = str(Address(LOOPBACK, ports.find(first, "an edge's admin API", quiet=True)))


def _add_members(document: Document) -> None:
    document["edges"] = document.get("edges") or {
        f"{cluster[:60]}-{number}": {"cluster": cluster}
        for cluster in sorted(document.get("clusters") or _CLUSTERS)
        for number in range(1, _EDGES_A_CLUSTER + 1)
    }
    clusters = sorted({edge.get("cluster", "main") for edge in document["edges"].values()})[:200]
    # So that `dig +subnet` and the load generator can show steering on one machine.
    document["regions"] = document.get("regions") or {
        near: {
            "networks": f"127.{10 + n}.0.0/16",
            "latency": {c: "5ms" if c == near else "50ms" for c in clusters},
        }
        for n, near in enumerate(clusters)
        if near != DEFAULT_GROUP
    }
    document["dns"] = document.get("dns") or {"ns1": {}}
    document["controllers"] = document.get("controllers") or {"main": {}}


def _reserve_stated_ports(document: Document, ports: Ports) -> None:
    for name, site in document["sites"].items():
        # The app may not have started yet, and an origin on its port would be asking itself.
        for url in map(urlsplit, site["origin"] if isinstance(site["origin"], list) else ()):
            if url.hostname in ("localhost", LOOPBACK, "::1", "0.0.0.0"):
                port = url.port or DEFAULT_PORTS[url.scheme]
                ports.keep_clear(Address(LOOPBACK, port), f"the app behind {name}")
    for table in _TABLES:
        for name, member in document[table].items():
            if "address" in member:
                address = Address.parse(member.get("listen", member["address"]))
                ports.claim(address, f"{table}.{name}", udp=table == "dns")
            if "address" in member and "tls_port" in member:
                ports.claim(Address(address.host, member["tls_port"]), f"{table}.{name}.tls_port")
            if "admin" in member:
                ports.claim(Address.parse(member["admin"]), f"{table}.{name}.admin", udp=False)


def _place(table: dict[str, Document], role: _Role, wanted: int | None, ports: Ports) -> None:
    """Gives an address to each member that has none."""
    members = [member for member in table.values() if "address" not in member]
    if not members:
        if wanted:
            ports.notes.append(f"{role.flag} has no effect: the config has the address for {role.title}.")
        return
    # DNS answers hold no port, so edges share one where the system has more than one loopback address.
    hosts = [str(IPv4Address(LOOPBACK) + index) for index in range(len(members))]
    if role is not _EDGE or not all(map(is_this_machine, hosts)):
        hosts = [LOOPBACK]
    udp = role is _DNS
    if wanted:
        for host in hosts:
            ports.claim(Address(host, wanted), role.flag, udp)
    port = wanted or ports.find(role.default_port, role.title, hosts, udp)
    addresses = [Address(host, port) for host in hosts]
    for _ in members[len(hosts) :]:
        addresses.append(Address(LOOPBACK, ports.find(port + 1, role.title, udp=udp, quiet=True)))
    for member, address in zip(members, addresses, strict=True):
        member["address"] = str(address)
        member.pop("url", None)
