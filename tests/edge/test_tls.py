import asyncio
import random
import socket
import ssl
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization

from backbone.errors import EdgewardError
from edge.server import listeners
from edge.server.certificates import Certificate
from edgeward.local.authority import issue
from tests.support import eventually, free_port, need_program
from tests.support.edges import SERIAL_HOST, SITE
from tests.support.http import Client

WILDCARD = "*.g.cdn.localhost"
BIG = random.Random(1).randbytes(6_000_000)


@pytest.fixture
def issued(tmp_path):
    return issue([WILDCARD], tmp_path)


@pytest.fixture
def trust(issued):
    return ssl.create_default_context(cafile=issued.authority)


@pytest.fixture
def start_tls(start_edges, issued, origin):
    origin.serve("/")
    origin.serve("/big", BIG)

    async def start(names=("e1",), edge=(), tls=(), **keys):
        edges = {name: {"tls_port": free_port(), **dict(edge)} for name in names}
        started = await start_edges(edges, tls={"certificate": str(issued.certificate), **dict(tls)}, **keys)
        for each in started:
            each.tls_port = each.config.tls_port(each.name)
        return started

    return start


def connect(edge, trust, name=SERIAL_HOST):
    return Client.connect(edge.tls_port, SITE, ssl=trust, server_hostname=name)


async def presented(edge, trust):
    client = await connect(edge, trust)
    client.close()
    return client.writer.get_extra_info("peercert")["serialNumber"]


@pytest.mark.parametrize("version", ["1.1", "2"])
async def test_curl_gets_a_large_body_as_miss_and_hit(start_tls, issued, origin, version):
    (edge,) = await start_tls()
    url = edge.config.hosts.url(SITE, "/big")
    assert url.startswith("https://") and f":{edge.tls_port}/" in url
    command = [need_program("curl"), "-sS", "--noproxy", "*", f"--http{version}", "-w", "%{http_version}"]
    command += ["--cacert", issued.authority, "--connect-to", "::127.0.0.1:", url, url]
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=20)
    assert (done.stderr, done.stdout == (BIG + version.encode()) * 2) == (b"", True)
    assert origin.requests[0]["X-Forwarded-Proto"] == "https"


async def test_sni_chooses_the_certificate(start_tls, trust, tmp_path):
    own = issue([SITE], tmp_path)
    (edge,) = await start_tls(site={"certificate": str(own.certificate)})
    (await connect(edge, ssl.create_default_context(cafile=own.authority), "Example.COM")).close()
    wildcard = await presented(edge, trust)
    trust.check_hostname = False
    nameless = await connect(edge, trust, "")
    assert nameless.writer.get_extra_info("peercert")["serialNumber"] == wildcard
    nameless.close()


async def test_an_alias_gets_the_sites_certificate_and_a_warning_if_not_covered(start_tls, tmp_path, caplog):
    own = issue([SITE, "*.example.org"], tmp_path)
    aliases = ["www.example.org", "example.org"]
    (edge,) = await start_tls(site={"certificate": str(own.certificate), "aliases": aliases})
    (await connect(edge, ssl.create_default_context(cafile=own.authority), "www.example.org")).close()
    assert "does not cover example.org\n" in caplog.text


async def test_a_slow_reader_gets_everything_before_the_close(start_tls, trust):
    def ask():
        raw = socket.create_connection(("127.0.0.1", edge.tls_port), 10)
        # An end without close_notify is an error.
        sock = trust.wrap_socket(raw, server_hostname=SERIAL_HOST, suppress_ragged_eofs=False)
        sock.sendall(b"GET /big HTTP/1.1\r\nHost: example.com\r\nConnection: close\r\n\r\n")
        return sock

    trust.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    (edge,) = await start_tls(cache={"slice": "8MiB"})
    for _ in ("miss", "hit"):
        with await asyncio.to_thread(ask) as sock, sock.makefile("rb") as stream:
            await eventually(lambda: any(getattr(c, "_blocked", 0) for c in edge.node.service.connections))
            assert (await asyncio.to_thread(stream.read)).endswith(b"\r\n\r\n" + BIG)
        await eventually(lambda: not edge.node.service.connections)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_renewal_keeps_connections_and_sessions(
    start_tls, trust, issued, tmp_path, monkeypatch, caplog, version
):
    def visit(session=None):
        raw = socket.create_connection(("127.0.0.1", edge.tls_port), 10)
        with trust.wrap_socket(raw, server_hostname=SERIAL_HOST, session=session) as sock:
            sock.sendall(b"GET / HTTP/1.1\r\nHost: example.com\r\n\r\n")
            assert sock.recv(12) == b"HTTP/1.1 200"
            return sock.session, sock.session_reused

    monkeypatch.setattr(listeners, "REFRESH_SECONDS", 0.01)
    trust.maximum_version = version
    (edge,) = await start_tls()
    client, old = await connect(edge, trust), await presented(edge, trust)
    session, _ = await asyncio.to_thread(visit)
    issued.certificate.write_text("half written")
    await eventually(lambda: "keeping the old certificate" in caplog.text)
    assert await presented(edge, trust) == old

    async def is_new():
        return await presented(edge, trust) != old

    issue([WILDCARD], tmp_path)
    await eventually(is_new)
    edge.node.listeners.prepare_reload(edge.config)()
    client.send("/")
    assert (await client.response()).body == b"hello"
    assert (await asyncio.to_thread(visit, session))[1]
    client.close()


async def test_a_client_hello_may_share_a_packet_with_the_proxy_header(start_tls, trust, origin):
    (edge,) = await start_tls(edge={"proxy_protocol": True}, trusted_proxies="127.0.0.1")
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    session = trust.wrap_bio(incoming, outgoing, server_hostname=SERIAL_HOST)
    reader, writer = await asyncio.open_connection("127.0.0.1", edge.tls_port)
    header = b"PROXY TCP4 192.0.2.7 192.0.2.1 1 443\r\n"
    while True:
        try:
            session.write(b"GET / HTTP/1.1\r\nHost: example.com\r\n\r\n")
            break
        except ssl.SSLWantReadError:
            writer.write(header + outgoing.read())
            header = b""
            incoming.write(await reader.read(65536))
    writer.write(outgoing.read())
    await eventually(lambda: origin.requests)
    assert origin.requests[0]["X-Forwarded-For"] == "192.0.2.7"
    writer.close()


async def test_handshakes_are_bounded_and_fail_quietly(start_tls, caplog):
    (edge,) = await start_tls(limits={"connections": 1, "header_timeout": 0.3})
    silent = await Client.connect(edge.tls_port)
    await eventually(lambda: edge.node.service.connections)
    assert (await edge.get()).status == 503
    assert await silent.is_closed_by_edge()
    await eventually(lambda: not edge.node.service.connections)
    plain = await Client.connect(edge.tls_port)
    plain.send("/")
    assert await plain.is_closed_by_edge()
    assert [record for record in caplog.records if record.levelname != "INFO"] == []
    silent.close()
    plain.close()


@pytest.mark.parametrize(("verified", "proxied"), [(True, False), (True, True), (False, False)])
async def test_peers_use_tls_and_check_the_certificate(start_tls, issued, origin, verified, proxied):
    tls = {"between_edges": True} | ({"ca_file": str(issued.authority)} if verified else {})
    edges = await start_tls(("e1", "e2"), {"proxy_protocol": proxied}, tls, trusted_proxies="127.0.0.1")
    for edge in edges:
        client = await edge.connect()
        client.writer.write(b"PROXY UNKNOWN\r\n" if proxied else b"")
        client.send("/")
        assert (await client.response()).body == b"hello"
        client.close()
    assert len(origin.requests) == (1 if verified else 2)


def test_faults_in_files_are_named(issued, tmp_path, caplog):
    other = issue([SITE], tmp_path, days=-1)
    key = serialization.load_pem_private_key(issued.certificate.read_bytes(), None)
    locked, encryption = tmp_path / "locked.pem", serialization.BestAvailableEncryption(b"secret")
    locked.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
    )
    for chain, key_file, fault in [
        (tmp_path / "gone.pem", None, "gone.pem: No such file"),
        (locked, None, "locked.pem holds no valid PEM certificate"),
        (issued.authority, None, "ca.pem holds no PEM private key"),
        (issued.certificate, other.certificate, "does not match"),
        (issued.certificate, locked, "locked.pem is encrypted"),
    ]:
        with pytest.raises(EdgewardError, match=fault):
            Certificate(chain, key_file, None)
    Certificate(other.certificate, None, WILDCARD)
    assert "expired on" in caplog.text and f"does not cover {WILDCARD}" in caplog.text


def test_the_local_authority_is_kept_private_and_constrained(issued, tmp_path):
    before = issued.authority.read_bytes()
    assert issue(["demo.localhost"], tmp_path).authority.read_bytes() == before
    assert (issued.authority.parent / "ca-key.pem").stat().st_mode & 0o777 == 0o600
    command = [need_program("openssl"), "x509", "-noout", "-ext", "nameConstraints", "-in", issued.authority]
    assert "Permitted: DNS:localhost Excluded:" in " ".join(
        subprocess.check_output(command, text=True).split()
    )


async def test_a_tls_origin_that_closes_is_read_to_its_end(start_edge, tmp_path):
    own = issue(["localhost"], tmp_path)
    context = Certificate(own.certificate, None, None).context
    context.set_alpn_protocols(["http/1.1"])

    def answer(server):
        with context.wrap_socket(server.accept()[0], server_side=True) as sock:
            sock.recv(65536)
            sock.sendall(
                b"HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nContent-Length: 6000000\r\n\r\n" + BIG
            )

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(10)
        url = f"https://localhost:{server.getsockname()[1]}"
        edge = await start_edge(origin=url, site={"ca_file": str(own.authority)})
        reply, _ = await asyncio.gather(edge.get(), asyncio.to_thread(answer, server))
    assert len(reply.body) == len(BIG)
