"""What is in memory is answered inside the socket's callback, and what is relayed needs no task either."""

import asyncio
import contextlib

import pytest

from backbone.urls.signing import sign
from tests.support.edges import SITE
from tests.support.http import FRESH

KEY = "a key that only tests know"
BODY = bytes(range(256)) * 1000


@contextlib.contextmanager
def tasks_made():
    made, loop = [], asyncio.get_running_loop()

    def factory(loop, work, **options):
        made.append(work)
        return asyncio.Task(work, loop=loop, **options)

    loop.set_task_factory(factory)
    try:
        yield made
    finally:
        loop.set_task_factory(None)


@pytest.mark.parametrize(
    ("target", "headers", "method", "status"),
    [
        ("/a", {"Kind": "1", "Cookie": "new"}, "GET", 200),
        ("/a", {"Kind": "1"}, "HEAD", 200),
        ("/a", {"Kind": "1", "If-None-Match": '"v1"'}, "GET", 304),
        ("/a", {"Kind": "1", "Range": "bytes=10000-99999"}, "GET", 206),
        ("/a", {"Kind": "1", "Connection": "close"}, "GET", 200),
        (sign(KEY, SITE, b"/paid", 2**33), {}, "GET", 200),
        ("/miss", {}, "GET", 200),
        ("/private", {}, "GET", 200),
        ("/private", {}, "DELETE", 200),
    ],
)
async def test_no_task_is_made(origin, start_edge, target, headers, method, status):
    site = {"signing_key": KEY, "rules": [{"path": "/paid", "signed": True}]}
    edge = await start_edge(site=site, cache={"slice": "64KiB"})
    origin.serve_file("*", BODY, headers=FRESH | {"Vary": "Kind"})
    origin.serve("/private", BODY, {"Cache-Control": "private"})
    await edge.get("/a", {"Kind": "1"})
    await edge.get(sign(KEY, SITE, b"/paid", 2**33))
    client = await edge.connect()
    with tasks_made() as made:
        client.send(target, headers, method)
        reply = await client.response(method)
    client.close()
    assert (reply.status, reply.cut, made) == (status, False, [])


async def test_an_origin_waits_for_a_client_that_does_not_read(origin, edge):
    @origin.on("/")
    async def _(seen):
        seen.head(200, {"Cache-Control": "private", "Content-Length": 64 << 20})
        seen.writer.write(bytes(64 << 20))
        await seen.writer.drain()

    client = await edge.connect()
    client.send()
    await client.head()
    received, (source,) = -1, edge.node.forwarder.origins[SITE].all
    while received != source.pool.usage.received:
        received = source.pool.usage.received
        await edge.get("/other", method="OPTIONS", host="a1.g.cdn.localhost")
    assert received < 32 << 20
    assert len((await client.rest()).body) == 64 << 20
