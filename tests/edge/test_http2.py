import asyncio
import random

import hpack
import pytest
from h2.errors import ErrorCodes as Code

from edge.server.http2 import Http2Connection
from edge.server.http2.frames import PREFACE
from edge.server.http2.uploads import STREAM_WINDOW
from edge.upstream.response import SMALL_READ
from tests.support import eventually, need_program
from tests.support.edges import SERIAL_HOST, SITE
from tests.support.http import FRESH
from tests.support.http2 import Http2Client, RawClient, frame, request_fields

BIG = random.Random(1).randbytes(600_000)


@pytest.fixture
async def start(start_edge, origin):
    """Takes limits, and gives an edge whose `dial` opens an HTTP/2 connection."""
    origin.serve("/")
    origin.serve("/big", BIG)
    origin.routes["/wait"] = lambda seen: seen.edge_hangs_up()
    opened = []

    async def start(**limits):
        edge = await start_edge(limits=limits)
        edge.service = edge.node.service
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: Http2Connection(edge.service), "127.0.0.1", 0)
        edge.h2_port = server.sockets[0].getsockname()[1]
        opened.append(server.close)

        async def dial(kind=Http2Client):
            client = kind(*await asyncio.open_connection("127.0.0.1", edge.h2_port))
            opened.append(client.writer.transport.abort)
            return client

        edge.dial = dial
        return edge

    yield start
    for close in opened:
        close()


def pins(edge):
    return sum(entry.pins for entries in edge.node.cache.memory.variants.values() for entry in entries)


async def test_misses_hits_and_hostnames_share_a_connection(start, origin):
    client = await (await start()).dial()
    client.h2.update_settings({1: 0})
    miss, hit = await client.get("/"), await client.get("/")
    assert (miss.body, miss.hit, hit.body, hit.hit, hit["age"]) == (b"hello", False, b"hello", True, "0")
    assert origin.requests[0]["via"].startswith("2 ")
    for host in (SERIAL_HOST, "a2.g.cdn.localhost"):
        assert (await client.get(f"/{SITE}/", host=host)).body == b"hello"
    head = await client.get("/", method="HEAD")
    assert (head["content-length"], head.body) == ("5", b"")
    assert (await client.get("/", host="other.example")).status == 421
    origin.serve("/long", headers={**FRESH, "X-Long": "x" * 20_000})
    assert [len((await client.get("/long"))["x-long"]) for _ in range(2)] == [20_000] * 2


async def test_a_stalled_stream_holds_up_no_other_and_times_out(start):
    edge = await start(stall_timeout=0.3)
    client = await edge.dial()
    assert (await client.get("/big")).body == BIG
    client.stalled.add(stalled := client.send("/big"))
    await client.until(lambda: stalled in client.replies)
    assert pins(edge) == 1
    for stream_id in [client.send("/big") for _ in range(3)]:
        assert (await client.reply(stream_id)).body == BIG
    assert await client.reply(stalled) is None
    assert (len(client.replies[stalled].body), pins(edge)) == (65_535, 0)


async def test_uploads_with_continue_cookies_and_trailers(start, origin):
    client = await (await start()).dial()

    @origin.on("/up", streams_upload=True)
    async def echo(seen):
        seen.head(100)
        while await seen.read():
            pass
        seen.head(200, {"Transfer-Encoding": "chunked"})
        seen.chunk(seen.body)
        seen.chunk(b"")

    extra = [("expect", "100-continue"), ("cookie", "a=1"), ("cookie", "b=2")]
    for _ in range(5):
        stream_id = client.send("/up", extra, "POST", end=False)
        await client.upload(stream_id, BIG, end=False)
        client.h2.send_headers(stream_id, [("x-sum", "1")], end_stream=True)
        assert (await client.reply(stream_id)).body == BIG
    assert (client.interim, origin.requests[0].all("cookie")) == ([100] * 5, ["a=1; b=2"])


async def test_an_upload_cannot_overrun_its_window(start):
    head = frame(1, 4, 1, hpack.Encoder().encode(request_fields("/wait", method="POST")))
    connection = Http2Connection((await start()).service)
    connection.connection_made(transport := Recorder())
    count = STREAM_WINDOW // 16384 + 1
    connection.data_received(PREFACE + frame(4, 0, 0) + head + frame(0, 0, 1, b"x" * 16384) * count)
    assert frame(3, 0, 1, Code.FLOW_CONTROL_ERROR.to_bytes(4)) in transport.written
    connection.connection_lost(None)


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("ending", ["data", "trailers", "length"])
async def test_a_request_that_ends_without_a_body_is_a_hit(start, method, ending):
    client = await (await start()).dial()
    await client.get("/")
    extra = [("content-length", "0")] * (ending == "length")
    stream_id = client.send(f"/{SITE}/", extra, method, SERIAL_HOST, end=False)
    if ending == "trailers":
        client.h2.send_headers(stream_id, [("x", "1")], end_stream=True)
    else:
        client.h2.end_stream(stream_id)
    assert (await client.reply(stream_id)).hit


async def test_a_get_keeps_its_body(start, origin):
    client = await (await start()).dial()
    await client.get("/")
    await client.upload(stream_id := client.send("/", end=False), b"query")
    assert not (await client.reply(stream_id)).hit
    assert origin.requests[1].body == b"query"


# What is sent, and the type and code of the frame that answers it.
OUT_OF_TURN = {
    "headers after the end": (lambda c: c.request(1, "/wait") + c.request(1, "/wait"), 3, Code.STREAM_CLOSED),
    "data after the end": (lambda c: c.request(1, "/wait") + frame(0, 1, 1, b"x"), 3, Code.STREAM_CLOSED),
    "data after a reset": (
        lambda c: c.request(1, "/wait") + frame(3, 0, 1, bytes(4)) + frame(0, 1, 1, b"x"),
        3,
        Code.STREAM_CLOSED,
    ),
    "headers after the response": (lambda c: c.request(1, host="b") + c.request(1), 7, Code.STREAM_CLOSED),
    "a lower number": (lambda c: c.request(5) + c.request(3), 7, Code.PROTOCOL_ERROR),
    "bad HPACK": (lambda c: frame(1, 5, 1, b"\x80"), 7, Code.COMPRESSION_ERROR),
}


@pytest.mark.parametrize("case", OUT_OF_TURN)
async def test_a_frame_out_of_turn_gets_the_error_that_the_rfc_names(start, case):
    make, kind, code = OUT_OF_TURN[case]
    client = await (await start()).dial(RawClient)
    client.writer.write(make(client))
    assert int.from_bytes((await client.next(kind))[:8][-4:]) == code


async def test_a_cut_body_is_a_reset(start, origin):
    @origin.on("/cut")
    def cut(seen):
        seen.head(200, {"Transfer-Encoding": "chunked"})
        seen.chunk(b"part")
        seen.writer.close()

    client = await (await start()).dial()
    assert await client.get("/cut") is None
    assert client.resets == {1: Code.INTERNAL_ERROR}


async def test_nothing_malformed_reaches_the_origin(start, origin):
    client = await (await start()).dial()
    await client.get("/")
    good = request_fields()
    lines = [
        *[("x", value) for value in ("a\r\nb: c", "a\nb", "a\0", " a", "a\t")],
        *[(name, "a") for name in ("X", "a b", "a:b", ":path", ":status", "connection", "te", "host")],
        ("transfer-encoding", "chunked"),
        ("content-length", "1"),
    ]
    for fields in [
        *[[*good, line] for line in lines],
        *[request_fields(path) for path in ("", "x", "/ HTTP/1.1\r\n", "/#", "*", "http://a/")],
        *[request_fields(method=method) for method in ("", "GET / HTTP/1.1\r\nx:")],
        *[good[:at] + good[at + 1 :] for at in (0, 1, 3)],
        [*good[:3], ("x", "a"), good[3]],
    ]:
        stream_id = client.send(fields=fields)
        assert (await client.reply(stream_id), client.resets[stream_id]) == (None, Code.PROTOCOL_ERROR)
    for length in ("2", "4"):
        stream_id = client.send("/", [("content-length", length)], "POST", end=False)
        await client.upload(stream_id, b"abc")
        assert await client.reply(stream_id) is None
    assert (await client.get(host="a\r\nb")).status == 400
    assert (await client.get("/", [("content-length", "0")] * 2)).status == 400
    assert len(origin.requests) == 1


async def test_limits_refuse_only_their_own_request(start):
    edge = await start(url=300, headers=2000, upload=1000, stall_timeout=0.1, connections=1)
    client = await edge.dial()
    assert (await client.get("/" + "a" * 300)).status == 414
    assert (await client.get("/", [("x", "a" * 2000)])).status == 431
    assert (await client.get("/", [("x", "")] * 100)).status == 431
    assert (await client.get("/", end=False)).status == 408
    assert (await client.get("/", [("content-length", "1001")], "POST", end=False)).status == 413
    await client.upload(stream_id := client.send("/", method="POST", end=False), b"x" * 1001)
    assert (await client.reply(stream_id)).status == 413
    assert (await client.get("/", method="POST", end=False)).status == 408
    assert (await client.get("/")).status == 200
    extra = await edge.dial(RawClient)
    extra.writer.write(extra.request(1))
    assert hpack.Decoder().decode(await extra.next(1))[0] == (":status", "503")


async def test_streams_past_the_limit_are_refused(start):
    edge = await start(streams=2)
    client = await edge.dial(RawClient)
    client.writer.write(b"".join(client.request(n, "/wait", method="POST") for n in (1, 3, 5)))
    await client.next(3)
    assert client.seen[3] == [(5, Code.REFUSED_STREAM.to_bytes(4))]
    await edge.has_clients(2)
    client.writer.write(frame(3, 0, 1, bytes(4)))
    await edge.has_clients(1)


FLOODS = {
    "rapid reset": lambda c, n: c.request(n, "/wait") + frame(3, 0, n, bytes(4)),
    "provoked reset": lambda c, n: c.request(n, "/wait") + frame(8, 0, n, bytes(4)),
    "continuation": lambda c, n: frame(1 if n == 1 else 9, 0, 1),
    "large continuation": lambda c, n: frame(1 if n == 1 else 9, 0, 1, b"x" * 2000 * (n < 200)),
    "bomb": lambda c, n: c.request(1, "/", [("x", "a" * 3000)] * 100) if n == 1 else b"",
    "tiny fields": lambda c, n: frame(1, 5, 1, b"\x40\x01a\0" + b"\xbe" * 16000) if n == 1 else b"",
    "table sizes": lambda c, n: frame(1, 5, 1, b"\x20" * 16000) if n == 1 else b"",
    "ping": lambda c, n: frame(6, 0, 0, bytes(8)),
    "settings": lambda c, n: frame(4, 0, 0),
    "empty data": lambda c, n: frame(0, 0, 1) if n > 1 else frame(1, 4, 1, c.encode(request_fields("/wait"))),
}


@pytest.mark.parametrize("flood", FLOODS)
async def test_floods_end_the_connection(start, flood):
    edge = await start(resets=20)
    client = await edge.dial(RawClient)
    count = 30 if "reset" in flood else 1100
    client.writer.write(b"".join(FLOODS[flood](client, 2 * n + 1) for n in range(count)))
    assert (await client.goaway())[1] == Code.ENHANCE_YOUR_CALM
    await edge.has_clients(0)


@pytest.mark.parametrize("sent", [b"", frame(1, 0, 1, b"\x82"), frame(1, 5, 1, b"\x82\x82")[:-1], None])
async def test_silent_clients_are_sent_away(start, sent):
    timeout = "idle_timeout" if sent is None else "header_timeout"
    client = await (await start(**{timeout: 0.05})).dial(RawClient)
    client.writer.write(client.request(1) if sent is None else sent)
    await client.goaway()
    assert await client.reader.read() == b""


async def test_a_client_that_does_not_read_costs_bounded_memory(start):
    edge = await start(stall_timeout=0.2)
    await (await edge.dial()).get("/big")
    client = await edge.dial(RawClient)
    client.writer.transport.pause_reading()
    wide = frame(4, 0, 0, b"\0\4\x7f\0\0\0") + frame(8, 0, 0, b"\x7f\0\0\0")
    client.writer.write(wide + b"".join(client.request(2 * n + 1, "/big") for n in range(100)))
    await eventually(lambda: pins(edge) > 50)
    connection = max(edge.service.connections, key=lambda c: c._transport.get_write_buffer_size())
    assert 0 < connection._transport.get_write_buffer_size() < 300_000
    await eventually(lambda: connection not in edge.service.connections)
    assert pins(edge) == 0


@pytest.mark.parametrize("media_type", ["image/png", "text/plain"])
async def test_waiting_responses_hold_one_small_read_each(start, origin, media_type):
    origin.serve("/private", BIG, {"Cache-Control": "no-store", "Content-Type": media_type})
    edge = await start()
    client = await edge.dial()
    client.h2.update_settings({4: 0})
    streams = [client.send(f"/private?{n}", [("accept-encoding", "gzip")]) for n in range(20)]
    await client.until(lambda: len(client.replies) == len(streams))
    (pool,) = [each.pool for each in edge.node.forwarder.origins[SITE].all]
    await eventually(lambda: all(connection._paused for connection in pool._open))
    assert pool.usage.received <= len(streams) * (SMALL_READ + 1000)
    client.h2.update_settings({4: 65_535})
    assert len((await client.reply(streams[0])).body) >= len(BIG)


async def test_draining_loses_no_request_in_flight(start):
    edge = await start()
    client = await edge.dial(RawClient)
    await client.next(4)
    for connection in edge.service.connections:
        connection.finish_up()
    assert await client.goaway() == (2**31 - 1, 0)
    ping = await client.next(6)
    client.writer.write(client.request(1) + frame(6, 1, 0, ping) + client.request(3))
    assert await client.goaway() == (1, 0)
    assert await client.next(0) == b"hello"
    assert client.seen[3] == [(3, Code.REFUSED_STREAM.to_bytes(4))]
    assert await client.reader.read() == b""


async def test_nghttp_gets_a_large_body_through_small_windows(start):
    edge = await start()
    command = [need_program("nghttp"), "-w12", f"-H:authority: {SITE}"]
    for _ in range(2):
        process = await asyncio.create_subprocess_exec(
            *command, f"http://127.0.0.1:{edge.h2_port}/big", stdout=asyncio.subprocess.PIPE
        )
        assert (await process.communicate())[0] == BIG


class Recorder(asyncio.Transport):
    def __init__(self):
        super().__init__()
        self.written = b""

    def write(self, data):
        self.written += data

    def set_write_buffer_limits(self, high=None, low=None):
        pass

    def is_closing(self):
        return False

    def can_write_eof(self):
        return True

    def write_eof(self):
        self.write = None


def random_conversation(rng):
    encode, parts = hpack.Encoder().encode, [PREFACE + frame(4, 0, 0)]
    for stream_id in range(1, 16, 2):
        fields = request_fields(rng.choice(["/", "/big", "/wait"]), (), rng.choice(["GET", "GET", "POST"]))
        parts.append(frame(1, rng.choice([4, 5, 5]), stream_id, encode(fields)))
        old = rng.randrange(1, stream_id + 1, 2)
        choices = [
            frame(0, rng.randrange(2), old, b"abc"),
            frame(1, 5, old),
            frame(3, 0, old, bytes(4)),
            frame(8, 0, rng.choice([0, old]), rng.randrange(99_999).to_bytes(4)),
            frame(4, 0, 0, b"\0\4" + rng.randrange(99_999).to_bytes(4)),
            frame(
                rng.randrange(11), rng.randrange(64), rng.choice([0, old]), rng.randbytes(rng.randrange(9))
            ),
        ]
        parts += rng.choices(choices, [4, 1, 3, 4, 3, 1])
    data = bytearray(b"".join(parts))
    for _ in range(rng.randrange(3)):
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


async def test_no_input_crashes_the_edge_or_leaks(start):
    edge = await start()
    await (await edge.dial()).get("/big")
    answered, before = 0, set(edge.service.connections)
    for seed in range(400):
        rng = random.Random(seed)
        data, connection = random_conversation(rng), Http2Connection(edge.service)
        connection.connection_made(transport := Recorder())
        while data:
            size = rng.randrange(1, 120)
            connection.data_received(data[:size])
            data = data[size:]
            await asyncio.sleep(0)
        connection.connection_lost(None)
        answered += BIG[:20] in transport.written
    await edge.has_clients(0)
    await eventually(lambda: not any("_answer" in repr(task.get_coro()) for task in asyncio.all_tasks()))
    assert answered > 50, "too few conversations got as far as a response"
    assert pins(edge) == 0
    assert edge.service.connections <= before
