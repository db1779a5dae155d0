"""The main part of `speed`: stand-alone servers with their logs on, and visitors who each have their own cookies."""

import os
import tomllib
from collections.abc import Callable
from functools import partial
from itertools import cycle

import httpx

from benchmarks import servers, tls_load, traffic
from benchmarks.load import BROWSER_HEADERS, Result
from benchmarks.servers import Server
from benchmarks.workloads import Bench, Contest, Load, certificate, going_on, start_redis

REQUESTS = 50_000
MIX = {"misses": 0.05, "private": 0.1}
# Each request is tested against every kind of condition, passes a limit, and gets a lifetime and headers.
TWENTY_RULES = """rules = [
  { path = "*", headers = { X-Content-Type-Options = "nosniff", X-Frame-Options = "DENY" } },
  { path = "*", limit = "1000000/s" },
  { path = "*", drop_query = ["utm_*", "fbclid"] },
  { path = ["*.css", "*.js", "*.jpg", "*.png", "*.woff2"], ttl = "1d" },
  { cookie = ["logged_in_*", "cart_*", "preview"], bypass = true },
  { query = "nocache", bypass = true },
  { header = { X-Preview = "*" }, bypass = true },
  { client = ["198.51.100.0/24", "203.0.113.0/24"], deny = true },
  { method = ["PUT", "DELETE"], unless = { path = "/api/*" }, deny = true },
  { path = ["/.git/*", "*.env", "*.sql"], deny = true },
  { path = "/admin/*", unless = { client = "192.0.2.0/24" }, deny = true },
  { path = "/staff/*", basic_auth = { users = { staff = "a password" } } },
  { path = "/login", method = "POST", limit = "10/min" },
  { path = "/api/*", origin = "http://127.0.0.1:9", request_headers = { X-Edge-Key = "a key" } },
  { path = "/news/*", ttl = "5m", vary_by = { cookie = "lang" } },
  { path = "/blog/*", ttl_by_status = { 404 = "1m" } },
  { path = "/old/*", redirect = "/new/*" },
  { path = "/shop", redirect = "https://shop.example.com/" },
  { path = "/v1/*", rewrite = "/api/*" },
  { path = "/app/*", fallback = "/app/index.html" },
]"""


def _pair(bench: Bench, **options: object) -> list[Server]:
    return [bench.start(servers.standalone, **options), bench.start(servers.nginx, logs=True, **options)]


def _warm(bench: Bench, contestants: list[Server]) -> None:
    load = going_on(traffic.visitors(bench.folder, traffic.PATHS))
    for server in contestants:
        for port in server.ports:
            load(Server(server.name, port, server.pid), 1)


def _expecting(status: int, load: Load) -> Load:
    def checked(server: Server, seconds: int) -> Result:
        result = load(server, seconds)
        if (found := server.last_status()) not in (status, 499):
            raise SystemExit(f"{server.name} answered {found}, not {status}")
        return result

    return checked


def visiting(bench: Bench, extra: str = '""', **shares: float) -> Contest:
    _warm(bench, contestants := _pair(bench))
    return contestants, _expecting(
        200, going_on(traffic.visitors(bench.folder, traffic.wanted(REQUESTS, **shares), extra))
    )


def revalidating(bench: Bench) -> Contest:
    _warm(bench, contestants := _pair(bench))
    script = traffic.visitors(
        bench.folder, traffic.wanted(REQUESTS), '"If-None-Match: " .. etags[path] .. "\\r\\n"'
    )
    script.write_text(f"local etags = {traffic.etags(bench.folder)}\n{script.read_text()}")
    return contestants, _expecting(304, going_on(script))


def seeking(bench: Bench) -> Contest:
    contestants = [*_pair(bench), bench.start(servers.nginx, logs=True, sendfile=True)]
    for server in contestants:
        url = f"http://127.0.0.1:{server.port}/site/film"
        httpx.get(url, headers=BROWSER_HEADERS | {"Host": servers.SITE}, trust_env=False).raise_for_status()
    first = f"(n * 7919 % {traffic.FILM_BYTES - traffic.RANGE_BYTES})"
    extra = f'"Range: bytes=" .. {first} .. "-" .. ({first} + {traffic.RANGE_BYTES - 1}) .. "\\r\\n"'
    return contestants, _expecting(206, going_on(traffic.visitors(bench.folder, ["/site/film"], extra)))


def over_http2(bench: Bench) -> Contest:
    contestants = _pair(bench, certificate=certificate(bench))
    for server in contestants:
        tls_load.http2_visitors(server, 4, traffic.PATHS)
    return contestants, partial(tls_load.http2_visitors, paths=traffic.wanted(REQUESTS, **MIX))


def shaking_hands(bench: Bench) -> Contest:
    return _pair(bench, certificate=certificate(bench)), partial(tls_load.handshakes, path=traffic.PATHS[0])


def in_a_network(bench: Bench) -> Contest:
    """The edges take turns to get the load, and the time of all three counts."""
    network = bench.start(servers.network, redis=start_redis(bench), secret=os.urandom(16).hex())
    _warm(bench, contestants := [network, bench.start(servers.nginx, logs=True)])
    load, ports = (
        going_on(traffic.visitors(bench.folder, traffic.wanted(REQUESTS, **MIX))),
        cycle(network.ports),
    )
    return contestants, lambda server, seconds: load(
        server.at(next(ports)) if server is network else server, seconds
    )


def with_two_workers(bench: Bench) -> Contest:
    _warm(bench, contestants := [bench.start(servers.standalone, workers=2), bench.start(servers.standalone)])
    return contestants, going_on(traffic.visitors(bench.folder, traffic.wanted(REQUESTS, **MIX)))


def with_rules(bench: Bench, rules: str) -> Contest:
    """`rules` is a site's keys, as TOML."""
    contestants = [
        bench.start(servers.single, name="rules", **tomllib.loads(rules)),
        bench.start(servers.single, name="none"),
    ]
    _warm(bench, contestants)
    return contestants, _expecting(200, going_on(traffic.visitors(bench.folder, traffic.wanted(REQUESTS))))


WORKLOADS: dict[str, tuple[str, Callable[[Bench], Contest]]] = {
    "hits": ("hits", visiting),
    "mix": ("85% hits, 5% misses, 10% private", partial(visiting, **MIX)),
    "private": ("private, 9 kB", partial(visiting, private=1)),
    "new": ("miss, 9 kB", partial(visiting, misses=1)),
    "304": ("304", revalidating),
    "range": ("64 KiB range of a cached object", seeking),
    "close": ("a connection for each request", partial(visiting, extra='"Connection: close\\r\\n"')),
    "mix-h2": ("the mix over TLS with HTTP/2", over_http2),
    "mix-network": ("the mix in a network of three edges, prefetch on", in_a_network),
    "mix-workers": ("the mix with two workers, against one", with_two_workers),
    "rules": ("hits with twenty rules, against none", partial(with_rules, rules=TWENTY_RULES)),
    "preset": (
        "the WordPress preset, against none",
        partial(with_rules, rules='preset = "wordpress"'),
    ),
    "handshakes": ("a full TLS handshake for each request", shaking_hands),
}
