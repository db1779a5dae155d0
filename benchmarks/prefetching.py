"""Replays a history through four regions of real edges, with and without prefetching.

The edges and the planner are the product's own, in one process and with a real Redis. A period is a number of
requests, and the replay waits for each plan, so that a plan never knows a request that comes after it.
"""

import argparse
import contextlib
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import uvloop
from aiohttp import ClientSession, web

from backbone import store
from backbone.config import Config, parse_config
from backbone.prefetching.plans import VisitBatch, Wanted
from benchmarks.processes import free_port, serving
from benchmarks.servers import SITE, workspace
from controller.engine import InProcess
from controller.histories.history import History
from controller.histories.loading import load_history
from controller.lease import Lease
from controller.prefetching.planner import Planner
from edge.node import Node
from edgeward.local.embedded_redis import redis_command
from loadgen.simulation.caches import OVERHEAD

REGIONS = ["r0", "r1", "r2", "r3"]
POLICIES = {
    "LRU alone": {"enabled": False},
    "popularity": {"recommender": 0},
    "recommender": {"recommender": 1},
    "default": {},
}
EQUAL_SIZE = 20_000
SCORED = 0.2


@dataclass
class Replay:
    history: History
    sizes: list[int]
    memory: int
    # The events before this one reach the planner directly, to save time. The later ones go through edges.
    first: int
    period: int
    origin_bytes: int = 0

    def region(self, user: int) -> int:
        name = self.history.user_names[user]
        return (int(name) if name.isdigit() else zlib.crc32(name.encode())) % len(REGIONS)

    async def serve(self, request: web.BaseRequest) -> web.Response:
        size = self.sizes[int(request.path[1:])]
        self.origin_bytes += size
        return web.Response(
            body=bytes(size), headers={"Cache-Control": "max-age=86400"}, content_type="image/jpeg"
        )

    def teach(self, planner: Planner, now: int) -> None:
        history, batches = self.history, []
        for start in range(0, self.first, self.period):
            span = slice(start, min(start + self.period, self.first))
            for number, region in enumerate(REGIONS):
                pairs = [
                    (u, i)
                    for u, i in zip(history.users[span].tolist(), history.items[span].tolist(), strict=True)
                    if self.region(u) == number
                ]
                objects = [Wanted(f"/{SITE}/{item}", self.sizes[item] + OVERHEAD, False) for _, item in pairs]
                batches.append(
                    (
                        (now, 0),
                        VisitBatch(region, 1, objects, [(str(u), n) for n, (u, _) in enumerate(pairs)]),
                    )
                )
        planner.ledger.add(batches)

    async def run(self, config: Config) -> tuple[float, int, float]:
        """The hit ratio and origin bytes of the scored part, and the objects that a region ends with."""
        assert config.redis
        async with contextlib.AsyncExitStack() as stack:
            nodes = [await stack.enter_async_context(Node(config, name).running()) for name in REGIONS]
            redis = await stack.enter_async_context(store.connect(config.redis, timeout=60))
            session = await stack.enter_async_context(ClientSession())
            lease = Lease(redis, config.domain, "benchmark", seconds=3600)
            await lease.hold()
            planner = Planner(config, redis, lease, InProcess())
            self.teach(planner, (await redis.time())[0] * 1000)
            history, hits = self.history, 0
            scored_from = int(len(history.users) * (1 - SCORED))
            for position in range(self.first, len(history.users)):
                if position == scored_from:
                    hits = self.origin_bytes = 0
                if config.prefetch.enabled and (position - self.first) % self.period == 0:
                    await _plan(nodes, planner)
                user = int(history.users[position])
                headers = {"Host": SITE, "X-Forwarded-For": f"10.0.{user >> 8}.{user & 255}"}
                url = f"http://{nodes[self.region(user)].settings.address}/{history.items[position]}"
                async with session.get(url, headers=headers) as response:
                    await response.read()
                    hits += response.headers["Cache-Status"].endswith("; hit")
            held = float(np.mean([len(node.cache.memory.variants) for node in nodes]))
            return hits / (len(history.users) - scored_from), self.origin_bytes, held


async def _plan(nodes: list[Node], planner: Planner) -> None:
    prefetchers = [node.prefetcher for node in nodes if node.prefetcher]
    for prefetcher in prefetchers:
        await prefetcher.report_visits()
    await planner.step(nodes[0].membership.view)
    for prefetcher in prefetchers:
        await prefetcher.follow_plan()


async def compare(replay: Replay, redis: str, policies: list[str]) -> None:
    port, runner = free_port(), web.ServerRunner(web.Server(replay.serve))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    print("| policy | hit ratio | origin MB, prefetch included | objects a region |\n" + "| --- " * 4 + "|")
    for number, policy in enumerate(policies):
        document = {
            "domain": f"run{number}.test",
            "redis": redis,
            "secret": os.urandom(16).hex(),
            "trusted_proxies": "127.0.0.1",
            "sites": {SITE: {"origin": f"http://127.0.0.1:{port}"}},
            "edges": {name: {"address": f"127.0.0.1:{free_port()}", "cluster": name} for name in REGIONS},
            "cache": {"memory": replay.memory},
            "prefetch": {"interval": "1h", "rate": "10GB", **POLICIES[policy]},
        }
        ratio, origin_bytes, held = await replay.run(parse_config(document))
        print(f"| {policy} | {ratio:.3f} | {origin_bytes / 1e6:.1f} | {held:.0f} |", flush=True)
    await runner.cleanup()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", type=Path, help="MovieLens's ratings.csv, or an access log")
    parser.add_argument("--items", type=int, default=200, help="a region's room, if the history has no sizes")
    parser.add_argument("--share", type=float, default=0.05, help="or else as a share of the distinct bytes")
    parser.add_argument("--period", type=int, default=100, help="requests between plans")
    parser.add_argument(
        "--warm-up", type=int, default=2000, help="requests through edges before the scored fifth"
    )
    parser.add_argument("--policy", choices=POLICIES, action="append")
    options = parser.parse_args()
    history = load_history(options.history)
    sizes = history.item_sizes(unknown=EQUAL_SIZE)
    memory = (
        int(options.share * (sizes + OVERHEAD).sum())
        if history.sizes.any()
        else options.items * (EQUAL_SIZE + OVERHEAD)
    )
    first = max(0, int(len(history.users) * (1 - SCORED)) - options.warm_up)
    port = free_port()
    redis = f"redis://:{os.urandom(16).hex()}@127.0.0.1:{port}"
    with workspace() as folder, serving(redis_command(redis, folder), port, None, folder / "redis.log"):
        replay = Replay(history, sizes.tolist(), memory, first, options.period)
        uvloop.run(compare(replay, redis, options.policy or list(POLICIES)))


if __name__ == "__main__":
    main()
