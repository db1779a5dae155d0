"""Where the server and the pipeline report each request."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING

from backbone.config import Config
from backbone.membership.heartbeats import Membership
from backbone.tasks import cancel, repeat
from edge.messages import Fields, Request, Sink
from edge.observing.access_log import CLOSE_SECONDS, AccessLog, Losses, open_log
from edge.observing.demand import Demand, Period
from edge.observing.gauges import Parts, of_process
from edge.observing.lines import FORMATS, Record, client_address
from edge.observing.meter import Meter
from edge.observing.metrics import SNAPSHOT_VERSION, Snapshot
from edge.observing.sampling import Sampler
from edge.observing.traffic import NO_SITE, Tally, Traffic, outcome_of
from edge.storage.cache import Cache
from edge.storage.entry import Entry
from edge.upstream.forwarder import Forwarder

if TYPE_CHECKING:
    from edge.server.service import Service

FOLD_SECONDS = 10.0
FOLD_AT_ONCE = 500
# As nginx logs a client that left before any answer.
CLIENT_LEFT = 499


class Observer:
    def __init__(self, config: Config, name: str) -> None:
        self._config = config
        self._name = name
        self._traffic = Traffic()
        self._demand = Demand()
        self.sampler = Sampler()
        self.note_visit: Callable[[str, Fields, Entry], None] | None = None
        # Entries whose `hits` are not in the demand table yet. One that leaves memory leaves here at once.
        self._touched: set[Entry] = set()
        self._meters: dict[int, Meter] = {}
        self._parts: Parts | None = None
        self._log: AccessLog | None = None
        self._old_logs: list[AccessLog] = []
        self._losses = Losses()

    @contextlib.asynccontextmanager
    async def running(
        self, cache: Cache, forwarder: Forwarder, service: "Service", membership: Membership
    ) -> AsyncIterator[None]:
        """Enter it before serving and leave it after, so that the last requests are logged."""
        self.prepare_reload(self._config)()
        self._parts = Parts(self._name, cache, forwarder, service, membership)
        cache.memory.on_hits_leaving = self._fold
        folding = asyncio.create_task(repeat(FOLD_SECONDS, self._fold_all))
        try:
            yield
        finally:
            await cancel([folding])
            self._swap_log(None)
            for old in self._old_logs:
                await asyncio.to_thread(old.wait_closed, CLOSE_SECONDS)

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        """Opens the log anew, or raises. Nothing changes until the result is called."""
        target = config.log.access
        file = open_log(target.replace("{edge}", self._name)) if target else None

        def swap() -> None:
            self._config = config
            self._swap_log(AccessLog(file, self._losses) if file else None)

        return swap

    def _swap_log(self, new: AccessLog | None) -> None:
        self._old_logs = [old for old in self._old_logs if not old.wait_closed(0)]
        if self._log is not None:
            self._log.close()
            self._old_logs.append(self._log)
        self._log = new

    def tally_of_hits(self, site: str, status: int) -> Tally:
        return self._traffic.of_immediate_hits(site, status)

    def hit(
        self, entry: Entry, size: int, fields: Fields, target: bytes, remote: str, version: bytes
    ) -> None:
        """An answer by the short cut, with a body of `size` bytes. Every step here costs throughput."""
        tally = entry.tally
        tally.requests += 1
        tally.bytes += size
        if entry.count_hit() == 1:
            self._touched.add(entry)
        if self.note_visit is not None:
            self.note_visit(remote, fields, entry)
        sampler = self.sampler
        sampler.skip -= 1
        if sampler.skip <= 0:
            sampler.add(remote, fields, entry.key, size)
        if self._log is not None:
            request = Request(b"GET", target, fields, remote, version)
            self._write(Record(time.time(), remote, request, tally.site, "hit", entry.status, size))

    def begin(self, request: Request, sink: Sink) -> Meter:
        meter = self._meters[id(request)] = Meter(request, sink)
        return meter

    def finish(self, meter: Meter) -> None:
        request, errand = meter.request, meter.errand
        self._meters.pop(id(request), None)
        if errand is not None and errand.claim.stage.is_worker:
            return  # The worker that has the client counts it.
        if request.target == b"*" or (request.from_peer and errand is None):
            return  # A health probe, or a peer's notice of writes.
        from_peer = errand is not None and request.fields.peer_claim is not None
        site = errand.route.site.name if errand else self._site_of(request)
        status, outcome = meter.status, meter.outcome or (outcome_of(errand.trail) if errand else "local")
        if meter.waited is None:
            status, outcome = CLIENT_LEFT, "abandoned"
        elif not meter.ended:
            self._traffic.cut[site] += 1
        self._traffic.count(site, "peer" if from_peer else "client", outcome, status, meter.size)
        if from_peer:
            return
        self.sampler.skip -= 1
        if errand and self.sampler.skip <= 0:
            self.sampler.add(request.remote, request.fields, errand.route.key, meter.size)
        if meter.waited is not None:
            self._traffic.time(outcome, meter.waited)
        if errand and request.method == b"GET" and status in (200, 206, 304):
            trail = errand.trail
            if self.note_visit is not None and errand.entry is not None:
                self.note_visit(request.remote, request.fields, errand.entry)
            # What was not stored may be private, and so may its URL.
            if outcome in ("hit", "stale") or trail.stored or trail.collapsed or trail.forward == "partial":
                self._demand.add(site, errand.route.key, 1, meter.size)
        if self._log is not None:
            now, seconds = time.time(), time.monotonic() - meter.began
            self._write(
                Record(now, request.remote, request, site, outcome, status, meter.size, seconds, meter.ended)
            )

    def refused(self, status: int, size: int, remote: str, request: Request | None = None) -> None:
        """A refusal by the server itself. `request` is given if its head could be read."""
        if request is not None and (meter := self._meters.get(id(request))):
            meter.refused(status, size)
            return
        site = self._site_of(request) if request else NO_SITE
        self._traffic.count(site, "client", "refused", status, size)
        self._write(Record(time.time(), remote, request, site, "refused", status, size))

    def _site_of(self, request: Request) -> str:
        key = request.fields.key_prefix + request.target
        route = self._parts.cache.router.route_of_key(key) if self._parts else None
        return route.site.name if route else NO_SITE

    def _write(self, record: Record) -> None:
        if self._log is None:
            return
        if record.request and record.request.fields.from_trusted_proxy:
            client = client_address(record.client, record.request.fields, self._config.trusted_proxies)
            record = record._replace(client=client)
        self._log.add(FORMATS[self._config.log.format](record))

    def _fold(self, entry: Entry) -> None:
        self._touched.discard(entry)
        if (hits := entry.take_hits()) and entry.status == 200:
            self._demand.add(entry.tally.site, entry.key, hits, hits * (entry.length or 0))

    async def _fold_all(self) -> None:
        left = len(self._touched)
        while left > 0 and self._touched:
            for _ in range(min(FOLD_AT_ONCE, len(self._touched))):
                self._fold(self._touched.pop())
            left -= FOLD_AT_ONCE
            await asyncio.sleep(0)

    async def take_demand(self) -> Period:
        """What clients asked this process for since the last call."""
        await self._fold_all()
        return self._demand.take()

    def snapshot(self) -> Snapshot:
        samples = [*self._traffic.samples(), *of_process(), *(self._parts.samples() if self._parts else ())]
        samples.append(("access_log_dropped_lines", [], self._losses.overflowed + self._losses.unwritten))
        return {"version": SNAPSHOT_VERSION, "samples": samples}
