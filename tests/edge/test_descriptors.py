"""An edge process with few file descriptors."""

import asyncio
import contextlib
import os
import resource

import pytest

from edge.upstream import descriptors
from edge.upstream.descriptors import needed_for, room_for_clients
from tests.support import edge_process, eventually, free_port
from tests.support.edges import network_config

pytestmark = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux has prlimit")


@pytest.fixture
async def run_edge(origin, tmp_path, monkeypatch):
    started = []

    async def run(limit, url=origin, **keys):
        limited = ["sh", "-c", f'ulimit -n {limit} && exec "$@"', "sh", *edge_process.EDGEWARD]
        monkeypatch.setattr(edge_process, "EDGEWARD", limited)
        config = network_config(url, {"e1": {"admin": f"127.0.0.1:{free_port()}"}}, **keys)
        started.append(edge_process.EdgeProcess(config, tmp_path))
        return await started[-1].start()

    origin.serve("*")
    origin.serve("/close", headers={"Connection": "close"})
    yield run
    for edge in started:
        edge.kill()
        assert "Traceback" not in edge.log


@contextlib.contextmanager
def without_descriptors(edge):
    before = resource.prlimit(edge.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(edge.process.pid, resource.RLIMIT_NOFILE, (3, before[1]))
    yield
    resource.prlimit(edge.process.pid, resource.RLIMIT_NOFILE, before)


async def ask(client, target):
    client.send(target)
    return await client.response()


async def admitted(edge):
    """A client that is inside, and has left no idle connection to the origin."""
    client = await edge.connect()
    await ask(client, "/close")
    return client


async def serves(edge, target="/again"):
    return (await edge.get(target)).status == 200


def test_common_limits_are_usable():
    assert room_for_clients(1024, 4096) > 400
    assert room_for_clients(65536, 4096) > 50_000


@pytest.mark.parametrize("clients", [1, 100, 5000, 50_000, 500_000])
@pytest.mark.parametrize("upstream", [1, 4096, 100_000])
def test_the_limit_that_is_advised_is_enough(clients, upstream):
    assert room_for_clients(needed_for(clients, upstream), upstream) >= clients


async def test_a_crowd_gets_503_while_those_inside_reach_the_origin(run_edge):
    edge = await run_edge(128)
    await eventually(lambda: "room for 40 clients" in edge.log)
    assert "WARNING" not in edge.log
    clients = [await edge.connect() for _ in range(300)]
    assert {(await client.response()).status for client in clients[40:]} == {503}
    replies = await asyncio.gather(*(ask(client, f"/{n}") for n, client in enumerate(clients[:40])))
    assert {reply.status for reply in replies} == {200}
    assert edge.log.count("out of file descriptors") == 1
    for client in clients:
        client.close()
    await eventually(lambda: serves(edge))


async def test_a_chosen_number_of_connections_that_cannot_be_reached_is_a_warning(run_edge):
    edge = await run_edge(128, limits={"connections": 1000})
    await eventually(lambda: "`ulimit -n`" in edge.log)
    assert "WARNING" in edge.log


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_having_none_is_named_and_blames_no_origin(run_edge, origin, host):
    check = {"path": "/health", "interval": 0.1, "timeout": 5, "unhealthy_after": 1}
    edge = await run_edge(256, f"http://{host}:{origin.port}", site={"health_check": check})
    client = await admitted(edge)
    with without_descriptors(edge):
        await eventually(lambda: "new clients are refused" in edge.log)
        for _ in range(3):
            reply = await ask(client, "/a")
            assert (reply.status, b"descriptors" in reply.body) == (503, True)
    assert (await ask(client, "/a")).status == 200
    assert await serves(edge)
    assert edge.log.count("WARNING") == edge.log.count("out of file descriptors") == 2
    client.close()


async def test_idle_upstream_connections_make_way_for_clients(start_edge, origin, monkeypatch):
    origin.serve("/")
    edge = await start_edge()
    await edge.get()
    with monkeypatch.context() as patch:
        patch.setattr(descriptors, "limit", lambda: 1)
        assert (await edge.get()).status == 503
    await eventually(lambda: not origin.connections)


@pytest.fixture(autouse=True)
def forget_shortages(monkeypatch):
    monkeypatch.setattr(descriptors, "_short_until", 0.0)


@pytest.mark.parametrize("slices", [1, 3])
async def test_the_disk_keeps_what_it_could_not_open(run_edge, origin, tmp_path, slices):
    body, folder = os.urandom(slices * 2**16 - 1), tmp_path / "disk"
    origin.serve("/a", body)
    cache = {"disk": "16MiB", "folder": str(folder), "slice": "64KiB"}
    edge = await run_edge(256, cache=cache)
    await edge.get("/a")
    await eventually(lambda: len(list(folder.rglob("store-*/*/*"))) == slices)
    edge.process.terminate()
    await edge.exit_status()
    await edge.start()
    client = await admitted(edge)
    if slices > 1:
        assert (await edge.get("/a", method="HEAD")).hit
    with without_descriptors(edge):
        assert (await ask(client, "/a")).status == 503
    assert "fails (out of file descriptors" in edge.log
    reply = await ask(client, "/a")
    assert (reply.hit, reply.body == body) == (True, True)
    client.close()
