"""One edge: hits, misses, sites and serial hostnames."""

import asyncio
import random

import pytest

from tests.support import eventually
from tests.support.edges import SERIAL_HOST
from tests.support.http import FRESH


async def test_a_miss_is_stored_and_then_hit(origin, edge):
    origin.serve("/a", b"hello", {**FRESH, "Age": "7"})
    miss, hit = await edge.get("/a"), await edge.get("/a")
    assert miss["cache-status"] == "e1; fwd=uri-miss; fwd-status=200; stored"
    assert (hit["cache-status"], hit.body, hit["via"], hit["age"]) == ("e1; hit", b"hello", "1.1 e1", "7")
    assert len(origin.requests) == 1


async def test_the_short_cut_and_the_pipeline_give_the_same_response(origin, edge):
    origin.serve("/a", b"x" * 50_000, [*FRESH.items(), ("Link", "<a>"), ("Link", "<b>")])
    await edge.get("/a")
    parsed, remembered = await edge.get("/a"), await edge.get("/a")
    slow = await edge.get("/a", {"If-None-Match": '"other"'})
    assert sorted(parsed.lines) == sorted(remembered.lines) == sorted(slow.lines)
    assert parsed.body == remembered.body == slow.body == b"x" * 50_000


async def test_both_names_of_an_object_share_one_entry(origin, edge):
    origin.serve("/a")
    await edge.get("/a?x=1", host="EXAMPLE.com.:8080")
    reply = await edge.get("/example.com/a?x=1", host=SERIAL_HOST)
    assert reply.hit
    assert reply["access-control-allow-origin"] == "*"
    assert reply["server-timing"] == 'hit;desc="e1"'
    assert (await edge.get("/a?x=1"))["access-control-allow-origin"] is None


@pytest.mark.parametrize(
    ("host", "target", "status"),
    [
        ("other.example", "/a", 421),
        ("example.com", "http://other.example/a", 421),
        (SERIAL_HOST, "/other.example/a", 404),
        ("a1.g.other.example", "/example.com/a", 421),
        ("example.com/a", "/b", 400),
    ],
)
async def test_it_is_no_open_proxy(origin, edge, host, target, status):
    assert (await edge.get(target, host=host)).status == status
    assert origin.requests == []


async def test_credentials_never_cross_a_serial_hostname(origin, edge):
    origin.serve("/a", headers={**FRESH, "Set-Cookie": "s=1", "WWW-Authenticate": "Basic"})
    credentials = {"Cookie": "s=0", "Authorization": "Basic eDp5"}
    reply = await edge.get("/example.com/a", credentials, host=SERIAL_HOST)
    assert (reply["set-cookie"], reply["www-authenticate"]) == (None, None)
    assert (origin.requests[0]["cookie"], origin.requests[0]["authorization"]) == (None, None)
    assert (await edge.get("/a", credentials))["set-cookie"] == "s=1"
    assert origin.requests[1]["cookie"] == "s=0"


async def test_serial_hostnames_only_serve_objects(origin, edge):
    assert (await edge.get("/example.com/a", method="POST", body=b"x", host=SERIAL_HOST)).status == 405
    preflight = await edge.get("/example.com/a", method="OPTIONS", host=SERIAL_HOST)
    assert (preflight.status, preflight["access-control-allow-headers"]) == (204, "*")
    assert origin.requests == []


async def test_a_redirect_on_a_serial_hostname_stays_within_its_site(origin, edge):
    origin.serve("/old/a", b"", {"Location": "/new/a"}, 301)
    assert (await edge.get("/example.com/old/a", host=SERIAL_HOST))["location"] == "/example.com/new/a"
    assert (await edge.get("/old/a"))["location"] == "/new/a"


async def test_a_stylesheet_that_nobody_rewrote_still_finds_its_images(edge):
    referer = {"Referer": f"http://{SERIAL_HOST}/example.com/css/site.css"}
    reply = await edge.get("/img/a.png", referer, host=SERIAL_HOST)
    assert (reply.status, reply["location"]) == (307, "/example.com/img/a.png")


@pytest.mark.parametrize(
    ("asked", "answered", "detail"),
    [
        ({}, {"Cache-Control": "no-store, max-age=60"}, "no-store"),
        ({}, {"Cache-Control": "private, max-age=60"}, "private"),
        ({}, {**FRESH, "Set-Cookie": "a=b"}, "set-cookie"),
        ({}, {**FRESH, "Vary": "*"}, "vary-star"),
        ({}, {}, "no-lifetime"),
        ({"Authorization": "x"}, FRESH, "authorization"),
        ({"Cache-Control": "no-store"}, FRESH, "no-store"),
    ],
)
async def test_it_stores_nothing_that_a_shared_cache_must_not(origin, edge, asked, answered, detail):
    origin.serve("/a", headers=answered)
    assert (await edge.get("/a", asked)).cache_status["detail"] == detail
    assert not (await edge.get("/a")).hit
    assert len(origin.requests) == 2


async def test_a_miss_is_streamed_while_it_fills_and_others_join_it(origin, edge):
    go_on = asyncio.Event()

    @origin.on("/a")
    async def _(seen):
        seen.head(200, {**FRESH, "Content-Length": 10})
        seen.writer.write(b"first")
        await go_on.wait()
        seen.writer.write(b"later")

    clients = [await edge.connect(), await edge.connect()]
    for client in clients:
        client.send("/a")
        await client.head()
        assert await client.read() == b"first"
    go_on.set()
    assert [(await client.rest()).body for client in clients] == [b"firstlater"] * 2
    assert clients[1].reply.cache_status["collapsed"]
    assert len(origin.requests) == 1


@pytest.mark.parametrize("headers", [FRESH, {"Cache-Control": "no-store"}])
async def test_a_client_that_does_not_read_slows_the_origin(origin, edge, headers):
    megabytes, blocked = 100, asyncio.Event()

    @origin.on("/big")
    async def _(seen):
        seen.head(200, {**headers, "Content-Length": megabytes << 20})
        for _ in range(megabytes):
            seen.writer.write(bytes(1 << 20))
            drained = asyncio.ensure_future(seen.writer.drain())
            if not (await asyncio.wait([drained], timeout=0.2))[0]:
                blocked.set()
            await drained

    client = await edge.connect()
    client.send("/big")
    await asyncio.wait_for(blocked.wait(), 10)
    assert edge.node.cache.memory.used < 30 << 20
    assert len((await client.response()).body) == megabytes << 20


async def test_the_least_recently_used_goes_when_memory_is_full(origin, start_edge):
    edge = await start_edge(cache={"memory": "1MiB"})
    origin.serve("*", bytes(100_000))
    for number in range(30):
        await edge.get(f"/{number}")
        assert (await edge.get("/0")).hit
        assert edge.node.cache.memory.used <= 1 << 20
    assert (await edge.get("/29")).hit
    assert not (await edge.get("/1")).hit


async def test_pipelined_requests_are_answered_in_order(origin, edge):
    origin.routes["*"] = lambda seen: seen.reply(seen.target.encode(), FRESH)
    await edge.get("/hit")
    client, targets = await edge.connect(), ["/hit", "/miss", "/hit", "/other", "/hit"]
    for target in targets:
        client.send(target)
    assert [(await client.response()).body.decode() for _ in targets] == targets


async def test_a_dead_origin_gives_a_502_that_names_the_cause(origin, edge):
    await origin.stop()
    reply = await edge.get("/a")
    assert (reply.status, reply["proxy-status"]) == (502, "e1; error=connection_refused")
    await eventually(lambda: len(edge.node.pipeline.fetches) == 0)


LINES = [
    *(
        "Cookie: a",
        "Cookie: b",
        "Referer: /",
        "X-Pick: 1",
        "x-pick: 2",
        "X-Host: other",
        "Bad Name: 1",
        " folded",
    ),
    *(
        "Cache-Control: no-cache",
        "cache-control: MAX-AGE=0",
        "Pragma: no-cache",
        "Range: bytes=1-2",
        "X: \x01",
    ),
    *(
        "Accept-Encoding: gzip",
        "ACCEPT-ENCODING: br",
        'If-None-Match: "v1"',
        'If-None-Match: "V1"',
        "Host: twice",
    ),
    *(
        "Connection: accept-encoding",
        "Connection: x-pick",
        "X-Forwarded-Proto: https",
        "X: a\nRange: bytes=1-2",
    ),
]


async def test_remembered_heads_never_change_an_answer(origin, start_edge):
    """Configuring the service empties its memo, so each request is answered both with and without it."""
    edge, chance = await start_edge(trusted_proxies=["127.0.0.1"]), random.Random(1)
    headers = {**FRESH, "Content-Type": "text/plain", "ETag": '"v1"'}
    origin.routes["/plain"] = lambda seen: seen.reply(
        b"text " * 100 + seen["x-forwarded-proto"].encode(), headers
    )
    origin.routes["/varies"] = lambda seen: seen.reply(
        str(seen["x-pick"]).encode(), {**headers, "Vary": "X-Pick"}
    )

    async def answer(request):
        client, asked = await edge.connect(), len(origin.requests)
        client.writer.write(request.encode())
        reply = await client.response()
        client.close()
        return reply.status, reply["content-encoding"], reply.body, len(origin.requests) - asked

    for number in range(300):
        lines = ["Host: example.com", *chance.sample(LINES, chance.randrange(3))]
        start = f"GET {chance.choice(['/plain', '/varies'])} HTTP/1.1\r\n" + "\r\n".join(lines)
        await answer(f"{start}\r\nX-Id: first {number}\r\n\r\n")
        remembered = await answer(f"{start}\r\nX-Id: second {number}\r\n\r\n")
        edge.node.service.configure(edge.config)
        assert remembered == await answer(f"{start}\r\nX-Id: third {number}\r\n\r\n"), start
