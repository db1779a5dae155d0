"""What a PUT, POST or DELETE replaced stays gone, at every edge."""

import asyncio
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.caching.invalidation import Write
from edge.context import Stage
from edge.storage.writes import MAX_CONCURRENT, Writes
from edge.upstream import notices
from edge.upstream.claims import make_claim
from edge.upstream.notices import Backlog
from tests.support import eventually
from tests.support.edges import SECRET, network_config, path_with_order
from tests.support.http import FRESH, Origin

APART = {"e1": {"cluster": "a"}, "e2": {"cluster": "b"}}


def told(edge):
    return eventually(lambda: edge.node.notifier.has_told_everyone)


@pytest.mark.parametrize("method", ["PUT", "POST", "DELETE"])
@pytest.mark.parametrize("has_redis", [False, True])
async def test_the_other_edges_follow(origin, start_edges, request, method, has_redis):
    redis = request.getfixturevalue("redis_server").url if has_redis else None
    writer, other = await start_edges(APART, redis=redis)
    origin.serve("*", b"old")
    for path in ("/a", "/untouched"):
        await other.get(path)
    origin.serve("*", b"new")
    await writer.get("/a", method=method, body=b"")
    await told(writer)
    assert [(await other.get(path)).body for path in ("/a", "/untouched")] == [b"new", b"old"]


async def test_the_writer_does_not_wait_for_a_frozen_edge(origin, start_edges):
    config, frozen = network_config(origin, APART), Origin()
    frozen.port = config.edges["e2"].address.port
    frozen.routes["*"] = lambda seen: seen.edge_hangs_up()
    await frozen.start()
    (edge,) = await start_edges(config=config, only=["e1"])
    origin.serve("*")
    assert (await edge.get("/a", method="PUT", body=b"")).status == 200
    await eventually(lambda: frozen.requests)
    assert frozen.connections
    await frozen.stop()


async def test_no_variant_comes_back_from_a_peer_that_has_not_been_told(origin, start_edges, monkeypatch):
    monkeypatch.setattr(notices.Notifier, "announce", lambda *_: None)
    e1, _ = await start_edges(["e1", "e2"], site={"serials": 1000})
    path = path_with_order(e1, "e2")

    async def bodies():
        return {(await e1.get(path, {"Kind": kind})).body for kind in "abc"}

    origin.serve(path, b"old", FRESH | {"Vary": "Kind"})
    await bodies()
    origin.serve(path, b"new", FRESH | {"Vary": "Kind"})
    await e1.get(path, method="PUT", body=b"")
    assert await bodies() == await bodies() == {b"new"}
    assert len(origin.requests) == 3 + 1 + 3


async def test_a_write_costs_a_cluster_one_fetch(origin, start_edges):
    edges = await start_edges(["e1", "e2", "e3"])
    origin.serve("/a")
    await edges[0].get("/a", method="PUT", body=b"")
    await told(edges[0])
    await asyncio.gather(*(edge.get("/a") for edge in edges * 3))
    assert [seen.method for seen in origin.requests] == ["PUT", "GET"]


@pytest.mark.parametrize("backlog_overflows", [False, True])
async def test_an_edge_that_was_down_is_told_when_it_returns(
    origin, start_edges, tmp_path, backlog_overflows
):
    writer, other = await start_edges(APART, cache={"disk": "8MiB", "folder": str(tmp_path)})
    if backlog_overflows:
        writer.node.notifier._backlog = Backlog(max_bytes=300)
    origin.serve("*", b"old")
    await other.get("/a")
    await other.stop()
    origin.serve("*", b"new")
    for path in ("/a", "/b", "/c"):
        await writer.get(path, method="PUT", body=b"")
    await other.start()
    await told(writer)
    await other.restart()
    assert (await other.get("/a")).body == b"new"


async def test_a_write_has_left_the_disk_when_it_returns(origin, start_edge, tmp_path):
    edge = await start_edge(cache={"disk": "8MiB", "folder": str(tmp_path)})
    origin.serve("/a")
    await edge.get("/a")
    await edge.get("/a", method="DELETE")
    assert not edge.node.cache.disk.queue


@pytest.mark.parametrize(("secret", "signed_body"), [("another secret", b"{}"), (SECRET, b"another body")])
async def test_a_notice_counts_only_as_it_was_signed(edge, secret, signed_body):
    target = notices._target_of(signed_body)
    claim, _ = make_claim(secret.encode(), target, Stage.OWNER, 0, time.time())
    options = {"method": "POST", "body": b"{}", "host": notices.NOTICE_HOST.decode()}
    assert (await edge.get(target, {"Edgeward-Peer": claim}, **options)).status == 403


@given(st.lists(st.sampled_from([b"/a", b"/b", b"/c", b"/d", b"/e", None]), max_size=40), st.integers(1, 100))
def test_a_peer_hears_every_keys_last_write_or_that_it_missed_some(steps, room):
    backlog, last, heard, reach = Backlog(max_bytes=700), {}, set(), 0
    for key in [*steps, *[None] * 5]:
        if key:
            last[key] = Write.new(key)
            backlog.add(last[key])
        elif reach < backlog.last:
            notice, reach = backlog.after(reach, room)
            heard.update(notice.writes, last.values() if notice.missed else ())
    assert (reach, heard >= set(last.values())) == (backlog.last, True)


@given(st.permutations(range(8)), st.integers(0, 7))
def test_a_peer_that_lacks_any_concurrent_write_finds_news_in_a_request(order, lacking):
    writes, asker, peer = [Write.new(b"/a") for _ in order], Writes(), Writes()
    for number in order:
        asker.hear(writes[number], 0)
        if number != lacking:
            peer.hear(writes[number], 0)
    named = asker.ids(b"/a", 0)
    assert len(named) <= MAX_CONCURRENT
    assert any(peer.hear(Write(b"/a", each), 0) for each in named)
