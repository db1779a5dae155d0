"""One seeded run: bursts of concurrent reads, writes and purges, with upheavals between them."""

import asyncio
import contextlib
import logging
import random
import tempfile
import time
from collections import Counter, deque
from pathlib import Path
from unittest import mock

from backbone import store
from backbone.purging.requests import ApiError, PurgeRequest
from backbone.purging.sending import send_purge
from tests.model.network import EDGES, RULES, Network
from tests.model.oracle import Oracle, Violation, check
from tests.model.site import THINGS, USERS, Site, body_of
from tests.support.edges import SERIAL_HOST, SITE
from tests.support.http import Client, fetch
from tests.support.redis_server import RedisServer

QUERIES = ("", "?utm_a=1")
DIRECTIVES = ("no-cache", "max-age=5", "max-stale", "stale-if-error=600", "no-store", "only-if-cached")


class Run:
    def __init__(self, seed, folder, redis, paths):
        self.chance = random.Random(seed)
        self.site, self.oracle, self.redis = Site(random.Random(seed)), Oracle(), redis
        self.network = Network(self.site.origin, folder / "cache", redis and redis.url)
        self.history, self.counts = deque(maxlen=60), Counter()
        self.clock_offset = 0
        # Fetches outlive their step, so the origin's trouble counts for one step more.
        self._had_trouble = False
        self._all_paths = self._paths = paths

    def note(self, what, *details):
        self.counts[what] += 1
        self.history.append(" ".join(map(str, (what, *details))))

    def an_edge(self):
        return self.chance.choice(sorted(self.network.workers))

    async def step(self):
        chance, had_trouble = self.chance, bool(self.site.trouble)
        if chance.random() < 0.1:
            self._paths = chance.choices(
                self._all_paths, k=2
            )  # Faults need many things to befall one object.
        if chance.random() < 0.3:
            upheavals = {self.fail_or_recover: 12, self.reload: 6, self.step_clock: 4, self.crowd_memory: 2}
            upheavals |= {self.spread_writes: 3, self.restart: 1, self.recheck: 4}
            await chance.choices(list(upheavals), list(upheavals.values()))[0]()
        kinds = chance.choices(
            [self.read, self.leave_early, self.write, self.purge], [24, 1, 2, 2], k=chance.randint(1, 12)
        )
        # Each draws its details before any of them runs, so that the seed decides them.
        await asyncio.gather(*[self._soon(chance.random() * 0.015, kind()) for kind in kinds])
        self._had_trouble = had_trouble or bool(self.site.trouble)

    async def _soon(self, seconds, work):
        await asyncio.sleep(seconds)
        await work

    def read(self):
        chance, path = self.chance, self.chance.choice(self._paths)
        headers = {**chance.choice(list(USERS.values())), "X-Kind": chance.choice("ab")}
        if chance.random() < 0.3:
            first, last = sorted(chance.sample(range(len(body_of(path, 1, "", "-"))), 2))
            headers["Range"] = f"bytes={chance.choice([first, first, 0])}-{chance.choice([last, ''])}"
        if chance.random() < 0.3:
            headers["Accept-Encoding"] = "gzip"
        if chance.random() < 0.1:
            headers["Cache-Control"] = chance.choice(DIRECTIVES)
        query = chance.choices(QUERIES, [3, 1])[0]
        return self._get(self.an_edge(), path, query, headers, on_serial_host=chance.random() < 0.1)

    async def _get(self, edge, path, query, headers, on_serial_host=False):
        url, port = path + query, self.network.port(edge)
        due = self.oracle.due(edge, url)
        reply = await (
            fetch(port, f"/{SITE}{url}", headers, host=SERIAL_HOST)
            if on_serial_host
            else fetch(port, url, headers)
        )
        self.note(
            "read", edge, url, headers, due, "->", reply.status, "cut" * reply.cut, reply["cache-status"]
        )
        check(path, headers, reply, due, self.site.versions[path], self.site.trouble or self._had_trouble)
        return reply

    def leave_early(self):
        return self._leave(self.an_edge(), self.chance.choice(self._paths), self.chance.random() * 0.01)

    async def _leave(self, edge, path, seconds):
        client = await Client.connect(self.network.port(edge))
        client.send(path)
        await asyncio.sleep(seconds)
        client.close()
        self.note("left", edge, path)

    def write(self):
        return self._put(self.an_edge(), self.chance.choice(self._paths))

    async def _put(self, edge, path):
        reply = await fetch(self.network.port(edge), path, method="PUT", body=b"")
        self.note("write", edge, path, "->", reply.status, reply.body[:20])
        if reply.status == 200:
            self.oracle.written(edge, path, int(reply.body))

    def purge(self):
        path, query = self.chance.choice(self._paths), self.chance.choice(QUERIES)
        folder, everywhere = path[: path.index("/", 1) + 1], [each + q for each in THINGS for q in QUERIES]
        one_key = "drop_query" in self.network.rules
        by_url = ({"urls": path + query}, [path + each for each in QUERIES] if one_key else [path + query])
        by_prefix = ({"prefixes": folder}, [url for url in everywhere if url.startswith(folder)])
        by_tag = (
            {"tags": "red"},
            [url for url in everywhere if "Cache-Tag" in THINGS[url.partition("?")[0]].headers],
        )
        request, urls = self.chance.choices([by_url, by_prefix, by_tag], [4, 1, 1])[0]
        return self._purge(request, urls, path, soft=self.chance.random() < 0.5)

    async def _purge(self, request, urls, changed, soft):
        self.site.versions[changed] += 1
        versions = dict(self.site.versions)
        try:
            report = await send_purge(self.network.config, PurgeRequest(**request, soft=soft))
        except ApiError as error:
            self.note("failed purge", request, error)
            return
        self.note("purge", request, "soft" * soft, changed, versions[changed], "->", report)
        for url in urls if report.complete else ():
            self.oracle.purged(url, versions[url.partition("?")[0]], soft)

    async def fail_or_recover(self):
        self.site.trouble = (
            None if self.site.trouble else self.chance.choice([None, "hangs up", "hangs up", "503", "cuts"])
        )
        self.note("origin", self.site.trouble or "is well")

    async def reload(self):
        toggled = self.chance.choice(list(RULES))
        rules = [name for name in RULES if (name in self.network.rules) != (name == toggled)]
        # While edges disagree about keys, the URLs that one purge covers differ from edge to edge.
        only = [self.an_edge()] if toggled != "drop_query" and self.chance.random() < 0.3 else None
        self.network.reload(rules, only)
        self.note("reload", rules, only or "")

    async def step_clock(self):
        self.clock_offset += (seconds := self.chance.choice([25, 25, 100, 700, -25]))
        self.note("clock", seconds)

    async def crowd_memory(self):
        edge, batch = self.an_edge(), self.chance.randrange(4)
        await asyncio.gather(*(fetch(self.network.port(edge), f"/filler/{batch}/{n}") for n in range(40)))
        self.note("crowd", edge)

    async def spread_writes(self):
        await self.network.writes_have_spread()
        self.oracle.writes_have_spread(EDGES)
        self.note("writes have spread")

    async def restart(self):
        """The edge misses a write and a purge, which Redis may then forget."""
        edge, fate = (
            self.an_edge(),
            self.chance.choice(["keeps it", "keeps it", "returns from a snapshot", "is wiped"]),
        )
        await self.spread_writes()
        await self.network.stop(edge)
        self.note("stop", edge)
        if self.redis and fate != "keeps it":
            async with store.connect(self.redis.url) as redis:
                await redis.save()
        await self.write()
        if self.redis:
            await self.purge()
        if self.redis and fate != "keeps it":
            self.note("Redis", fate)
            if fate == "is wiped":
                async with store.connect(self.redis.url) as redis:
                    await redis.flushall()
            else:
                self.redis.stop()
                self.redis.start()
        await self.network.start(edge)
        self.note("start", edge)
        await self.spread_writes()

    async def recheck(self):
        """Refusing everything would keep the invariants too. A change can cost each tier one cut."""
        edge, path = self.an_edge(), self.chance.choice(self._paths)
        headers = USERS["carol" if THINGS[path].reads == "authorization" else "alice"]
        for _ in range(0 if self.site.trouble or self._had_trouble else 5):
            reply = await self._get(edge, path, "", headers)
            if reply.status == 200 and not reply.cut:
                return
        if not (self.site.trouble or self._had_trouble):
            raise Violation(f"{edge} does not serve {path}, though the origin is well")


class _Crashes(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.seen = []

    def emit(self, record):
        self.seen.append(self.format(record))


async def run(seed, steps, paths=tuple(THINGS)):
    """Gives the count of each kind of event, or raises a Violation with the last events. Odd seeds have Redis."""
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgeward-model-")))
        redis = RedisServer(folder) if seed % 2 else None
        stack.callback(lambda: redis and redis.stop())
        logging.getLogger().addHandler(crashes := _Crashes())
        stack.callback(logging.getLogger().removeHandler, crashes)
        this, real_time = Run(seed, folder, redis, paths), time.time
        stack.enter_context(mock.patch("time.time", lambda: real_time() + this.clock_offset))
        stack.push_async_callback((await this.site.origin.start()).stop)
        stack.push_async_callback(this.network.close)
        try:
            for name in EDGES:
                await this.network.start(name)
            for _ in range(steps):
                await this.step()
                if crashes.seen:
                    raise Violation(crashes.seen[0])
        except Exception as error:
            error.add_note("\n".join([f"seed {seed}; the last events:", *this.history]))
            raise
        return this.counts
