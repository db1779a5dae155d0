"""Queries a second on one core, beside gdnsd with its GeoIP plugin, each mapping by the same networks."""

import argparse
import contextlib
import random
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import tomli_w

from benchmarks.processes import LOAD_CORE, SERVER_CORE, cpu_seconds, free_port, pinned, program, serving
from benchmarks.servers import Server, workspace

NETWORKS = {"east": "127.0.0.0/8", "west": "10.0.0.0/8"}
ADDRESSES = {"east": ["192.0.2.1", "192.0.2.2"], "west": ["192.0.2.3", "192.0.2.4"]}
# Option 8: IPv4, /24, 10.1.2.0.
CLIENT_SUBNET = "8:000118000a0102"


@contextlib.contextmanager
def edgeward(folder: Path) -> Iterator[Server]:
    port = free_port()
    config = {
        "domain": "cdn.test",
        "sites": {"example.com": {"origin": "http://127.0.0.1:1"}},
        "regions": {name: {"networks": block, "latency": {name: "5ms"}} for name, block in NETWORKS.items()},
        "edges": {ip: {"address": ip, "cluster": name} for name, ips in ADDRESSES.items() for ip in ips},
        "dns": {"ns1": {"address": f"127.0.0.1:{port}"}},
    }
    (folder / "cdn.toml").write_text(tomli_w.dumps(config))
    command = [sys.executable, "-m", "edgeward", "dns", "--config", folder / "cdn.toml"]
    with serving(command, port, SERVER_CORE, folder / "edgeward.log") as process:
        yield Server("Edgeward", port, process.pid)


@contextlib.contextmanager
def gdnsd(folder: Path) -> Iterator[Server]:
    port = free_port()
    nets = " ".join(f"{block} => [{name}]" for name, block in NETWORKS.items())
    edges = " ".join(f"{name} => [{', '.join(ips)}]" for name, ips in ADDRESSES.items())
    (folder / "config").write_text(f"""
        options => {{ listen => 127.0.0.1:{port} udp_threads => 1 run_dir => {folder}/run state_dir => {folder}/state }}
        plugins => {{ geoip => {{
            maps => {{ map => {{ datacenters => [east, west] nets => {{ {nets} }} }} }}
            resources => {{ edges => {{ map => map dcmap => {{ {edges} }} }} }}
        }} }}""")
    (folder / "zones").mkdir()
    records = ["@ SOA ns1 hostmaster 1 7200 1800 1209600 20", "@ NS ns1", "ns1 A 127.0.0.1"]
    records += [f"a{serial}.g 20 DYNA geoip!edges" for serial in range(1000)]
    (folder / "zones" / "cdn.test").write_text("\n".join(records) + "\n")
    with serving(
        [program("gdnsd"), "-c", folder, "start"], port, SERVER_CORE, folder / "gdnsd.log"
    ) as process:
        yield Server("gdnsd", port, process.pid)


def dnsperf(server: Server, queries: Path, seconds: int, flags: list[str]) -> tuple[float, float]:
    """Queries a second, and the server's microseconds for each."""
    command = [program("dnsperf"), "-s", "127.0.0.1", "-p", server.port, "-d", queries, "-l", seconds, *flags]
    before = cpu_seconds(server.pid)
    text = subprocess.run(pinned(LOAD_CORE, command), capture_output=True, text=True, check=True).stdout
    found = re.search(r"NOERROR (\d+) \(100.00%\).*Queries per second:\s+([\d.]+)", text, re.DOTALL)
    if found is None:
        raise SystemExit(f"{server.name} failed under load:\n{text}")
    return float(found[2]), (cpu_seconds(server.pid) - before) * 1e6 / int(found[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=1)
    options = parser.parse_args()
    chance = random.Random(1)
    with workspace() as folder, edgeward(folder) as ours, gdnsd(folder) as theirs:
        names = (f"a{chance.randrange(1000)}.g.cdn.test" for _ in range(50_000))
        mixed_case = ("".join(chance.choice((letter, letter.upper())) for letter in name) for name in names)
        (folder / "queries").write_text("".join(f"{name} A\n" for name in mixed_case))
        for title, flags in (("EDNS", ["-e"]), ("client subnet", ["-E", CLIENT_SUBNET])):
            rounds = [
                [dnsperf(server, folder / "queries", options.seconds, flags) for server in (ours, theirs)]
                for _ in range(options.rounds)
            ]
            (rate, cpu), (their_rate, their_cpu) = (
                [median(r[s][n] for r in rounds) for n in (0, 1)] for s in (0, 1)
            )
            print(
                f"{title}: {rate:,.0f} queries/s at {cpu:.1f} µs; gdnsd {their_rate:,.0f} at {their_cpu:.1f} µs; "
                f"ratio {rate / their_rate:.2f}"
            )


if __name__ == "__main__":
    main()
