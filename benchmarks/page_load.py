"""How long Chromium takes to load a 31-object page: direct, rewritten, with the whole site through edges, and both.

python -m benchmarks.page_load [--rounds 5] [--origin-ms 150 30]

It needs root, and Debian's chromium-headless-shell, curl, iproute2, libnss3-tools, nginx and unbound. All traffic
stays in network namespaces that it makes.

The page has 3 stylesheets, 4 fonts that one of them names, 5 deferred scripts and 18 images. These may be
cached. The HTML may not: like most dynamic pages, it has `Cache-Control: no-cache` and no validator. Each load
is a first visit over TLS and HTTP/2. The three edges have default settings, hold every object, and are connected
to the origin, which is nginx before a small app. A load fails the run unless each object came exactly once.

Every packet is delayed, so handshakes and slow start cost what they would. Nothing is lost. The origin is as far
from the edges as from the visitor. Chromium looks up each hostname at unbound, which stands beside the edges and
their name server: a lookup costs one round trip to the edges, as at a resolver with a warm cache.
"""

import argparse
import statistics
import time
from collections.abc import Iterable, Sequence

from playwright.sync_api import Browser

from benchmarks.pages.browser import PROGRAM, Report, blank_page, chromium, load
from benchmarks.pages.downloads import Downloads, faults
from benchmarks.pages.links import EDGES, ORIGIN, Links, round_trip
from benchmarks.pages.network import BOTH, DIRECT, DOMAIN, REWRITTEN, UNHINTED, WHOLE, Network, running
from benchmarks.processes import program

THINK_MS = 300
WAYS = {
    "direct": f"https://{DIRECT}/",
    "rewritten, 16 serials": f"https://{REWRITTEN}/",
    "whole site through edges": f"https://{WHOLE}/",
    "both": f"https://{BOTH}/",
}
HINTS = {
    "`early_hints = false`": f"https://{UNHINTED}/?think={THINK_MS}",
    "`early_hints = true`": f"https://{WHOLE}/?think={THINK_MS}",
}
URLS = [*WAYS.values(), *HINTS.values()]
# A new renderer is busy for a moment, which is no part of a page's load.
SETTLE_SECONDS = 0.2

Reports = dict[str, list[Report]]


def warm_edges(network: Network) -> None:
    """With a browser, since an edge learns its hints from what browsers ask of it."""
    for address in EDGES.values():
        with chromium(network, f"--host-resolver-rules=MAP *.{DOMAIN} {address}") as browser:
            for url in URLS:
                if url != WAYS["direct"]:
                    with blank_page(browser) as page:
                        load(page, url)


def visit(network: Network, browser: Browser, downloads: Downloads, url: str) -> Report:
    with blank_page(browser) as page:
        if DOMAIN in url:
            # Other visitors would keep the edges' connections to the origin open.
            network.ask_each_edge(url)
        time.sleep(SETTLE_SECONDS)
        report = load(page, url)
    if found := faults(downloads.take()):
        raise RuntimeError(f"{url} did not load as it should: {found}")
    return report


def describe_links(network: Network) -> str:
    visitor, edges = network.hosts.visitor, network.hosts.edges
    return (
        f"Measured round trips: visitor to edges {round_trip(visitor, EDGES['one']):.1f} ms, "
        f"visitor to origin {round_trip(visitor, ORIGIN):.1f} ms, edges to origin {round_trip(edges, ORIGIN):.1f} ms."
    )


def measure(links: Links, rounds: int) -> Reports:
    reports: Reports = {url: [] for url in URLS}
    with running(links) as network:
        print(describe_links(network), flush=True)
        warm_edges(network)
        downloads = Downloads(network.folder)
        downloads.take()
        with chromium(network) as browser:
            # A browser's first page is slow for reasons of its own.
            with blank_page(browser) as page:
                load(page, WAYS["both"])
            downloads.take()
            for turn in range(rounds):
                for url in reversed(URLS) if turn % 2 else URLS:
                    reports[url].append(visit(network, browser, downloads, url))
    return reports


def print_table(
    title: str, columns: dict[str, str], results: dict[float, Reports], rows: dict[str, str]
) -> None:
    def line(cells: Iterable[str]) -> None:
        print(f"| {' | '.join(cells)} |")

    def median(reports: Sequence[Report], field: str) -> str:
        return f"{statistics.median(getattr(report, field) for report in reports):,.0f}"

    print(f"\n{title}\n")
    line(["origin is", "median of", *columns])
    line(["---"] * (2 + len(columns)))
    for label, field in rows.items():
        for distance, reports in results.items():
            line([f"{distance:g} ms away", label, *(median(reports[url], field) for url in columns.values())])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--origin-ms", type=float, nargs="+", default=[150, 30], help="round trips to the origin"
    )
    parser.add_argument("--edge-ms", type=float, default=20, help="the round trip to the edges")
    parser.add_argument("--megabits", type=float, default=100, help="a second, on the visitor's line")
    arguments = parser.parse_args()
    for name in (PROGRAM, "certutil", "curl", "ip", "nginx", "unbound"):
        program(name)
    results = {
        distance: measure(Links(arguments.edge_ms, distance, arguments.megabits), arguments.rounds)
        for distance in arguments.origin_ms
    }
    times = {"load event, ms": "load", "first contentful paint, ms": "paint"}
    print_table(
        "An origin that answers at once, and edges with Early Hints on:",
        WAYS,
        results,
        times | {"hostnames": "hostnames"},
    )
    title = f"The whole site through edges, and an origin that thinks for {THINK_MS} ms:"
    print_table(title, HINTS, results, times | {"objects taken from hints": "hinted"})


if __name__ == "__main__":
    main()
