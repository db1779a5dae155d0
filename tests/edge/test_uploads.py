"""Uploads that wait for the origin, and uploads that it answers before their end."""

import asyncio
import socket
import ssl
import struct
import subprocess
import threading

import pytest
from h2.errors import ErrorCodes as Code

from edge.server.http2.uploads import SPARE_WINDOW, STREAM_WINDOW, WIDEST_WINDOW, SpareWindow
from edge.upstream.connection import Usage
from edgeward.local.authority import issue
from tests.support import eventually, free_port, need_program
from tests.support.edges import SITE

REFUSAL = b"HTTP/1.1 413 No\r\nContent-Length: 2\r\n\r\nno"


@pytest.fixture
def issued(tmp_path):
    return issue([SITE, "localhost"], tmp_path)


@pytest.fixture
def blocking_origin(issued):
    """Gives the site's keys for an origin that hands `serve` one socket at a time, and then resets it."""
    listener = socket.create_server(("127.0.0.1", 0))

    def run(serve, context):
        while True:
            try:
                connection = listener.accept()[0]
            except OSError:
                return
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with context.wrap_socket(connection, server_side=True) if context else connection as connection:
                serve(connection)

    def start(serve, tls=False):
        context, port = None, listener.getsockname()[1]
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(issued.certificate)
        threading.Thread(target=run, args=(serve, context), daemon=True).start()
        if tls:
            return {"origin": f"https://localhost:{port}", "ca_file": str(issued.authority)}
        return {"origin": f"http://127.0.0.1:{port}"}

    yield start
    listener.shutdown(socket.SHUT_RDWR)
    listener.close()


@pytest.fixture
def curl(start_edge, issued, tmp_path):
    """Uploads a large file through a new edge, and gives what curl wrote."""
    (file := tmp_path / "upload").write_bytes(bytes(8_000_000))

    async def run(site, *options, count=1):
        port = free_port()
        await start_edge(
            edges={"e1": {"tls_port": port}}, tls={"certificate": str(issued.certificate)}, site=site
        )
        command = [
            need_program("curl"),
            "-sS",
            "--no-progress-meter",
            "--noproxy",
            "*",
            "-w",
            " %{http_code};",
        ]
        command += ["--cacert", issued.authority, "--connect-to", "::127.0.0.1:", *options]
        command += ["-T", file, f"https://{SITE}:{port}/up"] * count
        done = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=20)
        return done.stdout + done.stderr

    return run


def answering(answer):
    return lambda connection: (connection.recv(4096), connection.sendall(answer))


async def test_parallel_uploads_finish_at_an_origin_that_takes_one_at_a_time(curl, blocking_origin):
    def serve(connection):
        with connection.makefile("rb") as file:
            while file.readline().strip():
                pass
            assert len(file.read(8_000_000)) == 8_000_000
        connection.sendall(b"HTTP/1.1 201 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")

    assert await curl(blocking_origin(serve), "--http2", "--parallel", count=12) == b" 201;" * 12


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
@pytest.mark.parametrize("field", ["Expect:", "Expect: 100-continue", "Transfer-Encoding: chunked"])
async def test_curl_sees_an_early_refusal(curl, blocking_origin, version, field):
    assert await curl(blocking_origin(answering(REFUSAL)), version, "-H", field) == b"no 413;"


@pytest.mark.parametrize("status", [200, 413])
async def test_curl_sees_an_early_answer_without_a_length(curl, blocking_origin, status):
    answer = b"HTTP/1.1 %d X\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nno\r\n0\r\n\r\n" % status
    assert await curl(blocking_origin(answering(answer)), "--http2") == b"no %d;" % status


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("answer", [REFUSAL, b"HTTP/1.0 413 No\r\n\r\nno"])
async def test_a_refusal_survives_the_write_that_fails_before_it_is_read(
    start_edge, blocking_origin, tls, answer
):
    asked, may_answer, sockets = threading.Event(), threading.Event(), []

    def serve(connection):
        sockets.append(connection)
        connection.recv(4096)
        asked.set()
        may_answer.wait(10)
        connection.sendall(answer)

    edge = await start_edge(site=blocking_origin(serve, tls))
    client = await edge.connect()
    client.send("/", {"Content-Length": 1000}, "PUT")
    await eventually(asked.is_set)
    (connection,) = edge.node.service.connections
    connection.data_received(b"more")
    may_answer.set()
    while sockets[0].fileno() >= 0:
        pass  # The event loop must not read meanwhile.
    reply = await client.response()
    assert (reply.status, reply.body, reply.cut) == (413, b"no", False)


async def test_a_refused_client_may_finish_sending_before_it_reads(start_edge, origin):
    origin.on("/", streams_upload=True)(lambda seen: seen.reply(b"no", status=413))
    edge = await start_edge()
    client = await edge.connect()
    client.send("/", {"Content-Length": 1000}, "PUT")
    assert (await client.response()).status == 413
    (connection,) = edge.node.service.connections
    for tick in range(5):
        connection.data_received(b"more")
        connection.check_time(1e12 + 10 * tick)
    assert not connection._transport.is_closing()


async def test_a_refused_upload_is_stopped_once_the_client_has_the_answer(edge, origin, dial_http2):
    origin.on("/", streams_upload=True)(lambda seen: seen.reply(b"no", status=413))
    client = await dial_http2(edge)
    assert (await client.get("/", method="PUT", end=False)).status == 413
    assert not client.resets
    await client.until(lambda: client.resets == {1: Code.NO_ERROR})


async def test_a_client_that_gives_up_its_upload_gets_the_rest_of_the_refusal(edge, origin, dial_http2):
    origin.on("/", streams_upload=True)(lambda seen: seen.head(413, {"Content-Length": 2}))
    origin.serve("/other")
    client = await dial_http2(edge)
    stream_id = client.send("/", [("content-length", "100")], "PUT", end=False)
    await client.until(lambda: stream_id in client.replies)
    refused = origin.requests[0]
    client.h2.end_stream(stream_id)
    await client.get("/other")
    refused.writer.write(b"no")
    assert (await client.reply(stream_id)).body == b"no"


async def test_a_get_whose_chunked_body_is_empty_is_a_hit(edge, origin):
    origin.serve("/")
    await edge.get("/")
    client = await edge.connect()
    client.writer.write(
        b"GET / HTTP/1.1\r\nHost: %b\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n" % SITE.encode()
    )
    assert (await client.response()).hit


async def test_a_lone_upload_gets_a_wide_window(edge, dial_http2):
    client = await dial_http2(edge)
    await client.upload(stream_id := client.send("/", method="PUT", end=False), b"x", end=False)
    await client.until(lambda: client.h2.local_flow_control_window(stream_id) == WIDEST_WINDOW)


async def test_an_upload_may_wait_for_its_turn_at_the_client(edge, origin, dial_http2):
    origin.serve("/")
    client = await dial_http2(edge)
    waiting, moving = (client.send("/", method="PUT", end=False) for _ in range(2))
    await client.get("/")
    (connection,) = edge.node.service.connections
    for tick in range(4):
        await client.upload(moving, bytes(16384), end=False)
        await client.get("/")
        connection._multiplexer.end_stalled(1000.0 * tick, True)
    await client.upload(waiting, b"x")
    assert (await client.reply(waiting)).status == 200


def test_windows_stay_within_what_a_connection_has_to_spare():
    spare, loans = SpareWindow(), []
    for spare.uploads in range(1, 129):
        loans.append(spare.renew(0, STREAM_WINDOW))
    assert sum(loans) == SPARE_WINDOW
    for _ in range(2):
        loans = [spare.renew(loan, WIDEST_WINDOW) for loan in loans]
    assert set(loans) == {SPARE_WINDOW // 128}


def test_only_uploads_that_began_earlier_excuse_an_origins_silence():
    usage = Usage()
    usage.note_upload(began=100.0, timeout=60.0)
    assert usage.queue_moved_at(began=100.5) > 0
    assert usage.queue_moved_at(began=90.0) == 0
