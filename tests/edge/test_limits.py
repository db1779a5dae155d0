"""Each limit has its status, and a request that could be read in two ways ends its connection."""

import asyncio
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.config.model import Limits
from edge.http.pipe import Pipe
from edge.server.bodies import ChunkedBody
from tests.support import eventually
from tests.support.http import FRESH

POST = b"POST /a HTTP/1.1\r\nHost: example.com\r\n"
GET = b"GET /a HTTP/1.1\r\nHost: example.com\r\n"
REFUSED = {
    "length and chunked": (POST + b"Content-Length: 4\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
    "chunked and length": (POST + b"Transfer-Encoding: chunked\r\nContent-Length: 4\r\n\r\n0\r\n\r\n", 400),
    "two lengths": (POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", 400),
    "signed length": (POST + b"Content-Length: +1\r\n\r\na", 400),
    "not chunked last": (POST + b"Transfer-Encoding: chunked, identity\r\n\r\n", 400),
    "empty coding": (POST + b"Transfer-Encoding:\r\n\r\n", 400),
    "another coding": (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 501),
    "chunked in 1.0": (b"POST /a HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
    "space before colon": (POST + b"Transfer-Encoding : chunked\r\n\r\n", 400),
    "folded line": (POST + b"X: a\r\n b\r\n\r\n", 400),
    "bare LF": (GET + b"X: a\nY: b\r\n\r\n", 400),
    "only LF": (b"GET /a HTTP/1.1\nHost: example.com\n\n", 400),
    "bare CR": (GET + b"X: a\rb\r\n\r\n", 400),
    "NUL": (GET + b"X: a\0b\r\n\r\n", 400),
    "bad chunk size": (POST + b"Transfer-Encoding: chunked\r\n\r\n0x1\r\na\r\n0\r\n\r\n", 400),
    "chunk ends in LF": (POST + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\n0\r\n\r\n", 400),
    "no host": (b"GET /a HTTP/1.1\r\n\r\n", 400),
    "two hosts": (GET + b"Host: other.example\r\n\r\n", 400),
    "version": (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505),
    "tunnel": (b"CONNECT example.com:80 HTTP/1.1\r\nHost: example.com\r\n\r\n", 501),
    "long URL": (b"GET /" + b"a" * 8200 + b" HTTP/1.1\r\nHost: example.com\r\n\r\n", 414),
    "endless URL": (b"GET /" + b"a" * 100_000, 414),
    "long headers": (GET + b"X: y\r\n" * 6000 + b"\r\n", 431),
    "large upload": (POST + b"Content-Length: 1025\r\n\r\n", 413),
    "large chunked upload": (POST + b"Transfer-Encoding: chunked\r\n\r\n500\r\n" + bytes(0x500), 413),
}


@pytest.mark.parametrize("case", REFUSED)
async def test_refused_and_closed(origin, start_edge, case):
    edge, (request, status) = await start_edge(limits={"upload": "1KiB"}), REFUSED[case]
    client = await edge.connect()
    client.writer.write(request + GET + b"\r\n")
    reply = await client.response()
    assert (reply.status, reply["connection"], reply["cache-status"]) == (
        status,
        "close",
        "e1; detail=refused",
    )
    assert await client.is_closed_by_edge()
    assert origin.requests == []


async def test_headers_that_trickle_get_408(start_edge):
    client = await (await start_edge(limits={"header_timeout": "100ms"})).connect()
    client.writer.write(GET)
    reply = asyncio.ensure_future(client.response())
    while not (await asyncio.wait([reply], timeout=0.02))[0]:
        client.writer.write(b"X: y\r\n")
    assert reply.result().status == 408


async def test_an_upload_that_stalls_gets_408(origin, start_edge):
    client = await (await start_edge(limits={"stall_timeout": "100ms"})).connect()
    client.writer.write(POST + b"Content-Length: 10\r\n\r\nhalf")
    assert (await client.response()).status == 408
    await eventually(lambda: not origin.connections)


async def test_an_idle_connection_is_closed(origin, start_edge):
    client = await (await start_edge(limits={"idle_timeout": "100ms"})).connect()
    client.send("/a")
    await client.response()
    assert await client.is_closed_by_edge()


async def test_a_client_that_stops_reading_is_dropped_and_its_memory_freed(origin, start_edge):
    edge = await start_edge(limits={"stall_timeout": "200ms"})
    origin.serve("/a", bytes(1 << 20))
    await edge.get("/a")
    with socket.create_connection(("127.0.0.1", edge.port)) as stalled:
        stalled.sendall((GET + b"\r\n") * 50)
        entry = edge.node.cache.memory.variants[b"/example.com/a"][0]
        await eventually(lambda: entry.pins)
        await eventually(lambda: not edge.node.service.connections)
    assert entry.pins == 0


async def test_too_deep_a_pipeline_gets_429_after_the_answers_it_is_due(origin, start_edge):
    origin.serve("/a")
    client = await (await start_edge(limits={"pipeline": 3})).connect()
    client.writer.write((GET + b"\r\n") * 5)
    assert [(await client.response()).status for _ in range(4)] == [200, 200, 200, 429]
    assert await client.is_closed_by_edge()


async def test_one_connection_too_many_gets_503(origin, start_edge):
    edge = await start_edge(limits={"connections": 2})
    first, _second = await edge.connect(), await edge.connect()
    assert (await edge.get("/a")).status == 503
    first.close()
    await eventually(lambda: len(edge.node.service.connections) == 1)
    assert (await edge.get("/a")).status == 404


async def test_one_origin_connection_too_many_gets_503(origin, start_edge):
    edge = await start_edge(limits={"origin_connections": 1})
    origin.routes["/slow"] = lambda seen: seen.edge_hangs_up()
    (await edge.connect()).send("/slow")
    await eventually(lambda: origin.requests)
    assert (await edge.get("/other")).status == 503


async def test_the_oldest_variant_makes_way(origin, start_edge):
    edge = await start_edge(limits={"variants": 2})
    origin.serve("/a", headers={**FRESH, "Vary": "X"})
    for value in "abc":
        await edge.get("/a", {"X": value})
    assert [(await edge.get("/a", {"X": value})).hit for value in "cba"] == [True, True, False]


async def test_http_1_0_and_half_closed_clients_are_answered(origin, edge):
    origin.routes["/a"] = lambda seen: seen.writer.write(
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n"
    )
    client = await edge.connect()
    client.writer.write(b"GET /a HTTP/1.0\r\nHost: example.com\r\n\r\n")
    client.writer.write_eof()
    assert (await client.reader.read()).endswith(b"Connection: close\r\n\r\nok")


@given(st.lists(st.text("\r\n0a", min_size=1, max_size=9), max_size=5), st.booleans(), st.data())
def test_a_chunked_body_ends_where_it_should_however_it_is_split(chunks, trailer, data):
    body = (
        "".join(f"{len(chunk):x}\r\n{chunk}\r\n" for chunk in chunks)
        + "0\r\n"
        + "T: v\r\n" * trailer
        + "\r\n"
    )
    stream = body.encode() + GET + b"\r\n"
    cuts = sorted(data.draw(st.sets(st.integers(0, len(stream)), max_size=12)) | {0, len(stream)})
    decoder, rest = ChunkedBody(Pipe(lambda: None), Limits()), b""
    for start, stop in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        rest += decoder.feed(stream[start:stop])
    assert (decoder.pipe.take(), decoder.pipe.complete, rest) == (
        "".join(chunks).encode(),
        True,
        GET + b"\r\n",
    )


async def test_one_connections_exception_does_not_stop_the_others_timeouts(start_edge, caplog):
    edge = await start_edge(limits={"header_timeout": 0.1})

    class Broken:
        def check_time(self, now):
            raise RuntimeError("broken")

        abort = check_time

    edge.node.service.connections.add(Broken())
    await eventually(lambda: "broken" in caplog.text)
    caplog.clear()
    assert await (await edge.connect()).is_closed_by_edge()
