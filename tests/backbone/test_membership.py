import asyncio

import pytest

from backbone import store
from backbone.config import parse_config
from backbone.membership.heartbeats import Membership, announce, read_heartbeats
from backbone.membership.members import LIFETIME_SECONDS, Heartbeat, Member, Roster, Standing, View
from backbone.naming.address import Address
from backbone.operating.census import take_census
from tests.support import eventually

ONE, TWO = (Member(f"edge-{n}", "east", Address(f"127.0.0.{n}", 80)) for n in (1, 2))


@pytest.fixture
def config(redis_server):
    return parse_config({"redis": redis_server.url, "sites": {"a.test": {"origin": "."}}})


async def test_an_edge_joins_and_leaves(config):
    async with Membership(config).following() as watcher:
        async with Membership(config, ONE).following():
            await eventually(lambda: watcher.view.members == {ONE.name: ONE})
        assert (await take_census(config)).edges == []
        await eventually(lambda: not watcher.view.members)


async def test_a_killed_edge_drops_out_when_its_heartbeat_runs_out(config):
    async with store.connect(config.redis) as redis, Membership(config).following() as watcher:
        await announce(redis, config.domain, ONE, lifetime=60)
        await eventually(lambda: watcher.view.members)
        await announce(redis, config.domain, ONE, lifetime=0.3)
        await eventually(lambda: not watcher.view.members)


async def test_no_edge_is_lost_when_redis_goes_and_comes_back_empty(config, redis_server):
    async with Membership(config).following() as watcher, Membership(config, ONE).following():
        await eventually(lambda: watcher.view.members)
        view = watcher.view
        redis_server.stop()
        await eventually(lambda: watcher.connected is False)
        await asyncio.to_thread(redis_server.start)
        await eventually(lambda: watcher.connected)
        await eventually(lambda: has_edges(config))
        assert watcher.view is view


async def test_unreadable_records_and_other_networks_are_passed_over(config):
    async with store.connect(config.redis) as redis:
        records = {"a": "nonsense", "b": "1 {}", "c": "1 []", "d": '1 {"cluster": "x", "address": 5}'}
        records["e"] = '9999999999999 {"cluster": "x", "address": "127.0.0.1:80", "weight": "heavy"}'
        await redis.hset(store.key(config.domain, "edges"), mapping=records)
        await announce(redis, config.domain, ONE)
        await announce(redis, "other.test", TWO)
        assert list(await read_heartbeats(redis, config.domain)) == [ONE.name]


def test_a_configured_edge_that_never_reports_is_dropped_in_time():
    roster, beats = Roster(View([ONE, TWO])), {ONE.name: Heartbeat(ONE, Standing.SERVING)}
    assert TWO.name in roster.observe(beats, now=10).members
    assert TWO.name not in roster.observe(beats, now=10 + LIFETIME_SECONDS).members


def test_edges_get_time_to_report_after_an_outage():
    roster, beats = Roster(View([ONE])), {ONE.name: Heartbeat(ONE, Standing.DOWN)}
    roster.lose_contact()
    assert roster.observe(beats, now=10).members
    assert not roster.observe(beats, now=10 + LIFETIME_SECONDS).members


async def has_edges(config):
    return bool((await take_census(config)).edges)
