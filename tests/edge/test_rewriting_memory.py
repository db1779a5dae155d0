"""Pages held for rewriting count toward a budget, and pass as they are when it has no room."""

import gzip

import httpx
import pytest
from starlette.responses import HTMLResponse

from rewriter import RewriteMiddleware
from tests.support import eventually

MiB = 2**20
START, MOVED = b"<!doctype html><img src=/a.png>", b"/example.com/a.png"
HTML = {"Content-Type": "text/html", "Cache-Control": "max-age=60", "ETag": '"1"'}


def page(size):
    return START + b"x" * size


@pytest.fixture
def edge_of(start_edge):
    async def start(memory, **site):
        edge = await start_edge(site={"rewrite_at_edge": True, **site}, cache={"memory": memory})
        return edge, edge.node.cache.memory

    return start


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
async def test_a_page_without_room_passes_and_is_not_stored(edge_of, origin, pack):
    edge, memory = await edge_of("16MiB", rules=[{"path": "/*", "ttl": "5m"}])
    origin.serve("/", body := pack(page(MiB)), HTML | ({} if pack is bytes else {"Content-Encoding": "gzip"}))
    memory.reserve(taken := memory.capacity - 2 * MiB)
    reply = await edge.get("/", {"Accept-Encoding": "gzip"} if pack is not bytes else {})
    assert (reply.body, reply["etag"]) == (body, None)
    memory.reserve(-taken)
    assert MOVED in (await edge.get("/")).body


async def test_a_page_counts_until_its_slow_client_leaves(edge_of, origin):
    edge, memory = await edge_of("64MiB")
    origin.serve("/", page(8_000_000), HTML | {"Cache-Control": "private"})
    client = await edge.connect()
    client.send("/")
    await client.head()
    assert memory.used >= 8_000_000
    client.close()
    await eventually(lambda: memory.used == 0)


async def test_a_long_page_is_rewritten_whole_and_stored(edge_of, origin):
    edge, _ = await edge_of("64MiB")
    origin.serve("/", page(MiB), HTML)
    first, again = await edge.get("/"), await edge.get("/")
    assert (MOVED in first.body, first.body.count(b"xxxx"), again.hit) == (True, MiB // 4, True)
    assert again.body == first.body


async def test_a_streamed_private_page_goes_on_when_room_runs_out(edge_of, origin):
    edge, memory = await edge_of("16MiB")

    @origin.on("/")
    def shell(seen):
        seen.head(200, HTML | {"Cache-Control": "private", "Transfer-Encoding": "chunked"})
        seen.chunk(START)

    client = await edge.connect()
    client.send("/")
    await client.head()
    assert MOVED in await client.read()
    memory.reserve(memory.capacity)
    for piece in (b"<img src=/b.png>", b""):
        origin.requests[0].chunk(piece)
    assert (await client.rest()).body.endswith(b"<img src=/b.png>")
    client.close()
    await eventually(lambda: memory.used == memory.capacity)


@pytest.mark.parametrize(("size", "is_rewritten"), [(150_000, True), (MiB, False)])
async def test_the_middleware_has_a_bound_too(size, is_rewritten):
    app = RewriteMiddleware(HTMLResponse(page(size)), site="example.com", memory=MiB)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
        reply = await client.get("http://example.com/")
    assert (MOVED in reply.content, "cache-control" not in reply.headers) == (is_rewritten, is_rewritten)
    assert (reply.content.count(b"xxxx"), app.memory.used) == (size // 4, 0)
