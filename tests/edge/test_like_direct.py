"""A client must get the same status and body through each proxy as it gets directly."""

import asyncio
import contextlib
import socket
import threading

import aiohttp
import pytest
from aiohttp import web

from backbone.asgi import asgi_server
from backbone.naming.address import Address, bind
from origin.dialing import Pool
from origin.server import create_app
from tests.support import eventually, free_port
from tests.support.edges import SITE, network_config, path_with_order
from tests.support.http import Client, fetch
from tests.support.oddities import AMBIGUITIES, EXCHANGES, SLIPS, TARGETS, TEXT, curl, once


@pytest.fixture
async def serve_origin():
    """Runs the origin's proxy as `edgeward origin` does, and gives its port."""
    running = []

    async def start(app_url, **top):
        config, port = network_config(app_url, **top), free_port()
        server = asgi_server(create_app(config, SITE), config.limits, tunnels=True)
        running.append(server)
        sock = bind(Address("127.0.0.1", port))
        threading.Thread(target=server.run, args=([sock],), daemon=True).start()
        await eventually(lambda: server.started)
        return port

    yield start
    for server in running:
        server.should_exit = True


@pytest.fixture
def ways_to(start_edges, serve_origin):
    """Ports and paths: an edge that owns the URL, its peer, the origin's proxy, and that behind an edge."""

    async def start(url, **top):
        keys = {"site": {"serials": 1000}, "cache": {"slice": "16KiB"}, **top}
        one, _ = await start_edges(["e1", "e2"], origin=url, **keys)
        proxy = await serve_origin(url, **top)
        (before,) = await start_edges(origin=f"http://127.0.0.1:{proxy}", **keys)
        own, peers = (path_with_order(one, name) for name in ("e1", "e2"))
        return [(one.port, own), (one.port, peers), (proxy, "/a"), (before.port, "/b")]

    return start


@pytest.fixture
async def ways(ways_to, origin):
    return await ways_to(origin.url)


@pytest.fixture
def compare(ways, origin):
    async def run(answer, *arguments):
        for port, path in ways:
            origin.routes[path] = once(answer)
            direct = await curl(origin.port, path, arguments)
            origin.routes[path] = once(answer)
            assert await curl(port, path, arguments) == direct, path

    return run


@pytest.fixture
async def raw_app():
    """Starts an app that reads a head, and no more, then sends what `answer` makes of it."""
    async with contextlib.AsyncExitStack() as servers:

        async def start(answer):
            async def serve(reader, writer):
                writer.write(answer(await reader.readuntil(b"\r\n\r\n")))
                writer.close()

            server = await asyncio.start_server(serve, "127.0.0.1", 0, limit=2**20)
            servers.callback(server.close)
            return f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"

        yield start


def sending(data):
    def answer(seen):
        seen.writer.write(data)
        seen.writer.close()

    return answer


def its_target(head):
    return b"HTTP/1.0 200 OK\r\nCache-Control: no-store\r\n\r\n" + head.split(b" ")[1]


@pytest.mark.parametrize("name", SLIPS)
async def test_an_origins_slip(compare, name):
    await compare(sending(SLIPS[name]))


@pytest.mark.parametrize("name", EXCHANGES)
async def test_an_exchange(compare, name):
    await compare(*EXCHANGES[name])


async def test_what_is_ambiguous_is_refused_by_name(ways, origin):
    for answer, reason in AMBIGUITIES:
        origin.routes["*"] = sending(answer)
        for port, path in ways:
            reply = await fetch(port, path)
            assert (reply.status, reason in reply.body.decode()) == (502, True), (path, reason)


async def test_a_target_keeps_its_bytes(ways_to, raw_app):
    for port, _ in await ways_to(await raw_app(its_target)):
        for target in TARGETS:
            assert (await fetch(port, target)).body == target
        assert (await fetch(port, f"http://{SITE}/a?b")).body == b"/a?b"
        assert (await fetch(port, "*", method="OPTIONS")).status in (200, 204)


async def test_a_head_may_be_as_large_as_the_limits_say(ways_to, raw_app):
    target, limits = b"/" + b"a" * 100_000, {"url": "100KiB", "headers": "200KiB"}
    for port, _ in await ways_to(await raw_app(its_target), limits=limits):
        assert (await fetch(port, target, {"Cookie": "b" * 100_000})).body == target


@pytest.mark.parametrize("expect", [{}, {"Expect": "100-continue"}])
async def test_an_early_refusal_of_an_upload_arrives(serve_origin, raw_app, expect):
    app = await raw_app(lambda head: b"HTTP/1.1 413 No\r\nContent-Length: 4\r\n\r\nless")
    client = await Client.connect(await serve_origin(app))
    with contextlib.closing(client):
        client.send("/", {"Content-Length": 8_000_000, **expect}, "POST")
        if not expect:
            client.writer.write(bytes(8_000_000))
        assert await client.reader.readline() == b"HTTP/1.1 413 Request Entity Too Large\r\n"


async def test_a_websocket_passes_with_its_header_bytes(ways_to):
    async def echo(request):
        await (talk := web.WebSocketResponse()).prepare(request)
        await talk.send_str(request.headers["x-a"] + await talk.receive_str())
        await talk.close(code=4001)
        return talk

    await (runner := web.ServerRunner(web.Server(echo, max_field_size=2**16))).setup()
    await web.TCPSite(runner, "127.0.0.1", app_port := free_port()).start()
    headers = {"Host": SITE, "X-A": "é" * 10_000}
    async with aiohttp.ClientSession(headers=headers) as session:
        for port, path in await ways_to(f"http://127.0.0.1:{app_port}"):
            async with session.ws_connect(f"http://127.0.0.1:{port}{path}") as talk:
                await talk.send_str("!")
                assert await talk.receive_str() == headers["X-A"] + "!"
                assert (await talk.receive()).data == 4001
    await runner.cleanup()


async def test_the_origin_tries_every_address_of_the_app(origin, monkeypatch):
    async def resolve(host, port, **_):
        ports = (free_port(), port) if host == "app.test" else (port,)
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", each)) for each in ports]

    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", resolve)
    with contextlib.closing(await Pool(f"http://app.test:{origin.port}").connect()):
        await eventually(lambda: origin.connections)


@pytest.fixture(params=["edge", "origin"])
async def rewriting_port(request, start_edge, serve_origin, origin):
    if request.param == "origin":
        return await serve_origin(origin.url)
    return (await start_edge(site={"rewrite_at_edge": True}, cache={"slice": "16KiB"})).port


DATE = "Mon, 01 Jan 2024 00:00:00 GMT"
PAGE = b"<!doctype html><img src=/a.png>"
PRIVATE_PAGE = {"Content-Type": "text/html", "Cache-Control": "private", "Last-Modified": DATE}


async def test_head_on_a_page_stays_head_and_tells_nothing_of_the_original(rewriting_port, origin):
    origin.serve_file("/", PAGE, headers=PRIVATE_PAGE)
    reply = await fetch(rewriting_port, method="HEAD")
    assert [seen.method for seen in origin.requests] == ["HEAD"]
    assert (reply["content-length"], reply["etag"]) == (None, (await fetch(rewriting_port))["etag"])


async def test_a_private_part_of_a_page_is_used_and_cannot_be_joined_to_another(rewriting_port, origin):
    origin.serve_file("/", PAGE + TEXT, headers=PRIVATE_PAGE)
    reply = await fetch(rewriting_port, "/", {"Range": "bytes=20000-20009"})
    assert (reply.status, reply.body, len(origin.requests)) == (206, (PAGE + TEXT)[20000:20010], 1)
    assert (reply["etag"], reply["last-modified"], reply["cache-control"]) == (None, None, "no-store")


async def test_a_range_that_holds_the_whole_page_is_rewritten(rewriting_port, origin):
    origin.serve_file("/", PAGE, headers=PRIVATE_PAGE)
    reply = await fetch(rewriting_port, "/", {"Range": "bytes=0-"})
    assert (b"/example.com/a.png" in reply.body, len(origin.requests)) == (True, 1)


async def test_a_page_that_is_resumed_by_its_date_comes_whole(rewriting_port, origin):
    origin.serve_file("/", PAGE, headers=PRIVATE_PAGE)
    reply = await fetch(rewriting_port, "/", {"Range": "bytes=20-", "If-Range": DATE})
    assert (reply.status, b"/example.com/a.png" in reply.body) == (200, True)
