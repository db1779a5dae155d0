import asyncio
import logging
from collections import Counter

import pytest

from backbone.balancing import Health
from backbone.config import parse_config
from backbone.config.origins import HealthCheck
from edge.upstream.origins import Origins
from origin.upstream import Upstream
from tests.support import eventually
from tests.support.edges import SITE, network_config
from tests.support.http import Origin

CHECK = {"path": "/healthz", "interval": "50ms", "timeout": "5s"}


@pytest.fixture
async def apps():
    apps = [await Origin().start() for _ in range(3)]
    for index, app in enumerate(apps):
        app.serve("*", b"%d" % index, {})
    yield apps
    for app in apps:
        await app.stop()


@pytest.fixture
def start(apps, start_edge):
    return lambda **site: start_edge(origin=[app.url for app in apps], site=site)


async def shares(edge, requests=6):
    return Counter([int((await edge.get("/a")).body) for _ in range(requests)])


def up(edge):
    return [value for name, _, value in edge.node.parts.samples() if name == "origin_up"]


def probes(app):
    return [seen for seen in app.requests if seen.target.endswith("/healthz")]


async def test_round_robin_shares_evenly_among_those_that_answer(start, apps):
    edge = await start(balance="round-robin")
    assert await shares(edge) == {0: 2, 1: 2, 2: 2}
    await apps[1].stop()
    await shares(edge, 3)
    assert await shares(edge) == {0: 3, 2: 3}


async def test_least_requests_passes_over_a_busy_origin(start, apps):
    edge = await start(balance="least-requests")
    apps[0].on("/slow")(lambda seen: seen.edge_hangs_up())
    waiting = await edge.connect()
    waiting.send("/slow")
    await eventually(lambda: apps[0].requests)
    assert (await shares(edge)).keys() == {1, 2}
    waiting.close()


async def test_an_unhealthy_origin_gets_no_requests_until_it_recovers(start, apps, caplog):
    caplog.set_level(logging.INFO)
    apps[0].serve("/healthz", status=500)
    edge = await start(health_check=CHECK)
    await eventually(lambda: len(probes(apps[0])) > 3)
    assert (up(edge), await shares(edge)) == ([0, 1, 1], {1: 6})
    apps[0].serve("/healthz")
    await eventually(lambda: up(edge) == [1, 1, 1])
    assert await shares(edge) == {0: 6}
    assert [line for line in caplog.messages if apps[0].url in line] == [
        f"{apps[0].url} fails its health check: it answered 500",
        f"{apps[0].url} passes its health check again",
    ]


async def test_when_all_are_unhealthy_all_are_tried(start, apps):
    for app in apps:
        app.serve("/healthz", status=503)
    await apps[0].stop()
    edge = await start(health_check=CHECK)
    await eventually(lambda: up(edge) == [0, 0, 0])
    assert (await shares(edge), up(edge)) == ({1: 6}, [0, 0, 0])


async def test_a_silent_origin_is_unhealthy(start, apps, caplog):
    apps[0].on("/healthz")(lambda seen: seen.edge_hangs_up())
    await start(health_check=CHECK | {"timeout": "50ms"})
    await eventually(lambda: len(probes(apps[0])) > 5 and len(apps[0].connections) <= 1)
    assert f"{apps[0].url} fails its health check: it did not answer within 0.05 s" in caplog.text


async def test_a_reload_stops_the_probes(start, apps):
    edge = await start(health_check=CHECK)
    await eventually(lambda: probes(apps[0]))
    other = network_config([app.url for app in apps], site={"health_check": CHECK | {"path": "/new"}})
    edge.node.reload(edge.config.model_copy(update={"sites": other.sites}))
    await eventually(lambda: [seen.target for seen in apps[0].requests[-4:]] == ["/new"] * 4)


async def test_probes_run_from_the_first_sweep_to_the_close_and_their_verdict_is_handed_on(apps):
    apps[0].serve("/base/healthz", status=404)
    check = CHECK | {"headers": {"X-Key": "k"}}
    site = network_config([f"{app.url}/base" for app in apps], site={"health_check": check}).sites[SITE]
    before, old, new = asyncio.all_tasks(), Origins(site, 10, SITE), Origins(site, 10, SITE)
    assert asyncio.all_tasks() == before
    old.sweep()
    await eventually(lambda: old.all[0].pool.failing)
    new.take_over(old)
    old.close()
    old.sweep()
    assert (apps[0].requests[0]["host"], apps[0].requests[0]["x-key"]) == (SITE, "k")
    assert new.in_order() == new.all[1:]
    await eventually(lambda: asyncio.all_tasks() == before)


def test_only_enough_probes_in_a_row_change_the_verdict():
    health, check, verdicts = Health("app"), HealthCheck(unhealthy_after=2, healthy_after=3), ""
    for mark in "+-+--++-+++":
        health.note(None if mark == "+" else "bad", check)
        verdicts += "+" if health.is_good else "-"
    assert verdicts == "++++------+"


async def test_the_origin_server_balances_and_probes_too(apps):
    apps[0].serve("/healthz", status=500)
    site = {"origin": [app.url for app in apps], "balance": "round-robin", "health_check": CHECK}
    upstream = Upstream(parse_config({"sites": {SITE: site}}), SITE)

    async def chosen():
        scope = {"raw_path": b"/", "query_string": b""}
        return (await upstream.reach(scope, lambda route, url: asyncio.sleep(0, url.port)))[1]

    try:
        await chosen()
        await eventually(lambda: len(probes(apps[0])) > 1)
        assert Counter([await chosen() for _ in range(4)]) == {apps[1].port: 2, apps[2].port: 2}
    finally:
        await upstream.close()
