"""What `speed` measures with the log off. Each workload starts the edge and its peers, and says how to load them."""

import contextlib
import os
import subprocess
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import servers
from benchmarks.load import CONNECTIONS, Result, h2load, numbered_requests, wrk
from benchmarks.processes import LOAD_CORE, free_port, program, serving
from benchmarks.servers import SITE, Server
from edgeward.local.embedded_redis import redis_command

Load = Callable[[Server, int], Result]
# The edge comes first.
Contest = tuple[list[Server], Load]


@dataclass
class Bench:
    folder: Path
    origin: Server
    stack: contextlib.ExitStack

    def start(
        self, kind: Callable[..., contextlib.AbstractContextManager[Server]], **options: object
    ) -> Server:
        return self.stack.enter_context(kind(self.folder, self.origin, **options))

    def all_three(self, large: bool = False, on_disk: bool = False, **config: object) -> list[Server]:
        started = [
            self.start(servers.edge, **config),
            self.start(servers.nginx),
            self.start(servers.varnish, on_disk=on_disk),
        ]
        return [*started, self.start(servers.nginx, sendfile=True)] if large else started


def going_on(script: Path) -> Load:
    """Each run takes up the numbering where that server's last run stopped."""
    asked: Counter[Server] = Counter()

    def load(server: Server, seconds: int) -> Result:
        result = wrk(server, "/", seconds, script, first=asked[server])
        asked[server] += result.requests + CONNECTIONS
        return result

    return load


def _fill(contestants: list[Server], load: Load, objects: int) -> None:
    for server in contestants:
        asked = 0
        while asked < 2 * objects:
            asked += load(server, 1).requests


def memory_hit(bench: Bench, size: str) -> Contest:
    return bench.all_three(large=size != "1k"), lambda server, seconds: wrk(server, f"/{size}/a", seconds)


def unique_headers(bench: Bench) -> Contest:
    script = numbered_requests(bench.folder, '"/1k/a"', extra='"X-Request-Id: " .. n .. "\\r\\n"')
    return bench.all_three(), going_on(script)


def start_redis(bench: Bench) -> str:
    port = free_port()
    url = f"redis://:{os.urandom(16).hex()}@127.0.0.1:{port}"
    bench.stack.enter_context(
        serving(redis_command(url, bench.folder), port, LOAD_CORE, bench.folder / "redis.log")
    )
    return url


def spread(bench: Bench, objects: int = 100_000) -> Contest:
    contestants = bench.all_three(redis=start_redis(bench), cache={"memory": "1GiB"})
    # A prime stride visits every object, and not in the order in which they lie in memory.
    number = f"(n * 7919 % {objects})"
    host = f'"a" .. {number} % 16 .. ".g.cdn.localhost"'
    load = going_on(numbered_requests(bench.folder, f'"/{SITE}/1k/" .. {number}', host))
    _fill(contestants, load, objects)
    return contestants, load


def certificate(bench: Bench) -> Path:
    pem = bench.folder / "both.pem"
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench -keyout - -addext"
    command = [program("openssl"), *options.split(), "subjectAltName=DNS:*.g.cdn.localhost"]
    pem.write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    return pem


def tls_hit(bench: Bench, http2: bool) -> Contest:
    pem = certificate(bench)
    contestants = [
        bench.start(servers.edge, tls={"certificate": str(pem)}),
        bench.start(servers.nginx, certificate=pem),
    ]
    tool = h2load if http2 else partial(wrk, scheme="https")
    return contestants, lambda server, seconds: tool(server, "/1k/a", seconds)


def disk_hit(bench: Bench, objects: int = 400) -> Contest:
    """Asked for in a cycle of six times the edge's memory, no object is ever still there."""
    cache = {"memory": "64MiB", "disk": "1GiB", "folder": str(bench.folder / "disk")}
    contestants = bench.all_three(large=True, on_disk=True, cache=cache)
    load = going_on(numbered_requests(bench.folder, f'"/1m/" .. n % {objects}'))
    _fill(contestants, load, 4 * objects)
    return contestants, load


def miss(bench: Bench) -> Contest:
    return bench.all_three(), going_on(numbered_requests(bench.folder, '"/1k/" .. n'))


def pass_through(bench: Bench) -> Contest:
    return bench.all_three(), lambda server, seconds: wrk(server, "/private/1k/a", seconds)


WORKLOADS: dict[str, tuple[str, Callable[[Bench], Contest]]] = {
    "1k": ("memory hit, 1 KiB", partial(memory_hit, size="1k")),
    "unique": ("the same, no two requests' headers alike", unique_headers),
    "100k": ("memory hit, 100 KiB", partial(memory_hit, size="100k")),
    "1m": ("memory hit, 1 MiB", partial(memory_hit, size="1m")),
    "spread": ("100,000 objects on serial hostnames", spread),
    "tls": ("TLS hit, 1 KiB, HTTP/1.1", partial(tls_hit, http2=False)),
    "h2": ("TLS hit, 1 KiB, HTTP/2", partial(tls_hit, http2=True)),
    "disk": ("disk hit, 1 MiB", disk_hit),
    "miss": ("miss, 1 KiB", miss),
    "pass": ("pass-through, 1 KiB", pass_through),
}
