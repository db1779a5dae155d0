import asyncio
import time

import pytest

from backbone import store
from backbone.membership.heartbeats import announce
from backbone.membership.members import Member
from backbone.naming.address import Address
from backbone.purging.purges import Purge, Scope, position_at
from backbone.purging.requests import ApiError, PurgeRequest
from backbone.purging.sending import send_purge
from edge.purging import follower
from tests.support import eventually, free_port
from tests.support.edges import SERIAL_HOST, SITE, network_config, path_with_order
from tests.support.http import FRESH
from tests.support.redis_server import RedisServer

TOKEN = "a token that only tests know"
URL = "http://example.com/dir/a"
KINDS = [
    {"urls": URL},
    {"prefixes": "http://example.com/dir/"},
    {"tags": "red"},
    {"sites": "example.com"},
]


def purge(edge, **request):
    return send_purge(edge.config, PurgeRequest(**request))


def publish(origin, version, path="/dir/a", size=1, **headers):
    origin.serve_file(
        path, version * size, f'"{version.decode()}"', FRESH | {"Cache-Tag": "red, b"} | headers
    )


def with_admin(*names):
    return {name: {"admin": f"127.0.0.1:{free_port()}"} for name in names}


@pytest.fixture
def disk(tmp_path):
    return {"disk": "64MiB", "folder": str(tmp_path), "slice": "16KiB"}


@pytest.fixture
async def redis(redis_server):
    async with store.connect(redis_server.url) as client:
        yield client


@pytest.fixture
def start_network(start_edges, redis_server):
    async def start(edges=("e1",), **keys):
        return await start_edges(edges, redis=redis_server.url, **keys)

    return start


async def cached_on_disk(edge, origin):
    """Leaves the edge stopped."""
    for path in ("/dir/a", "/other"):
        publish(origin, b"old", path)
        await edge.get(path)
    await edge.restart()
    assert (await edge.get("/dir/a")).hit
    await edge.stop()
    publish(origin, b"new")


@pytest.mark.parametrize("kind", KINDS)
async def test_all_variants_slices_and_tiers_go_and_nothing_else(start_network, origin, disk, kind):
    edges = await start_network(("e1", "e2"), cache=disk)
    origin.serve("/other")
    asks = [{"X-Kind": "1"}, {"X-Kind": "2"}, {"X-Kind": "1", "Range": "bytes=30000-30002"}]

    async def versions():
        return {(await edge.get("/dir/a", ask)).body[-3:] for edge in edges for ask in asks}

    publish(origin, b"old", size=20_000, Vary="X-Kind")
    assert await versions() == {b"old"}
    await edges[1].restart()
    await edges[0].get("/other")
    publish(origin, b"new", size=20_000, Vary="X-Kind")
    assert (await edges[0].get("/dir/a", asks[0])).body[:3] == b"old"
    await eventually(lambda: edges[1].node.membership.connected)

    report = await purge(edges[0], **kind)
    assert (report.complete, report.confirmed) == (True, ["e1", "e2"])
    assert (await edges[0].get("/other")).hit is ("sites" not in kind)
    await edges[1].restart()
    assert await versions() == {b"new"}


@pytest.mark.parametrize("kind", KINDS)
async def test_a_fetch_under_way_is_neither_stored_nor_joined(start_network, origin, kind):
    (edge,), release = await start_network(), asyncio.Event()

    @origin.on("/dir/a")
    async def slowly(seen):
        await release.wait()
        seen.reply(b"old", FRESH | {"Surrogate-Key": "red b"})

    early = asyncio.create_task(edge.get("/dir/a"))
    await eventually(lambda: origin.requests)
    publish(origin, b"new")
    assert (await purge(edge, **kind)).complete
    late = asyncio.create_task(edge.get("/dir/a"))
    await eventually(lambda: late.done() or edge.node.pipeline.in_flight == 2)
    release.set()
    assert [(await reply).body for reply in (early, late, edge.get("/dir/a"))] == [b"old", b"new", b"new"]


@pytest.mark.parametrize("has_redis", [True, False])
async def test_an_edge_purged_before_its_shield_cannot_refill_from_it(
    start_edges, origin, redis_server, has_redis
):
    edge, _ = await start_edges(
        {"e1": {"cluster": "near"}, "e2": {"cluster": "far"}},
        site={"shield": "far"},
        redis=redis_server.url if has_redis else None,
    )
    publish(origin, b"old")
    assert "e2" in (await edge.get("/dir/a"))["cache-status"]
    publish(origin, b"new")
    edge.node.cache.purge(Purge(Scope.URL, b"/example.com/dir/a"), edge.node.cache.marks.position + 1)
    assert (await edge.get("/dir/a")).body == b"new"


async def test_a_soft_purge_revalidates_and_covers_a_failing_origin_and_a_hard_one_does_not(
    start_network, origin
):
    (edge,) = await start_network()
    publish(origin, b"old")
    await edge.get("/dir/a")
    await purge(edge, urls=f"http://{SERIAL_HOST}/example.com/dir/a", soft=True)
    assert (await edge.get("/dir/a")).cache_status["fwd-status"] == "304"
    assert (await edge.get("/dir/a")).hit
    await origin.stop()
    await purge(edge, urls=URL, soft=True)
    assert (await edge.get("/dir/a")).body == b"old"
    await purge(edge, urls=URL)
    assert (await edge.get("/dir/a")).status >= 502


@pytest.mark.parametrize("log", ["whole", "trimmed", "lost", "unreadable"])
async def test_an_edge_that_was_down_catches_up_or_revalidates(start_network, origin, disk, redis, log):
    (edge,) = await start_network(cache=disk)
    await cached_on_disk(edge, origin)
    report = await purge(edge, urls=URL)
    assert (report.complete, report.down) == (False, ["e1"])
    key = store.key(edge.config.domain, "purges")
    if log == "trimmed":
        await purge(edge, urls="/unrelated")
        await redis.xtrim(key, maxlen=1, approximate=False)
    elif log == "lost":
        await redis.flushall()
    elif log == "unreadable":
        await redis.xadd(key, {"v": "2"})
    await edge.start()
    assert (await edge.get("/dir/a")).body == b"new"
    other = await edge.get("/other")
    assert other.hit if log == "whole" else other.cache_status["fwd-status"] == "304"


async def test_without_redis_at_the_start_the_disk_is_not_believed(
    start_network, origin, disk, redis_server, monkeypatch
):
    (edge,) = await start_network(cache=disk)
    await cached_on_disk(edge, origin)
    redis_server.stop()
    monkeypatch.setattr(follower, "CATCH_UP_SECONDS", 0.05)
    await edge.start()
    assert (await edge.get("/dir/a")).body == b"new"
    with pytest.raises(ApiError, match="not confirmed"):
        await purge(edge, urls=URL)
    redis_server.start()
    await eventually(lambda: edge.node.cache.caught_up)


async def test_positions_go_on_when_redis_returns_empty_with_an_earlier_clock(start_network, origin, redis):
    (edge,) = await start_network()
    marks, ahead = edge.node.cache.marks, (await redis.time())[0] + 3600
    await redis.xadd(store.key(edge.config.domain, "purges"), {"v": "1"}, id=f"{ahead * 1000}-0")
    await eventually(lambda: marks.position == position_at(ahead))
    publish(origin, b"old")
    await edge.get("/dir/a")
    await redis.flushall()
    publish(origin, b"new")
    assert (await purge(edge, urls=URL)).confirmed == ["e1"]
    assert (await edge.get("/dir/a")).body == b"new"
    assert marks.position > position_at(ahead)


async def test_a_silent_edge_is_named_and_a_long_list_takes_several_records(start_network, origin, redis):
    (edge,) = await start_network()
    publish(origin, b"old")
    await edge.get("/dir/a")
    urls = [f"/{number:0100}" for number in range(1000)]
    assert (await purge(edge, urls=[*urls, URL])).complete
    assert await redis.xlen(store.key(edge.config.domain, "purges")) > 2
    assert not (await edge.get("/dir/a")).hit

    await announce(redis, edge.config.domain, Member("mute", "x", Address("127.0.0.1", free_port())), 60)
    report = await purge(edge, urls=URL, timeout=0.1)
    assert (report.complete, "mute" in report.unconfirmed) == (False, True)


@pytest.mark.parametrize("harm", ["none", "deleted", "cut", "changed"])
async def test_a_purge_outlives_a_restart_whatever_befalls_the_journal(start_edges, origin, disk, harm):
    (edge,) = await start_edges(with_admin("e1"), token=TOKEN, cache=disk)
    await cached_on_disk(edge, origin)
    await edge.start()
    assert (await purge(edge, prefixes="/dir/*")).complete
    await edge.stop()
    journal = edge.node.cache.folder / "purges.v1"
    data = journal.read_bytes()
    journal.write_bytes({"cut": data[:-9], "changed": data.replace(b"dir", b"dip")}.get(harm, data))
    if harm == "deleted":
        journal.unlink()
    await edge.start()
    await edge.restart()
    assert (await edge.get("/dir/a")).body == b"new"
    assert (await edge.get("/other")).hit is (harm == "none")


async def test_a_purge_that_cannot_be_journalled_is_not_confirmed(start_edges, disk):
    (edge,) = await start_edges(with_admin("e1"), token=TOKEN, cache=disk)
    journal = edge.node.cache.folder / "purges.v1"
    journal.unlink()
    journal.mkdir()
    assert "could not be written" in (await purge(edge, urls=URL)).unconfirmed["e1"]


async def test_without_redis_every_edge_is_asked_and_all_take_one_position(start_edges, origin):
    config = network_config(origin, with_admin("e1", "e2", "e3"), token=TOKEN)
    edges = await start_edges(config=config, only=("e1", "e2"))
    publish(origin, b"old")
    for edge in edges:
        await edge.get("/dir/a")
    publish(origin, b"new")
    edges[0].node.cache.marks.advance(position_at(time.time() + 60))
    report = await purge(edges[0], urls=URL)
    assert (report.confirmed, list(report.unconfirmed)) == (["e1", "e2"], ["e3"])
    assert len({edge.node.cache.marks.position for edge in edges}) == 1
    assert [(await edge.get("/dir/a")).body for edge in edges] == [b"new", b"new"]


async def test_without_redis_or_admin_addresses_it_says_what_is_missing(edge):
    with pytest.raises(ApiError, match=r"edges\.e1\.admin, token"):
        await purge(edge, urls=URL)


@pytest.mark.parametrize("had_a_copy", [True, False])
async def test_a_stand_in_stays_suspect_behind_a_peer_and_a_shield(start_network, origin, had_a_copy):
    edges = {"e1": {"cluster": "near"}, "e2": {"cluster": "near"}, "far": {"cluster": "far"}}
    e1, _, far = await start_network(edges, site={"shield": "far", "serials": 1000})
    path = path_with_order(e1, "e2")
    publish(origin, b"old", path)
    await (e1 if had_a_copy else far).get(path)
    origin.on(path)(lambda seen: seen.writer.transport.abort())
    await purge(e1, urls=path, soft=True)
    assert {reply.body for reply in await asyncio.gather(*(e1.get(path) for _ in range(8)))} == {b"old"}
    publish(origin, b"new", path)
    assert (await e1.get(path)).body == b"new"


def with_drop_query(config):
    rules = {"rules": [{"path": "/*", "drop_query": "utm"}]}
    return config.model_copy(update={"sites": network_config(config.sites[SITE].origin, site=rules).sites})


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("cached", "purged", "dropping"),
    [
        ("?utm=1", "?utm=1", (False, True, True)),
        ("?utm=1", "", (False, True, False)),
        ("", "?utm=1", (False, False, True)),
        ("", "?utm=1", (True, False, True)),
    ],
)
async def test_a_purge_survives_a_change_of_keys(
    start_edges, origin, disk, cached, purged, dropping, restarts
):
    """`dropping` says whether the rule is there when the object is cached, purged, and asked for again."""
    plain = network_config(origin, with_admin("e1"), token=TOKEN, cache=disk)
    configs = [with_drop_query(plain) if has_rule else plain for has_rule in dropping]
    (edge,) = await start_edges(config=configs.pop(0))

    async def next_config():
        edge.config = configs.pop(0)
        await edge.restart() if restarts else edge.node.reload(edge.config)

    publish(origin, b"old")
    for _ in range(3):
        await edge.get("/dir/a" + cached)
    await next_config()
    publish(origin, b"new")
    assert (await purge(edge, urls=URL + purged)).complete
    await edge.get(
        "/dir/a", {"Cache-Control": "only-if-cached"}
    )  # Whatever is left is now known to be newer.
    await next_config()
    assert (await edge.get("/dir/a?utm=1")).body == b"new"


async def test_a_purge_reaches_an_edge_that_lacks_the_senders_rules(start_network, origin):
    (edge,) = await start_network()
    publish(origin, b"old")
    await edge.get("/dir/a?utm=1")
    publish(origin, b"new")
    await send_purge(with_drop_query(edge.config), PurgeRequest(urls=URL + "?utm=1"))
    assert (await edge.get("/dir/a?utm=1")).body == b"new"


@pytest.mark.parametrize("witness", ["runs", "has stopped", "was overtaken by a new purge"])
async def test_a_purge_survives_an_older_snapshot(start_edges, origin, disk, tmp_path, request, witness):
    server = RedisServer(tmp_path)
    request.addfinalizer(server.stop)
    absent, other = await start_edges(
        {"e1": {"cluster": "a"}, "e2": {"cluster": "b"}}, redis=server.url, cache=disk
    )
    await cached_on_disk(absent, origin)
    async with store.connect(server.url) as redis:
        await redis.save()
    assert (await purge(other, urls=URL)).complete
    if witness != "runs":
        await other.stop()
    server.stop()
    server.start()
    if "overtaken" in witness:
        (absent.node.cache.folder / "purges-checkpoint.json").unlink()  # So that only the log can tell it.
        await purge(other, urls="/unrelated", timeout=0.01)
        await other.start()
    await absent.start()
    assert (await absent.get("/dir/a")).body == b"new"


async def test_a_redis_that_restarts_with_all_its_data_costs_a_running_edge_nothing(
    start_edges, origin, tmp_path, request
):
    server = RedisServer(tmp_path)
    request.addfinalizer(server.stop)
    (edge,) = await start_edges(redis=server.url)
    publish(origin, b"old")
    await edge.get("/dir/a")
    async with store.connect(server.url) as redis:
        await redis.save()
    server.stop()
    server.start()
    assert (await purge(edge, urls="/unrelated")).confirmed == ["e1"]
    assert (await edge.get("/dir/a")).hit


async def test_a_damaged_checkpoint_leaves_the_disk_suspect(start_edge, origin, disk):
    edge = await start_edge(cache=disk)
    await cached_on_disk(edge, origin)
    (edge.node.cache.folder / "purges-checkpoint.json").write_text("[")
    await edge.start()
    assert (await edge.get("/dir/a")).body == b"new"
