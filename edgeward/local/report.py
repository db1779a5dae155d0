"""Tells people and scripts where the running network is."""

import json
import os
import shlex
import sys
from pathlib import Path
from typing import Any
from urllib.parse import quote

from backbone.errors import EdgewardError
from backbone.naming.address import Address
from edgeward.local.pages import is_under_localhost
from edgeward.local.plan import Plan


def _site_urls(plan: Plan) -> list[str]:
    first, *others = map(plan.config.site_url, plan.config.sites)
    return [first + plan.landing, *(f"{url}/" for url in others)]


def ready_document(plan: Plan, config_path: Path) -> dict[str, Any]:
    config = plan.config
    return {
        "version": 1,
        "site": _site_urls(plan)[0],
        "dashboard": f"http://{next(iter(config.controllers.values())).address}/",
        "dns": str(next(iter(config.dns.values())).address),
        "edges": [
            {
                "name": name,
                "cluster": edge.cluster,
                "address": str(edge.address),
                "admin": str(edge.admin),
                "tls_port": config.tls_port(name),
            }
            for name, edge in config.edges.items()
        ],
        "domain": config.domain,
        "sites": dict(zip(config.sites, _site_urls(plan), strict=True)),
        "config": str(config_path),
        "ca": str(plan.authority) if plan.authority else None,
    }


def _tls_rows(plan: Plan) -> list[tuple[str, str]]:
    authority, site = shlex.quote(str(plan.authority)), next(iter(plan.config.sites))
    edge = next(iter(plan.config.edges.values()))
    url = shlex.quote(f"https://{site}:{edge.tls_port}{plan.landing}")
    target = shlex.quote(f"::{Address(edge.address.host, edge.tls_port or 0)}")
    if sys.platform == "darwin":
        trust = f"security add-trusted-cert -k ~/Library/Keychains/login.keychain-db {authority}"
    else:
        trust = f"certutil -d sql:$HOME/.pki/nssdb -A -t C,, -n edgeward -i {authority}"
    return [
        ("TLS", f"curl --cacert {authority} --connect-to {target} {url}"),
        ("Trust", "once, import that file as an authority in the browser's settings, or run"),
        ("", trust),
    ]


def _way_of_pages(plan: Plan, name: str) -> str:
    if plan.whole_site:
        return ", all through the edges"
    return ", rewritten and through the edges" if name in plan.on_edges else ""


def _unresolved_rows(plan: Plan) -> list[tuple[str, str]]:
    """How to reach sites whose names lead elsewhere, or nowhere."""
    names = [name for name in plan.on_edges if not is_under_localhost(name)]
    if not names:
        return []
    config, url = plan.config, plan.config.site_url(names[0])
    edge = next(iter(config.edges.values())).address
    host = str(edge).rpartition(":")[0]
    rules = ", ".join(f"MAP {each} {host}" for each, name in config.site_names.items() if name in names)
    trust = f"--cacert {shlex.quote(str(plan.authority))} " if plan.authority else ""
    return [
        ("Reach", f"{names[0]} does not lead here: add it to /etc/hosts as {edge.host}, or run"),
        ("", f"chromium --user-data-dir=$(mktemp -d) --host-resolver-rules={shlex.quote(rules)} {url}/"),
        ("", f"curl {trust}--connect-to {shlex.quote(f'::{host}:')} {url}/"),
    ]


def summary(plan: Plan, config_path: Path) -> str:
    config, ready = plan.config, ready_document(plan, config_path)
    rows = []
    for name, site in config.sites.items():
        rows.append(("Site", f"{ready['sites'][name]}  ({name})"))
        rows.append(("", f"from {site.folder or ', '.join(site.app_urls)}{_way_of_pages(plan, name)}"))
    rows += _unresolved_rows(plan)
    if plan.authority:
        rows += _tls_rows(plan)
    rows.append(("Dashboard", f"{ready['dashboard']}#token={quote(config.token or '', safe='')}"))
    rows.append(("Purge", f"edgeward purge --prefix {ready['site']}"))
    rows.append(("", f"the API's token is in {config_path}"))
    server = next(iter(config.dns.values())).address
    rows.append(("DNS", f"dig @{server.host} -p {server.port} {config.hosts.hostname(73)}"))
    width = max(map(len, config.edges))
    for index, (name, edge) in enumerate(config.edges.items()):
        rows.append(("" if index else "Edges", f"{name:<{width}}  {edge.address}  admin http://{edge.admin}"))
    table = "\n".join(f"  {label:<10} {text}" for label, text in rows)
    return f"Edgeward is up.\n\n{table}\n\nOpen the site in a browser. Ctrl-C stops everything."


def clear_ready_file(path: Path) -> None:
    """Refuses a bad path before anything starts, and removes what an earlier run left there."""
    try:
        if path.exists() and not path.is_file():
            raise EdgewardError(f"--ready-file: {path} is not a plain file; name one")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
    except OSError as error:
        raise EdgewardError(f"--ready-file: cannot write {path}: {error.strerror}") from None


def write_atomically(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise EdgewardError(f"cannot write {path}: {error.strerror}") from None


def write_ready_file(path: Path, plan: Plan, config_path: Path) -> None:
    write_atomically(path, json.dumps(ready_document(plan, config_path), indent=2) + "\n")
