import asyncio
import gzip
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.pipeline.streamed_gzip import StreamedGzip
from tests.support import eventually
from tests.support.edges import path_with_order

TEXT = b"<p>The quick brown fox.</p>\n" * 4000
PRIVATE = {"Content-Type": "text/html", "Cache-Control": "private", "ETag": '"1"'}
GZIP = {"Accept-Encoding": "br, gzip"}


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_private_page_is_compressed_once_by_the_clients_edge(origin, start_edges, method):
    origin.serve("*", TEXT, PRIVATE)
    one, _ = await start_edges(["e1", "e2"], site={"serials": 1000})
    reply = await one.get(path_with_order(one, "e2"), GZIP | {"Cookie": "a=1"}, method=method)
    assert (gzip.decompress(reply.body), reply["etag"], reply["vary"]) == (TEXT, 'W/"1"', "Accept-Encoding")
    await eventually(lambda: not one.node.pipeline.in_flight)
    assert [value for name, _, value in one.node.observer.samples() if name == "sent_bytes"] == [
        len(reply.body)
    ]


@pytest.mark.parametrize("caching", ["private", "max-age=60"])
async def test_each_piece_can_be_read_before_the_next_is_made(origin, edge, caching):
    go_on = asyncio.Event()

    @origin.on("/")
    async def _(seen):
        seen.head(
            200, {"Content-Type": "text/html", "Cache-Control": caching, "Transfer-Encoding": "chunked"}
        )
        seen.chunk(b"<p>shell")
        await go_on.wait()
        seen.chunk(TEXT)
        seen.chunk(b"")

    client = await edge.connect()
    client.send("/", GZIP)
    assert (await client.head())["content-encoding"] == "gzip"
    assert zlib.decompressobj(31).decompress(await client.read()) == b"<p>shell"
    go_on.set()
    assert gzip.decompress((await client.rest()).body) == b"<p>shell" + TEXT
    client.close()


@pytest.mark.parametrize(
    ("site", "asked", "headers"),
    [
        ({"compress_uncached": False}, {}, {}),
        ({"compress": False}, {}, {}),
        ({}, {"Accept-Encoding": "gzip;q=0"}, {}),
        ({}, {"Cache-Control": "no-transform"}, {}),
        ({}, {}, {"Cache-Control": "private, no-transform"}),
        ({}, {}, {"Content-Type": "text/event-stream"}),
        ({}, {}, {"Content-Type": "image/png"}),
        ({}, {"Cookie": "a=1", "Sec-Fetch-Site": "cross-site"}, {}),
        ({}, {"Cookie": "a=1", "Sec-Fetch-Site": "cross-site"}, {"Cache-Control": "no-cache"}),
    ],
)
async def test_what_goes_as_it_is(origin, start_edge, site, asked, headers):
    origin.serve("/", TEXT, PRIVATE | headers)
    assert (await (await start_edge(site=site)).get("/", GZIP | asked)).body == TEXT


async def test_a_cut_stays_visible(origin, edge):
    @origin.on("/")
    def _(seen):
        seen.head(200, PRIVATE | {"Content-Length": len(TEXT) + 1})
        seen.writer.write(TEXT)
        seen.writer.close()

    assert (await edge.get("/", GZIP)).cut


def test_the_size_of_one_page_varies():
    assert len({len(StreamedGzip().encode(TEXT, True)) for _ in range(30)}) > 10


@given(st.lists(st.sampled_from([b"", b"a", TEXT[:50], TEXT[:40_000]]) | st.binary(), max_size=6))
def test_pieces_make_one_gzip_member(pieces):
    encoder = StreamedGzip()
    packed = b"".join(encoder.encode(memoryview(piece), False) for piece in pieces) + encoder.encode(
        b"", True
    )
    assert zlib.decompress(packed, 31) == b"".join(pieces)
