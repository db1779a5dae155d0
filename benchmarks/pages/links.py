"""Three hosts in network namespaces, and the distances between them."""

import json
import re
import statistics
import sys
from dataclasses import dataclass

from tests.support import wait_for
from tests.support.lab import Host, Lab

VISITOR, ORIGIN, RESOLVER, NAME_SERVER = "10.0.0.1", "10.2.0.1", "10.1.0.53", "10.1.0.54"
EDGES = {"one": "10.1.0.1", "two": "10.1.0.2", "three": "10.1.0.3"}
_ADDRESSES = {"visitor": [VISITOR], "edges": [*EDGES.values(), RESOLVER, NAME_SERVER], "origin": [ORIGIN]}
_SERVER_MEGABITS = 1000


@dataclass(frozen=True)
class Links:
    """Round trips in milliseconds, and the speed of the visitor's line."""

    to_edges: float
    to_origin: float
    """From the edges too: they get no shorter way than the visitor has."""
    megabits: float


@dataclass(frozen=True)
class Hosts:
    visitor: Host
    edges: Host
    origin: Host


def joined_hosts(lab: Lab, links: Links) -> Hosts:
    round_trips = {
        "visitor": {"edges": links.to_edges, "origin": links.to_origin},
        "edges": {"visitor": links.to_edges, "origin": links.to_origin},
        "origin": {"visitor": links.to_origin, "edges": links.to_origin},
    }
    devices = [
        {
            "name": name,
            "addresses": addresses,
            "bits_a_second": 1e6 * (links.megabits if name == "visitor" else _SERVER_MEGABITS),
            "round_trips": round_trips[name],
        }
        for name, addresses in _ADDRESSES.items()
    ]
    relay = lab.host("relay")
    relay.start(sys.executable, "-m", "benchmarks.pages.relay", json.dumps(devices))
    wait_for(lambda: all(f" {name}:" in relay.run("ip", "link") for name in _ADDRESSES))
    hosts = {name: lab.host(name) for name in _ADDRESSES}
    for name, host in hosts.items():
        relay.run("ip", "link", "set", name, "netns", host.pid)
        steps = [f"address add {address}/32 dev {name}" for address in _ADDRESSES[name]]
        # Linux's usual congestion control, whatever this machine's is.
        steps += [f"link set {name} txqueuelen 10000 up", f"route add 10.0.0.0/8 dev {name} congctl cubic"]
        host.run("ip", "-batch", "-", input="\n".join(steps))
        # No connection may learn from an earlier round's.
        host.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/tcp_no_metrics_save")
    return Hosts(**hosts)


def round_trip(host: Host, address: str) -> float:
    """The median of TCP handshakes with port 80, in milliseconds."""
    words = ["--noproxy", "*", "-sI", "-H", "Connection: close", "-w", "\nhandshake %{time_connect}\n"]
    output = host.run("curl", *words, *[f"http://{address}/"] * 5)
    return 1000 * statistics.median(map(float, re.findall(r"handshake (\S+)", output)))
