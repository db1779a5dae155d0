"""How long 8 local edges take to confirm a purge, with few and with many unrelated objects cached.

python -m benchmarks.purge [--objects 100000] [--rounds 30]
"""

import argparse
import asyncio
import contextlib
import os
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import aiohttp

from backbone.config import Config, dump_config, parse_config
from backbone.operating.census import take_census
from backbone.purging.requests import PurgeRequest
from backbone.purging.sending import send_purge
from benchmarks import servers
from benchmarks.processes import free_port, serving
from edgeward.local.embedded_redis import redis_command

EDGES = 8
FEW = 100
CONNECTIONS = 16
# Purging this site leaves the objects of the other one in place.
PURGED = "purged.test"
KINDS = {
    "url": PurgeRequest(urls=[f"{PURGED}/1k/a"]),
    "url, soft": PurgeRequest(urls=[f"{PURGED}/1k/a"], soft=True),
    "prefix": PurgeRequest(prefixes=[f"{PURGED}/1k/"]),
    "tag": PurgeRequest(tags=["news"]),
    "site": PurgeRequest(sites=[PURGED]),
}


@contextlib.contextmanager
def network(folder: Path, disk: str) -> Iterator[Config]:
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(servers.origin(folder, {"1k": 2**10}))
        port = free_port()
        redis = f"redis://:{os.urandom(16).hex()}@127.0.0.1:{port}"
        stack.enter_context(serving(redis_command(redis, folder), port, None, folder / "redis.log"))
        site = {"origin": f"http://127.0.0.1:{origin.port}"}
        config = parse_config(
            {
                "redis": redis,
                "secret": os.urandom(16).hex(),
                "cache": {"disk": disk, "folder": str(folder / "cache")},
                "sites": {servers.SITE: site, PURGED: site},
                "edges": {f"e{n}": {"address": f"127.0.0.1:{free_port()}"} for n in range(EDGES)},
            }
        )
        (path := folder / "edgeward.toml").write_text(dump_config(config))
        for name, edge in config.edges.items():
            command = [sys.executable, "-m", "edgeward", "edge", "--config", path, "--name", name]
            stack.enter_context(serving(command, edge.address.port, None, folder / f"{name}.log"))
        yield config


async def fill(config: Config, site: str, names: list[str]) -> None:
    addresses = [edge.address for edge in config.edges.values()]
    waiting = enumerate(names)

    async def work(session: aiohttp.ClientSession) -> None:
        for number, name in waiting:
            async with session.get(f"http://{addresses[number % EDGES]}/1k/{name}") as response:
                await response.read()

    async with aiohttp.ClientSession(headers={"Host": site}, raise_for_status=True) as session:
        await asyncio.gather(*(work(session) for _ in range(CONNECTIONS)))


async def milliseconds(config: Config, request: PurgeRequest) -> float:
    """From before the connection to Redis until the last confirmation."""
    await fill(config, PURGED, ["a"] * EDGES)
    started = time.perf_counter()
    report = await send_purge(config, request)
    if len(report.confirmed) != EDGES:
        raise SystemExit(f"not every edge confirmed: {report}")
    return (time.perf_counter() - started) * 1000


async def measure(config: Config, objects: int, rounds: int) -> None:
    async with asyncio.timeout(30):
        while not all(edge.alive for edge in (await take_census(config)).edges):
            await asyncio.sleep(0.05)
    print("| unrelated objects | purge | median, ms | slowest, ms |\n| --- | --- | --- | --- |")
    for count in (FEW, objects):
        await fill(config, servers.SITE, list(map(str, range(count))))
        for kind, request in KINDS.items():
            times = [await milliseconds(config, request) for _ in range(rounds)]
            print(f"| {count:,} | {kind} | {statistics.median(times):.1f} | {max(times):.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=100_000, help="in the whole network")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--disk", default="1GiB", help="each edge's disk tier; 0 for none")
    arguments = parser.parse_args()
    with servers.workspace() as folder, network(folder, arguments.disk) as config:
        asyncio.run(measure(config, arguments.objects, arguments.rounds))


if __name__ == "__main__":
    main()
