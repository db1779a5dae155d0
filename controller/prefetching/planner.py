"""Each period: reads the new visits, forecasts, places, and publishes the plan."""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from backbone import store
from backbone.config import Config
from backbone.mapping.control import read_published
from backbone.membership.members import View
from backbone.prefetching.plans import UNREADABLE, Plan, VisitBatch, encode
from backbone.prefetching.titles import title_of
from controller.engine import ClusterError, Engine
from controller.lease import Lease
from controller.placement.search import Search
from controller.prediction.forecast import SHARES, Forecaster, Visits
from controller.prefetching.choice import GENERATIONS, choose
from controller.prefetching.ledger import Ledger

if TYPE_CHECKING:
    from redis.asyncio import Redis

log = logging.getLogger(__name__)

MAX_OBJECTS = 20_000
_BATCHES_A_READ = 500


class Planner:
    """Makes and publishes prefetch plans from the visits that edges report."""

    def __init__(self, config: Config, redis: "Redis", lease: Lease, engine: Engine) -> None:
        self._config, self._redis, self._lease, self.engine = config, redis, lease, engine
        self.title = f"plan for {config.domain}"
        self.ledger = Ledger()
        fixed = config.prefetch.recommender
        self._forecaster = Forecaster(engine, SHARES if fixed is None else (fixed,))
        self._cursor = (0, 0)
        self._new = 0
        self.plan = Plan()
        # Why the plan is not being renewed.
        self.error: str | None = None
        # While a plan is being made: when that began, by the monotonic clock.
        self.began: float | None = None

    async def step(self, view: View) -> None:
        """A controller that does not lead reads the visits too, so that it can take over."""
        config = self._config
        self.plan = await read_published(self._redis, config.domain, "plan", self.plan, Plan.decode)
        await self._read_visits()
        if not self._lease.held:
            self._new = 0
            return
        made = self.plan
        if self.ledger.oldest is None:
            made = replace(made, objects=[])
        elif self._new and view.members:
            made = await asyncio.to_thread(self._make_or_keep, view)
        if made.objects != self.plan.objects:
            made = replace(made, version=max(self.plan.version + 1, int(time.time())), made_at=time.time())
        elif not made.version or await self._redis.exists(store.key(config.domain, "plan")):
            return
        if await self._lease.write(
            "HSET", "plan", "version", made.version, "plan", await asyncio.to_thread(encode, made)
        ):
            self.plan = made

    async def _read_visits(self) -> None:
        key, (now, _) = store.key(self._config.domain, "visits"), await self._redis.time()
        while entries := await self._redis.xrange(key, "({}-{}".format(*self._cursor), count=_BATCHES_A_READ):
            await asyncio.to_thread(self._enter, entries)
        too_old = (now - self._config.prefetch.retention) * 1000
        if (kept := await asyncio.to_thread(self.ledger.forget, too_old)) is not None:
            self._forecaster.renumber(kept)
        milliseconds, sequence = self.ledger.oldest or (self._cursor[0], self._cursor[1] + 1)
        await self._lease.write("XTRIM", "visits", "MINID", f"{milliseconds}-{sequence}")

    def _enter(self, entries: Any) -> None:
        batches = []
        for stream_id, fields in entries:
            milliseconds, sequence = map(int, stream_id.split(b"-"))
            self._cursor = milliseconds, sequence
            try:
                batches.append((self._cursor, VisitBatch.decode(fields[b"batch"])))
            except UNREADABLE as error:
                log.debug("skipping an unreadable batch of visits: %r", error)
        self._new += self.ledger.add(batches)

    def _rooms(self, view: View) -> Counter[str]:
        config, rooms = self._config, Counter[str]()
        for name, member in view.members.items():
            memory = config.edges[name].memory if name in config.edges else None
            rooms[member.cluster] += int((memory or config.cache.memory) * config.prefetch.share)
        return rooms

    def _make_or_keep(self, view: View) -> Plan:
        visits, error = self.ledger.visits(), None
        self.began = time.monotonic()
        try:
            with self.engine.job(self.title, self.title, len(visits.users)):
                made, self._new = self._make(view, visits), 0
        except ClusterError as failure:
            made, error = self.plan, str(failure)
            if error != self.error:
                log.warning("the last plan stays: %s", error)
        finally:
            self.began = None
        self.error = error
        return made

    def _make(self, view: View, visits: Visits) -> Plan:
        ledger, settings, by_cluster = self.ledger, self._config.prefetch, self._rooms(view)
        clusters, sizes = list(ledger.regions), ledger.sizes()
        rooms = np.array([by_cluster[name] for name in clusters], dtype=np.int64)
        new = min(self._new, len(visits.users))
        demand = self._forecaster.forecast(visits, new, sizes, rooms)
        held = np.zeros(demand.shape, dtype=bool)
        for wanted, holders in self.plan.objects:
            if (title := ledger.titles.get(title_of(wanted.key))) is not None:
                held[[ledger.regions[name] for name in holders if name in ledger.regions], title] = True
        search = Search(seconds=max(1, settings.interval / 2), generations=GENERATIONS, engine=self.engine)
        choice = choose(demand, sizes, rooms, held, settings.peer_cost, search)

        titles = np.flatnonzero(choice.placement.any(axis=0))
        objects = [
            (wanted, [clusters[index] for index in np.flatnonzero(choice.placement[:, title])])
            for title in titles[np.argsort(-demand[:, titles].sum(axis=0) / sizes[titles], kind="stable")]
            for wanted in ledger.objects[title].values()
        ]
        return Plan(
            self.plan.version,
            self.plan.made_at,
            objects[:MAX_OBJECTS],
            self._forecaster.share,
            choice.covered,
        )
