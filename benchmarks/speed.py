"""Processor time a request on one core, beside nginx and Varnish. The method is in docs/performance.md."""

import argparse
import contextlib
import resource
import socket
from statistics import median

from benchmarks import real_workloads, servers, traffic, workloads
from benchmarks.load import BROWSER_HEADERS, Result
from benchmarks.processes import resident_bytes
from benchmarks.workloads import Bench, Contest
from edge import build

WORKLOADS = real_workloads.WORKLOADS | workloads.WORKLOADS
IDLE_CONNECTIONS = 10_000


def compare(contest: Contest, rounds: int, seconds: int) -> str:
    contestants, load = contest
    results: dict[servers.Server, list[Result]] = {server: [] for server in contestants}
    for server in contestants:
        load(server, 1)
    for _ in range(rounds):
        for server in contestants:
            results[server].append(load(server, seconds))
    rate, cpu = (
        {server: median(getattr(result, name) for result in results[server]) for server in contestants}
        for name in ("rate", "cpu_us")
    )
    edge, others = contestants[0], contestants[1:]
    cheapest, fastest = min(others, key=cpu.__getitem__), max(others, key=rate.__getitem__)
    times = "; ".join(f"{server.name} {cpu[server]:.1f}" for server in others)

    def ratio(name: str, one: servers.Server, other: servers.Server) -> float:
        """Within each round, since the machine's speed drifts from one to the next."""
        pairs = zip(results[one], results[other], strict=True)
        return median(getattr(mine, name) / getattr(theirs, name) for mine, theirs in pairs)

    return (
        f"{cpu[edge]:.1f} | {times} | {ratio('cpu_us', cheapest, edge):.2f} | {rate[edge]:,.0f} | "
        f"{ratio('rate', edge, fastest):.2f} | {ratio('p99_ms', edge, fastest):.2f}"
    )


def idle_kib(server: servers.Server) -> float:
    """The growth of resident memory for each connection that has made one request and stays open."""
    lines = "".join(f"{name}: {value}\r\n" for name, value in BROWSER_HEADERS.items())
    request = f"GET /1k/a HTTP/1.1\r\nHost: {servers.SITE}\r\n{lines}\r\n".encode()
    with contextlib.ExitStack() as stack:
        before = 0
        for number in range(IDLE_CONNECTIONS + 1):
            sock = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 10))
            sock.sendall(request)
            if not sock.recv(4096).startswith(b"HTTP/1.1 200"):
                raise SystemExit(f"{server.name} refused connection {number}")
            before = before or resident_bytes(server.pid)
        return (resident_bytes(server.pid) - before) / IDLE_CONNECTIONS / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="*", metavar="WORK", help=f"of {', '.join(WORKLOADS)}, idle; default: all"
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.only) - {*WORKLOADS, "idle"}:
        parser.error(f"there is no such work: {', '.join(unknown)}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (servers.DESCRIPTORS, servers.DESCRIPTORS))
    print(f"The edge is {build.DESCRIPTION}.\n")
    print(
        "| work | Edgeward, µs | others, µs | ratio | requests/s | its ratio | p99 ratio |\n"
        + "| --- " * 7
        + "|"
    )
    for name in options.only or [*WORKLOADS, "idle"]:
        start_origin = traffic.origin if name in real_workloads.WORKLOADS else servers.origin
        with servers.workspace() as folder, start_origin(folder) as origin, contextlib.ExitStack() as stack:
            bench = Bench(folder, origin, stack)
            if name == "idle":
                sizes = ", ".join(f"{server.name} {idle_kib(server):.1f} KiB" for server in bench.all_three())
                print(f"\nEach of {IDLE_CONNECTIONS:,} idle connections: {sizes}")
            else:
                title, set_up = WORKLOADS[name]
                print(f"| {title} | {compare(set_up(bench), options.rounds, options.seconds)} |", flush=True)


if __name__ == "__main__":
    main()
