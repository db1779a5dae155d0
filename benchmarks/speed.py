"""Requests a second on one core, beside nginx and Varnish. The method is in docs/performance.md."""

import argparse
from statistics import median

from benchmarks import servers
from benchmarks.load import Result, wrk


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3)
    options = parser.parse_args()
    with (
        servers.workspace() as folder,
        servers.origin(folder) as origin,
        servers.edge(folder, origin) as edge,
        servers.nginx(folder, origin) as nginx,
    ):
        results: dict[servers.Server, list[Result]] = {edge: [], nginx: []}
        for server in results:
            wrk(server, "/1k/a", 1)
        for _ in range(options.rounds):
            for server, rounds in results.items():
                rounds.append(wrk(server, "/1k/a", options.seconds))
    rates = {server: median(result.rate for result in rounds) for server, rounds in results.items()}
    for server, rate in rates.items():
        cpu = median(result.cpu_us for result in results[server])
        print(f"{server.name:10} {rate:9,.0f} requests/s {cpu:6.1f} µs each {rate / rates[nginx]:5.2f}x")


if __name__ == "__main__":
    main()
