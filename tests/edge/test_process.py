"""Workers, reloading and draining, with real processes and signals."""

import asyncio
import json
import os
import signal

import pytest

from backbone.config import dump_config
from tests.support import accepts, eventually, free_port
from tests.support.edge_process import EdgeProcess
from tests.support.edges import network_config
from tests.support.http import FRESH

TOKEN = "a token that only tests know"


@pytest.fixture
async def run_edge(origin, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    started = []

    async def run(**keys):
        config = network_config(origin, {"e1": {"admin": f"127.0.0.1:{free_port()}"}}, token=TOKEN, **keys)
        started.append(EdgeProcess(config, tmp_path))
        started[-1].config = config
        return await started[-1].start()

    yield run
    for edge in started:
        edge.kill()
        assert "Traceback" not in edge.log


async def bodies_at_every_worker(edge, target):
    """Sixty connections miss one of three workers once in 10^10 runs."""
    return {reply.body for reply in await asyncio.gather(*(edge.get(target) for _ in range(60)))}


async def metric(edge, start):
    lines = (await edge.ask_admin("/metrics")).body.decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(start))


@pytest.mark.parametrize("with_redis", [False, True])
async def test_workers_act_as_one_cache(origin, run_edge, request, tmp_path, with_redis):
    redis = {"redis": request.getfixturevalue("redis_server").url} if with_redis else {}
    edge = await run_edge(workers=3, cache={"disk": "16MiB", "folder": str(tmp_path / "disk")}, **redis)
    origin.serve("/a", b"one")
    assert await bodies_at_every_worker(edge, "/a") == {b"one"}
    assert len(origin.requests) == 1
    assert origin.requests[0]["via"] == "1.1 e1"

    origin.serve("*")
    for number in range(12):
        miss, hit = await edge.get(f"/{number}"), await edge.get(f"/{number}")
        assert miss["cache-status"] == "e1; fwd=uri-miss; fwd-status=200; stored"
        assert (hit["cache-status"], hit["via"]) == ("e1; hit", "1.1 e1")
    assert await metric(edge, "edgeward_requests_total") == 60 + 24

    origin.serve("/a", b"two")
    purge = json.dumps({"urls": ["http://example.com/a"]}).encode()
    reply = await edge.ask_admin(
        "/api/v1/purge", {"Authorization": f"Bearer {TOKEN}"}, method="POST", body=purge
    )
    assert (reply.status, json.loads(reply.body)["confirmed"]) == (200, ["e1"])
    for _ in range(2):
        assert await bodies_at_every_worker(edge, "/a") == {b"two"}

    origin.serve("/a", b"three")
    await edge.get("/a", method="PUT", body=b"")
    assert await bodies_at_every_worker(edge, "/a") == {b"three"}
    assert "WARNING" not in edge.log


async def test_limits_hold_for_the_edge_as_a_whole_and_workers_are_replaced(origin, run_edge):
    edge = await run_edge(workers=2, cache={"memory": "2MiB"})
    origin.serve("*", bytes(50_000))
    for number in range(100):
        await edge.get(f"/{number}")
    assert 1 << 20 < await metric(edge, 'edgeward_cache_used_bytes{tier="memory"}') <= 2 << 20

    before = edge.workers
    os.kill(before[1], signal.SIGKILL)
    await eventually(lambda: "starting it again" in edge.log)
    assert await bodies_at_every_worker(edge, "/new") == {bytes(50_000)}
    assert len(set(edge.workers) - set(before)) == 1

    edge.process.kill()
    await eventually(lambda: not accepts(edge.port))


async def test_a_second_edge_cannot_share_the_port_of_one_with_workers(run_edge, tmp_path):
    first = await run_edge(workers=2)
    (tmp_path / "second").mkdir()
    second = EdgeProcess(first.config, tmp_path / "second")
    second.spawn()
    assert await second.exit_status() == 1
    assert f"port {first.port} is taken" in second.log


@pytest.mark.parametrize("workers", [1, 2])
async def test_sighup_reloads_keeps_the_cache_and_rejects_a_bad_file(origin, run_edge, workers):
    edge = await run_edge(workers=workers)
    origin.serve("/a")
    client = await edge.connect()

    async def ask():
        client.send("/a")
        return await client.response()

    async def reload(text, expected):
        edge.path.write_text(text)
        edge.process.send_signal(signal.SIGHUP)
        await eventually(lambda: expected in edge.log)

    async def has_new_header():
        return (await ask())["x-new"] == "yes"

    for _ in range(3):
        await ask()
    good = (
        dump_config(edge.config) + '\n[[sites."example.com".rules]]\npath = "/*"\nheaders = {X-New = "yes"}\n'
    )
    await reload(good + "tll = 5\n", "did you mean `ttl`?")
    await reload('domain = "other.test"\n' + good, "a change of domain needs a restart")
    assert not await has_new_header()
    await reload(good, "reloaded the config")
    await eventually(has_new_header)
    assert len(origin.requests) == 1


@pytest.mark.parametrize("workers", [1, 2])
async def test_sigterm_reports_not_ready_serves_on_and_finishes_transfers(origin, run_edge, workers):
    edge, go_on = await run_edge(workers=workers, drain={"notice": "1s"}), asyncio.Event()

    @origin.on("/slow")
    async def _(seen):
        seen.head(200, {**FRESH, "Content-Length": 4})
        await go_on.wait()
        seen.writer.write(b"done")

    async def is_not_ready():
        return (await edge.ask_admin("/readyz")).status == 503

    origin.serve("/a")
    download, idle = await edge.connect(), await edge.connect()
    download.send("/slow")
    await download.head()
    assert not await is_not_ready()
    edge.process.terminate()
    await eventually(is_not_ready)
    assert (await edge.get("/a")).status == 200
    await eventually(lambda: not accepts(edge.port))
    assert await idle.is_closed_by_edge()
    go_on.set()
    assert (await download.rest()).body == b"done"
    download.close()
    assert await edge.exit_status() == 0


async def test_a_draining_edge_leaves_the_ring_at_once(start_edges, redis_server):
    staying, leaving = await start_edges(["e1", "e2"], redis=redis_server.url, drain={"notice": "1h"})
    draining = asyncio.create_task(leaving.node.drain())
    await eventually(lambda: list(staying.node.membership.view.members) == ["e1"])
    assert (await leaving.get("/a")).status == 404
    draining.cancel()


async def test_only_if_cached_is_answered_when_the_owning_workers_piece_is_of_no_use(origin, run_edge):
    edge = await run_edge(workers=2)
    origin.serve_file("/a", b"0123456789")
    await edge.get("/a")
    asked = {"Cache-Control": "only-if-cached", "Range": "bytes=1-2", "Authorization": "Bearer a"}
    assert {(await edge.get("/a", asked)).status for _ in range(20)} <= {206, 504}


async def test_rules_hold_at_every_worker(origin, other_origin, run_edge):
    rules = [
        {"path": "*", "ttl": "1h", "vary_by": {"cookie": "lang"}},
        {"cookie": "beta", "origin": other_origin.url, "rewrite": "/next/*"},
    ]
    edge = await run_edge(workers=3, site={"rules": rules})
    for each in (origin, other_origin):
        each.routes["*"] = lambda seen: seen.reply(f"{seen.target} {seen['cookie']}".encode())
    expected = {
        "lang=de; a=1": b"/a lang=de",
        "lang=fr": b"/a lang=fr",
        "beta=1; lang=de": b"/next/a lang=de",
    }
    asked = [*expected] * 30
    replies = await asyncio.gather(*(edge.get("/a", {"Cookie": cookie}) for cookie in asked))
    assert [reply.body for reply in replies] == [expected[cookie] for cookie in asked]
    assert (len(origin.requests), len(other_origin.requests)) == (2, 1)
