"""`rewrite_at_edge` with a page whose origin sends its shell first."""

import zlib

import pytest

from tests.support import eventually
from tests.support.http import Client

SHELL, REST = b"<!doctype html><img src=/a.png><p>wait", b"<img src=/b.png>"


@pytest.fixture
def visit(origin, start_edge):
    """Gives the edge, a client that has read the rewritten shell, and the origin's side."""

    async def visit(cache_control="private", pack=bytes, unpack=bytes, **headers):
        @origin.on("/")
        def page(seen):
            fields = {
                "Content-Type": "text/html",
                "Cache-Control": cache_control,
                "Transfer-Encoding": "chunked",
            }
            seen.head(200, fields | headers)
            seen.chunk(pack(SHELL))

        edge = await start_edge(site={"rewrite_at_edge": True})
        client, text = await Client.connect(edge.port), b""
        clients.append(client)
        client.send("/", {"Accept-Encoding": "gzip"} if headers else {})
        await client.head()
        while not text.endswith(b"wait"):
            text += unpack(await client.read())
        assert b"/example.com/a.png" in text
        return edge, client, origin.requests[0]

    clients = []
    yield visit
    for client in clients:
        client.close()


async def test_a_streamed_page_is_rewritten_and_stored(visit):
    edge, client, seen = await visit("max-age=60")
    seen.chunk(REST)
    seen.chunk(b"")
    first, again = await client.rest(), await edge.get("/")
    assert b"/example.com/b.png" in first.body
    assert (again.hit, again.body) == (True, first.body)


async def test_a_compressed_shell_can_be_read_at_once(visit):
    packer = zlib.compressobj(wbits=31)
    _, client, seen = await visit(
        pack=lambda part: packer.compress(part) + packer.flush(zlib.Z_SYNC_FLUSH),
        unpack=zlib.decompressobj(31).decompress,
        **{"Content-Encoding": "gzip"},
    )
    seen.chunk(packer.compress(REST) + packer.flush())
    seen.chunk(b"")
    assert zlib.decompress((await client.rest()).body, 31).endswith(b"/example.com/b.png>")


async def test_a_page_that_breaks_off_is_seen_to_be_cut(visit):
    _, client, seen = await visit("max-age=60")
    seen.writer.transport.abort()
    assert (await client.rest()).cut


async def test_a_long_rest_arrives_whole(visit):
    _, client, seen = await visit()
    seen.chunk(b"x" * 2**21)
    seen.chunk(b"")
    assert (await client.rest()).body.endswith(b"wait" + b"x" * 2**21)


async def test_the_origin_is_let_go_when_the_client_leaves(visit, origin):
    _, client, _ = await visit()
    client.close()
    await eventually(lambda: not origin.connections)
