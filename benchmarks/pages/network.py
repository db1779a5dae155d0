"""One site, deployed in each way that is compared: an origin, three edges, a name server and a resolver."""

import contextlib
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from benchmarks.pages import app
from benchmarks.pages.content import write_site
from benchmarks.pages.links import EDGES, NAME_SERVER, ORIGIN, RESOLVER, Hosts, Links, joined_hosts
from benchmarks.processes import program
from benchmarks.servers import workspace
from edgeward.local.authority import issue
from tests.support import wait_for
from tests.support.lab import Lab

DOMAIN = "cdn.test"
# The origin serves these names' pages itself.
DIRECT, REWRITTEN = "direct.test", "rewritten.test"
WHOLE, BOTH, UNHINTED = f"whole.{DOMAIN}", f"both.{DOMAIN}", f"unhinted.{DOMAIN}"
_WILDCARD = f"*.g.{DOMAIN}"
_REWRITER = f"{ORIGIN}:8000"

_NGINX = """
daemon off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    {temporary_folders}
    log_format like_edges escape=json
        '{{"client": "$remote_addr", "target": "$request_uri", "protocol": "$server_protocol", "status": $status,'
        ' "outcome": "origin"}}';
    access_log {folder}/origin.access like_edges;
    types {{ text/css css; text/javascript js; font/woff2 woff2; image/jpeg jpg; }}
    gzip on; gzip_static on; gzip_vary on; gzip_proxied any;
    ssl_protocols TLSv1.3; proxy_http_version 1.1;
    server {{
        listen 80; listen 443 ssl http2;
        ssl_certificate {direct}; ssl_certificate_key {direct};
        location /static/ {{ root {folder}/site; add_header Cache-Control "public, max-age=86400"; }}
        location / {{ proxy_pass http://127.0.0.1:{app_port}; }}
    }}
    server {{
        listen 443 ssl http2; server_name {rewritten_name};
        ssl_certificate {rewritten}; ssl_certificate_key {rewritten};
        location / {{ proxy_pass http://{rewriter}; }}
    }}
}}
"""

_UNBOUND = f"""
server:
    interface: {RESOLVER}
    access-control: 10.0.0.0/8 allow
    username: ""
    chroot: ""
    pidfile: ""
    use-syslog: no
    module-config: "iterator"
    local-zone: "." static
    local-zone: "{DOMAIN}." transparent
    local-data: "{DIRECT}. A {ORIGIN}"
    local-data: "{REWRITTEN}. A {ORIGIN}"
stub-zone:
    name: "{DOMAIN}"
    stub-addr: {NAME_SERVER}
"""


@dataclass(frozen=True)
class Network:
    """The running servers. Their access logs are `*.access` in the folder."""

    folder: Path
    hosts: Hosts
    authorities: list[Path]

    def ask_each_edge(self, url: str) -> list[str]:
        """The statuses. It is done from beside the edges, and leaves them connected to the origin."""
        each = [
            "-sk",
            "--noproxy",
            "*",
            "-m",
            "10",
            "--compressed",
            "-o",
            os.devnull,
            "-w",
            "%{http_code} ",
            url,
        ]
        words = [word for ip in EDGES.values() for word in ("--next", *each, "--connect-to", f"::{ip}:")]
        return self.hosts.edges.run("curl", "--parallel", *words[1:], check=False).split()


def _write_edgeward_config(folder: Path, certificates: dict[str, Path]) -> Path:
    def whole_site(name: str, **keys: bool) -> dict[str, object]:
        return {"origin": f"http://{ORIGIN}", "certificate": str(certificates[name]), **keys}

    config = {
        "domain": DOMAIN,
        "secret": os.urandom(16).hex(),
        "tls": {"certificate": str(certificates[_WILDCARD])},
        "cache": {"folder": str(folder / "cache")},
        "log": {"access": f"{folder}/{{edge}}.access", "format": "json"},
        "sites": {
            REWRITTEN: {"origin": f"http://{ORIGIN}", "address": _REWRITER, "serials": 16},
            WHOLE: whole_site(WHOLE, early_hints=True),
            BOTH: whole_site(BOTH, rewrite_at_edge=True),
            UNHINTED: whole_site(UNHINTED, early_hints=False),
        },
        "edges": {name: {"address": address} for name, address in EDGES.items()},
        "dns": {"ns": {"address": NAME_SERVER}},
    }
    (path := folder / "edgeward.toml").write_text(tomli_w.dumps(config))
    return path


def _write_nginx_config(folder: Path, certificates: dict[str, Path]) -> Path:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    text = _NGINX.format(
        temporary_folders="".join(f"{kind}_temp_path {kind};" for kind in kinds),
        folder=folder,
        direct=certificates[DIRECT],
        rewritten=certificates[REWRITTEN],
        rewritten_name=REWRITTEN,
        rewriter=_REWRITER,
        app_port=app.PORT,
    )
    (path := folder / "nginx.conf").write_text(text)
    return path


def _start_servers(folder: Path, hosts: Hosts, certificates: dict[str, Path]) -> None:
    write_site(folder / "site")
    hosts.origin.start(sys.executable, "-m", app.__name__, folder / "site/index.html")
    nginx_config = _write_nginx_config(folder, certificates)
    hosts.origin.start(program("nginx"), "-p", folder, "-c", nginx_config, "-e", "stderr")
    config = _write_edgeward_config(folder, certificates)
    members = [(hosts.origin, "origin", REWRITTEN), (hosts.edges, "dns", "ns")]
    for host, kind, name in [*members, *((hosts.edges, "edge", name) for name in EDGES)]:
        host.start(sys.executable, "-m", "edgeward", kind, "--config", config, "--name", name)
    (folder / "unbound.conf").write_text(_UNBOUND)
    hosts.edges.start(program("unbound"), "-d", "-c", folder / "unbound.conf")
    for host in (hosts.visitor, hosts.edges):
        host.replace_file("/etc/resolv.conf", f"nameserver {RESOLVER}\n")


def _wait_until_serving(network: Network) -> None:
    for port in (f"{NAME_SERVER}:53", _REWRITER, f"127.0.0.1:{app.PORT}"):
        host = network.hosts.edges if port.startswith(NAME_SERVER) else network.hosts.origin
        wait_for(lambda host=host, port=port: port in host.run("ss", "-ltn"), 60)
    wait_for(lambda: network.ask_each_edge(f"https://{WHOLE}/") == ["200"] * len(EDGES), 60)


@contextlib.contextmanager
def running(links: Links) -> Iterator[Network]:
    with workspace() as folder, Lab(folder) as lab:
        # A certificate for each name, as ACME gives: a page's connection cannot be used for serial hostnames.
        names = (_WILDCARD, DIRECT, REWRITTEN, WHOLE, BOTH, UNHINTED)
        issued = {name: issue([name], folder) for name in names}
        try:
            hosts = joined_hosts(lab, links)
            _start_servers(folder, hosts, {name: each.certificate for name, each in issued.items()})
            network = Network(folder, hosts, [each.authority for each in issued.values()])
            _wait_until_serving(network)
            yield network
        except Exception:
            print(lab.logs(), file=sys.stderr)
            raise
