"""The origin and the caches under test, each with the best settings found for it."""

import contextlib
import os
import resource
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.processes import LOAD_CORE, SERVER_CORE, cpu_seconds, free_port, program, serving

SITE = "example.com"
SIZES = {"1k": 2**10, "100k": 100 * 2**10, "1m": 2**20}

DESCRIPTORS = min(200_000, resource.getrlimit(resource.RLIMIT_NOFILE)[1])


@dataclass(frozen=True)
class Server:
    name: str
    port: int = field(compare=False)
    pid: int
    access_log: Path | None = None
    # The ports and processes of its peers, whose work counts as its own.
    peers: tuple[tuple[int, int], ...] = ()

    @property
    def ports(self) -> list[int]:
        return [self.port, *(port for port, _ in self.peers)]

    def at(self, port: int) -> "Server":
        return replace(self, port=port)

    def cpu_seconds(self) -> float:
        return sum(map(cpu_seconds, [self.pid, *(pid for _, pid in self.peers)]))

    def last_status(self) -> int:
        assert self.access_log
        with self.access_log.open("rb") as file:
            file.seek(-4096, os.SEEK_END)
            return int(file.read().splitlines()[1].split(b'"')[2].split()[0])


@contextlib.contextmanager
def workspace() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="edgeward-bench-") as name:
        os.chmod(name, 0o755)  # nginx and Varnish drop root.
        yield Path(name)


@contextlib.contextmanager
def bare_nginx(name: str, folder: Path, core: int, port: int, http: str) -> Iterator[Server]:
    home = Path(tempfile.mkdtemp(dir=folder))
    home.chmod(0o777)
    temporary = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (home / "nginx.conf").write_text(f"""
        daemon off; worker_processes 1; worker_rlimit_nofile {DESCRIPTORS}; pid nginx.pid; error_log stderr;
        events {{ worker_connections 15000; }}
        http {{
            access_log off; keepalive_requests 1000000000; keepalive_timeout 600; {temporary}
            open_file_cache max={DESCRIPTORS - 15000} inactive=600s; open_file_cache_valid 600s;
            {http}
        }}""")
    command = [program("nginx"), "-p", home, "-c", "nginx.conf", "-e", "stderr"]
    with serving(command, port, core, home / "log") as process:
        yield Server(name, port, process.pid, home / "access.log")


@contextlib.contextmanager
def origin(folder: Path, sizes: Mapping[str, int] = SIZES) -> Iterator[Server]:
    """`/SIZE/anything` is a cacheable object of that size; `/private/SIZE/anything` is not."""
    for name, size in sizes.items():
        with (folder / name).open("wb") as file:
            file.write(os.urandom(min(size, 2**20)))
            file.truncate(size)
    port = free_port()
    http = f"""
        sendfile on; tcp_nopush on; default_type image/jpeg;
        server {{
            listen 127.0.0.1:{port} backlog=4096; root {folder};
            location ~ /private/(\\w+)/ {{ add_header Cache-Control no-store; try_files /$1 =404; }}
            location ~ ^(/{SITE})?/(\\w+)/ {{ add_header Cache-Control max-age=86400; try_files /$2 =404; }}
        }}"""
    with bare_nginx("origin", folder, LOAD_CORE, port, http) as server:
        yield server


@contextlib.contextmanager
def nginx(
    folder: Path,
    upstream: Server,
    sendfile: bool = False,
    certificate: Path | None = None,
    logs: bool = False,
) -> Iterator[Server]:
    port = free_port()
    tls = f"ssl_certificate {certificate}; ssl_certificate_key {certificate}; ssl_protocols TLSv1.3;"
    http = f"""
        sendfile {"on; tcp_nopush on" if sendfile else "off"};
        proxy_cache_path cache levels=1:2 keys_zone=cache:128m inactive=1d use_temp_path=off;
        upstream app {{ server 127.0.0.1:{upstream.port}; keepalive 128; keepalive_requests 1000000000; }}
        server {{
            listen 127.0.0.1:{port} backlog=4096 {f"ssl http2; {tls}" if certificate else ";"}
            {"access_log access.log combined buffer=64k flush=1s;" * logs}
            location / {{
                proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection "";
                proxy_cache cache;
            }}
        }}"""
    with bare_nginx("nginx, sendfile" if sendfile else "nginx", folder, SERVER_CORE, port, http) as server:
        yield server


@contextlib.contextmanager
def varnish(folder: Path, upstream: Server, on_disk: bool = False) -> Iterator[Server]:
    port, home = free_port(), Path(tempfile.mkdtemp(dir=folder))
    home.chmod(0o777)
    command = [program("varnishd"), "-F", "-j", "none", "-n", home, "-a", f"127.0.0.1:{port}", "-T", "none"]
    command += ["-b", f"127.0.0.1:{upstream.port}", "-s", f"file,{home}/store,1g" if on_disk else "malloc,1g"]
    for parameter in (
        "thread_pools=1",
        "thread_pool_min=200",
        "timeout_idle=600",
        "vsl_mask=-ReqHeader,-RespHeader,-ReqUnset,-RespUnset,-Timestamp",
    ):
        command += ["-p", parameter]
    with serving(command, port, SERVER_CORE, home / "log") as process:
        yield Server("Varnish", port, process.pid)


@contextlib.contextmanager
def edge(folder: Path, upstream: Server, core: int | None = SERVER_CORE, **tables: Any) -> Iterator[Server]:
    """One edge of a network. `tables` go into its config."""
    port, home = free_port(), Path(tempfile.mkdtemp(dir=folder))
    config = {
        "secret": os.urandom(16).hex(),
        "sites": {SITE: {"origin": f"http://127.0.0.1:{upstream.port}"}},
        "edges": {"edge": {"address": f"127.0.0.1:{port}", **tables.pop("edge", {})}},
        **tables,
    }
    if "tls" in tables:
        port = config["edges"]["edge"]["tls_port"] = free_port()
    (home / "edgeward.toml").write_text(tomli_w.dumps(config))
    command = [sys.executable, "-m", "edgeward", "edge", "--config", home / "edgeward.toml"]
    with serving(command, port, core, home / "log") as process:
        yield Server("edgeward", port, process.pid)


@contextlib.contextmanager
def standalone(
    folder: Path, upstream: Server, certificate: Path | None = None, workers: int = 1
) -> Iterator[Server]:
    """With default settings, and its log on."""
    port, home = free_port(), Path(tempfile.mkdtemp(dir=folder))
    command = [sys.executable, "-m", "edgeward", "edge", "--origin", f"http://127.0.0.1:{upstream.port}"]
    command += ["--listen", f"127.0.0.1:{port}", "--access-log", home / "access.log", "--workers", workers]
    if certificate:
        command += ["--certificate", certificate, "--tls-port", port := free_port()]
    with serving(command, port, SERVER_CORE, home / "log") as process:
        yield Server("edgeward", port, process.pid, home / "access.log")


@contextlib.contextmanager
def single(folder: Path, upstream: Server, name: str, **site: Any) -> Iterator[Server]:
    """From a config that has only a site, with its log on."""
    port, home = free_port(), Path(tempfile.mkdtemp(dir=folder))
    config = {
        "sites": {SITE: {"origin": f"http://127.0.0.1:{upstream.port}", **site}},
        "log": {"access": str(home / "access.log")},
    }
    (home / "edgeward.toml").write_text(tomli_w.dumps(config))
    command = [sys.executable, "-m", "edgeward", "edge", "--config", home / "edgeward.toml"]
    with serving([*command, "--listen", f"127.0.0.1:{port}"], port, SERVER_CORE, home / "log") as process:
        yield Server(name, port, process.pid, home / "access.log")


@contextlib.contextmanager
def network(folder: Path, upstream: Server, **keys: Any) -> Iterator[Server]:
    """Three edges on the server's core, and their controller on the other."""
    home, ports = (
        Path(tempfile.mkdtemp(dir=folder)),
        {name: free_port() for name in ("e1", "e2", "e3", "control")},
    )
    members = {name: {"address": f"127.0.0.1:{port}"} for name, port in ports.items()}
    config = {
        "sites": {SITE: {"origin": f"http://127.0.0.1:{upstream.port}"}},
        "controllers": {"control": members.pop("control")},
        "edges": members,
        "log": {"access": f"{home}/{{edge}}.log"},
        **keys,
    }
    (home / "edgeward.toml").write_text(tomli_w.dumps(config))
    with contextlib.ExitStack() as stack:
        started = []
        for name, port in ports.items():
            kind, core = ("edge", SERVER_CORE) if name in members else ("controller", LOAD_CORE)
            command = [
                sys.executable,
                "-m",
                "edgeward",
                kind,
                "--config",
                home / "edgeward.toml",
                "--name",
                name,
            ]
            started.append((port, stack.enter_context(serving(command, port, core, home / "log")).pid))
        yield Server("edgeward", *started[0], peers=tuple(started[1:3]))
