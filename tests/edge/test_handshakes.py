"""Handshakes after the first: renegotiation, key updates and resumed sessions."""

import asyncio
import contextlib
import os
import random
import signal
import socket
import ssl
import threading

import pytest
from OpenSSL import SSL

from edgeward.local.authority import issue
from tests.support import eventually, free_port, need_program
from tests.support.edge_process import EdgeProcess
from tests.support.edges import SERIAL_HOST, SITE, network_config

BODY = random.Random(1).randbytes(3_000_000)
HEAD = b"HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nContent-Length: %d\r\n\r\n"
REQUEST = b"GET / HTTP/1.1\r\nHost: example.com\r\n\r\n"


class Tls12:
    """The origin's end of one connection. The ssl module cannot start a renegotiation."""

    def __init__(self, connection):
        self.connection, self.received = connection, b""

    def read(self, body=0):
        while b"\r\n\r\n" not in self.received or len(self.received.partition(b"\r\n\r\n")[2]) < body:
            self.received += self.connection.recv(65536)

    def ask_to_renegotiate(self):
        assert self.connection.renegotiate()
        self.connection.do_handshake()

    def renegotiate(self):
        self.ask_to_renegotiate()
        self.connection.setblocking(False)
        while self.connection.renegotiate_pending():
            with contextlib.suppress(SSL.WantReadError):
                self.received += self.connection.recv(65536)
        self.connection.setblocking(True)

    def reply(self, body):
        self.received = b""
        self.connection.sendall(HEAD % len(body) + body)


@pytest.fixture
async def scripted(start_edge, tmp_path):
    """Gives an edge whose origin takes one connection, and runs a script on it."""
    issued, context = issue(["localhost"], tmp_path), SSL.Context(SSL.TLS_SERVER_METHOD)
    context.set_max_proto_version(SSL.TLS1_2_VERSION)
    context.use_certificate_chain_file(str(issued.certificate))
    context.use_privatekey_file(str(issued.certificate))

    def serve(script):
        with server.accept()[0] as sock, contextlib.suppress(SSL.Error):
            connection = SSL.Connection(context, sock)
            connection.set_accept_state()
            script(Tls12(connection))
            connection.recv(1)

    async def start(script, **site):
        threading.Thread(target=serve, args=[script], daemon=True).start()
        url = f"https://localhost:{server.getsockname()[1]}"
        return await start_edge(origin=url, site={"ca_file": str(issued.authority), **site})

    with socket.create_server(("127.0.0.1", 0)) as server:
        yield start


async def test_renegotiation_before_the_response(scripted):
    def script(origin):
        origin.read()
        origin.renegotiate()
        origin.reply(b"ok")

    assert (await (await scripted(script)).get()).body == b"ok"


async def test_renegotiation_in_the_middle_of_a_body(scripted):
    def script(origin):
        origin.read()
        origin.connection.sendall(HEAD % (2 * len(BODY)) + BODY)
        origin.renegotiate()
        origin.connection.sendall(BODY)

    assert (await (await scripted(script)).get()).body == BODY * 2


async def test_renegotiation_during_an_upload(scripted):
    def script(origin):
        origin.read(1000)
        origin.renegotiate()
        origin.read(len(BODY) * 4)
        origin.reply(b"%r" % origin.received.endswith(BODY * 4))

    assert (await (await scripted(script)).get(method="PUT", body=BODY * 4)).body == b"True"


def upstream_tls(edge):
    (connection,) = edge.node.forwarder.origins[SITE].all[0].pool._open
    return connection._transport


@pytest.mark.parametrize(("then", "status"), [("goes on", 200), ("stalls", 504), ("closes", 502)])
async def test_a_request_on_an_idle_connection_waits_for_its_renegotiation(scripted, then, status):
    began, asked = threading.Event(), threading.Event()

    def script(origin):
        origin.read()
        origin.reply(b"first")
        origin.ask_to_renegotiate()
        with socket.fromfd(origin.connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as raw:
            raw.recv(1, socket.MSG_PEEK)
            began.set()
            asked.wait(20)
            if then == "goes on":
                origin.read()
                origin.reply(b"second")
            elif then == "closes":
                raw.shutdown(socket.SHUT_RDWR)
            else:
                while raw.recv(65536):
                    pass

    edge = await scripted(script, read_timeout=0.5 if then == "stalls" else 20)
    assert (await edge.get()).body == b"first"
    await eventually(began.is_set)
    reply = asyncio.create_task(edge.get(method="POST", body=b"x"))
    await eventually(lambda: upstream_tls(edge).get_write_buffer_size())
    asked.set()
    assert (await reply).status == status


@contextlib.asynccontextmanager
async def openssl(*arguments):
    """A line on its input is sent, unless it is one of its one-letter commands."""
    pipe = asyncio.subprocess.PIPE
    command = [need_program("stdbuf"), "-o0", need_program("openssl"), *map(str, arguments)]
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, stderr=-2)

    async def say(line, until):
        process.stdin.write(line)
        await asyncio.wait_for(process.stdout.readuntil(until), 20)

    try:
        yield say
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


async def test_an_origin_may_update_its_keys(start_edge, tmp_path):
    issued, port = issue(["localhost"], tmp_path), free_port()
    edge = await start_edge(origin=f"https://localhost:{port}", site={"ca_file": str(issued.authority)})
    async with openssl("s_server", "-accept", f"127.0.0.1:{port}", "-cert", issued.certificate) as say:
        await say(b"", b"ACCEPT")
        for _ in range(2):
            reply = asyncio.create_task(edge.get())
            await say(b"", b"GET / HTTP/1.1")
            await say(b"K\n", b"SSL_do_handshake -> 1")
            await say(HEAD % 2 + b"ok", b"\n")
            assert (await reply).body == b"ok"


@pytest.fixture
def tls_config(origin, tmp_path):
    def config(**keys):
        tls = {"certificate": str(issue(["*.g.cdn.localhost"], tmp_path).certificate)}
        return network_config(origin, {"e1": {"tls_port": free_port()}}, tls=tls, **keys)

    origin.serve("/")
    return config


async def test_a_client_may_update_its_keys(start_edge, tls_config):
    edge = await start_edge(config=tls_config())
    async with openssl("s_client", "-connect", f"127.0.0.1:{edge.config.tls_port('e1')}") as say:
        await say(b"K\n", b"KEYUPDATE")
        await say(REQUEST, b"hello")


async def test_a_client_that_renegotiates_is_refused_at_once(start_edge, tls_config):
    edge = await start_edge(config=tls_config(limits={"header_timeout": 60}))
    async with openssl("s_client", "-tls1_2", "-connect", f"127.0.0.1:{edge.config.tls_port('e1')}") as say:
        await say(b"R\n", b"no renegotiation")


async def test_sessions_resume_at_any_worker(tls_config, tmp_path, monkeypatch):
    def visit(trust, name, session=None):
        raw = socket.create_connection(("127.0.0.1", config.tls_port("e1")), 20)
        with trust.wrap_socket(raw, server_hostname=name, session=session) as sock:
            sock.sendall(REQUEST)
            assert sock.recv(12) == b"HTTP/1.1 200"
            assert sock.session_reused == (session is not None)
            return trust, name, sock.session

    def resume_all():
        for each in visits * 20:
            visit(*each)

    monkeypatch.setenv("TMPDIR", str(tmp_path))
    (tmp_path / "own").mkdir()
    own = issue([SITE], tmp_path / "own")
    config = tls_config(workers=2, site={"certificate": str(own.certificate)})
    edge = await EdgeProcess(config, tmp_path).start()
    try:
        visits = []
        for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
            trust = ssl.create_default_context(cafile=own.authority)
            trust.load_verify_locations(config.tls.certificate.with_name(own.authority.name))
            trust.maximum_version = version
            visits += [await asyncio.to_thread(visit, trust, name) for name in (SITE, SERIAL_HOST)]
        edge.process.send_signal(signal.SIGHUP)
        await eventually(lambda: "reloaded" in edge.log)
        await eventually(lambda: len(edge.workers) == 2)
        os.kill(edge.workers[1], signal.SIGKILL)
        await eventually(lambda: "starting it again" in edge.log)
        await asyncio.to_thread(resume_all)
    finally:
        edge.kill()
