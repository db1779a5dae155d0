"""Tells the controller who brings this edge how much load, and how well it reaches them."""

import asyncio
import contextlib
import random
import time
from collections import defaultdict
from collections.abc import Callable
from statistics import median

from backbone import store
from backbone.config import Config
from backbone.mapping.control import LoadReport, send_report
from backbone.mapping.geo import Geo, Place, parse_address
from backbone.membership.members import Member
from backbone.naming.names import DEFAULT_GROUP
from backbone.operating.usage import add_usage
from edge.admin.gauges import Parts
from edge.observing.lines import client_address
from edge.observing.sampling import Sample
from edge.observing.usage import UsageMeter
from edge.routing import Router
from edge.server.sockets import TcpInfo

MAX_CONNECTIONS_MEASURED = 100
MAX_PERIOD_SECONDS = 2.0
_AT_ONCE = 50


class Reporter:
    """Sends one worker's load reports and usage to Redis."""

    def __init__(self, config: Config, member: Member, worker: int, router: Router, parts: Parts) -> None:
        self._cluster = member.cluster
        self._name = f"{member.name} {worker}"
        self._worker = member.name, worker
        self._router = router
        self._snapshot = parts.snapshot
        self._sampler = parts.observer.sampler
        self._service = parts.service
        self._membership = parts.membership
        self.prepare_reload(config)()

    def prepare_reload(self, config: Config) -> Callable[[], None]:
        geo = Geo(config)

        def swap() -> None:
            self._config, self.geo = config, geo

        return swap

    async def keep_reporting(self, url: str) -> None:
        began = time.monotonic()
        self._sampler.take()
        meter = UsageMeter()
        async with store.connect(url) as redis:
            while True:
                await asyncio.sleep(min(MAX_PERIOD_SECONDS, self._config.mapping.interval / 2))
                began, last = time.monotonic(), began
                usage = meter.take(self._snapshot()["samples"])
                report = await self._report(self._sampler.take(), began - last)
                with contextlib.suppress(*store.errors()):  # The membership logs Redis's troubles.
                    await send_report(redis, self._config.domain, report)
                    await add_usage(redis, self._config.domain, self._worker, began - last, *usage)

    def _place(self, address: str, known: dict[str, Place]) -> Place:
        if address not in known:
            known[address] = self.geo.place(parse_address(address))
        return known[address]

    async def _report(self, samples: list[Sample], seconds: float) -> LoadReport:
        places: dict[str, Place] = {}
        loads: defaultdict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0])
        serials: defaultdict[int, list[float]] = defaultdict(lambda: [0, 0])
        for number, (remote, fields, key, size, weight) in enumerate(samples, start=1):
            if route := self._router.route_of_key(key):
                place = self._place(client_address(remote, fields, self._config.trusted_proxies), places)
                load = loads[place.group, route.site.settings.traffic_class]
                for total in (load, serials[route.serial]) if fields.on_serial_host else (load,):
                    total[0] += weight
                    total[1] += weight * size
            if number % _AT_ONCE == 0:
                await asyncio.sleep(0)
        paths = self._paths(places)
        locations = {place.group: place.location for place in places.values() if place.location}
        return LoadReport(
            self._name,
            self._cluster,
            seconds,
            [(group, kind, requests, size) for (group, kind), (requests, size) in loads.items()],
            [(serial, requests, size) for serial, (requests, size) in serials.items()],
            paths,
            [(group, *location) for group, location in locations.items()],
        )

    def _paths(self, places: dict[str, Place]) -> list[tuple[str, int, float, int, int]]:
        connections = list(self._service.connections)
        peers = {
            address.host for member in self._membership.view.members.values() for address in member.addresses
        }
        by_group: defaultdict[str, list[TcpInfo]] = defaultdict(list)
        for connection in random.sample(connections, min(len(connections), MAX_CONNECTIONS_MEASURED)):
            info = connection.tcp_info()
            # The path to a proxy or a peer says nothing about any client.
            if info and info.remote not in peers and not self._service.trusts(info.remote):
                by_group[self._place(info.remote, places).group].append(info)
        by_group.pop(DEFAULT_GROUP, None)  # Its clients are everywhere.
        return [
            (
                group,
                len(infos),
                median(i.rtt_ms for i in infos),
                sum(i.sent for i in infos),
                sum(i.resent for i in infos),
            )
            for group, infos in by_group.items()
        ]
