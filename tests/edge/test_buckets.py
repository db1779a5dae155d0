"""Buckets as origins: a real server that checks signatures, and a scripted one for what only AWS says."""

import asyncio
import os
import random
import socket
import ssl
import struct
from urllib.parse import quote, urljoin

import pytest

from edgeward.local.authority import issue
from tests.support import eventually, free_port
from tests.support.bucket_server import BUCKET, READER, BucketServer
from tests.support.edge_process import EdgeProcess
from tests.support.edges import SERIAL_HOST, SITE, network_config, path_with_order
from tests.support.http2 import Http2Client

ODD_NAMES = ["a b.txt", "a+b.txt", "é/日本.txt", "100%.txt", "%41.txt", "a?b#c.txt", "it's(1)&=$,;:@~*!.txt"]
FILM = random.Random(1).randbytes(100_000)
FRESH = {"cache-control": "max-age=600"}
KEYS = {"access_key": READER.access_key, "secret_key": READER.secret_key}
URL = f"s3://{BUCKET}/my site"


@pytest.fixture(autouse=True)
def no_aws_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = BucketServer(tmp_path_factory.mktemp("s3"))
    try:
        server.wait()
        for name in ["a.txt", *ODD_NAMES]:
            server.put(f"my site/{name}", name.encode(), **FRESH, **{"x-amz-meta-owner": "someone"})
        for name in ("index.html", "docs/index.html"):
            server.put(f"my site/{name}", name.encode(), "text/html")
        server.put("my site/film.mp4", FILM, "video/mp4", **FRESH)
        server.put("my site/empty", b"", **FRESH)
        server.put("secret.txt", b"outside the prefix")
        yield server
    finally:
        server.stop()


@pytest.fixture
def start(server, start_edge):
    def start(url=URL, rules=(), bucket=KEYS, **top):
        return start_edge(
            origin=url, site={"bucket": {"endpoint": server.url, **bucket}, "rules": rules}, **top
        )

    return start


@pytest.fixture
def start_scripted(origin, start_edge):
    def start(rules=(), **bucket):
        site = {"bucket": {"endpoint": origin.url, **KEYS, **bucket}, "rules": rules}
        return start_edge(origin="s3://b/p", site=site)

    return start


def error(code, more=""):
    return f"<Error><Code>{code}</Code><AWSAccessKeyId>{READER.access_key}</AWSAccessKeyId>{more}</Error>".encode()


async def test_an_object_is_served_and_then_a_hit_under_both_hostnames(start):
    edge = await start()
    first, second = await edge.get("/a.txt"), await edge.get(f"/{SITE}/a.txt", host=SERIAL_HOST)
    assert (first.status, first.body, first.hit, second.body, second.hit) == (
        200,
        b"a.txt",
        False,
        b"a.txt",
        True,
    )
    assert [name for name, _ in first.lines if name.startswith((b"x-", b"seaweed", b"server"))] == []


async def test_odd_names_are_signed_as_the_server_reads_them(start):
    edge = await start()
    for name in ODD_NAMES:
        assert (await edge.get(quote(f"/{name}"))).body == name.encode()
    for written, name in {"/a+b.txt": "a+b.txt", "/100%.txt": "100%.txt", "/%61%2etxt": "a.txt"}.items():
        assert (await edge.get(written)).body == name.encode()
    assert (await edge.get("/é/日本.txt".encode())).status == 200


async def test_folders_have_their_index_document(start):
    edge = await start()
    assert [(await edge.get(path)).body for path in ("/", "/docs/?a=1")] == [
        b"index.html",
        b"docs/index.html",
    ]
    moved = await edge.get("/docs?a=1")
    assert (moved.status, moved["location"]) == (301, "./docs/?a=1")
    assert (await edge.get(f"/{SITE}/docs", host=SERIAL_HOST))["location"] == f"/{SITE}/docs/"
    assert [(await edge.get(path)).status for path in ("/%C3%A9", "/%C3%A9/", "/a.txt/")] == [404] * 3


async def test_there_is_no_listing_and_no_sub_resource(start):
    edge = await start(f"s3://{BUCKET}", bucket=KEYS | {"index": ""})
    for target in ("/", "/?list-type=2", "//", "/.", "/%2F", "/my%20site/", "/my%20site", "/%20", "/x/.."):
        reply = await edge.get(target)
        assert (target, reply.status, reply.body) == (target, 404, b"not found\n")
    assert (await edge.get("/my%20site/a.txt?acl")).body == b"a.txt"


async def test_no_path_leaves_the_prefix(start):
    edge = await start()
    for climb in (
        "../",
        "%2e%2e/",
        "..%2f",
        "..%5c",
        "%252e%252e/",
        "docs/../../",
        "..;/",
        "/",
        "%00/../../",
    ):
        assert (await edge.get(f"/{climb}secret.txt")).status == 404


async def test_only_get_and_head_are_allowed(start):
    edge = await start(rules=[{"path": "*", "bypass": True}])
    for method in ("PUT", "POST", "DELETE", "OPTIONS"):
        reply = await edge.get("/a.txt", method=method, body=b"new")
        assert (reply.status, reply["allow"]) == (405, "GET, HEAD")
    found, missing = [await edge.get(path, method="HEAD") for path in ("/a.txt", "/none")]
    assert (found.status, found["content-length"], missing.status) == (200, "5", 404)


@pytest.mark.parametrize("bypass", [False, True])
async def test_ranges_and_conditions(start, bypass):
    edge = await start(rules=[{"path": "*", "bypass": bypass}], cache={"slice": "16KiB"})
    part = await edge.get("/film.mp4", {"Range": "bytes=40000-69999"})
    assert (part.status, part.body) == (206, FILM[40000:70000])
    assert (await edge.get("/film.mp4", {"If-None-Match": part["etag"]})).status == 304
    assert (await edge.get("/film.mp4", {"Range": "bytes=5-", "If-Range": '"old"'})).body == FILM
    assert (await edge.get("/film.mp4", {"If-Modified-Since": "never"})).body == FILM
    beyond = await edge.get("/film.mp4", {"Range": "bytes=200000-"})
    assert (beyond.status, b"<" in beyond.body) == (416, False)
    assert (await edge.get("/empty", {"Range": "bytes=0-"})).status in (200, 416)


async def test_a_stale_object_is_revalidated(start):
    edge = await start()
    await edge.get("/")
    again = await edge.get("/")
    assert (again.body, again.cache_status["fwd-status"]) == (b"index.html", "304")


async def test_a_visitors_cookie_does_not_make_a_page_personal(start):
    edge = await start(rules=[{"path": "*", "ttl": "1h"}])
    await edge.get("/", {"Cookie": "visitor=1"})
    assert (await edge.get("/", {"Cookie": "visitor=2"})).hit


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize(
    ("url", "wrong", "cause"),
    [
        (URL, {"secret_key": "not-the-secret"}, "`secret_key` is wrong"),
        (URL, {"access_key": "UNKNOWN"}, "does not know `access_key`"),
        ("s3://no-such-bucket", {}, "check the bucket's name"),
    ],
)
async def test_wrong_settings_give_502_and_one_log_line(start, caplog, url, wrong, cause, method):
    edge = await start(url, [{"path": "*", "bypass": True}], KEYS | wrong)
    for _ in range(2):
        reply = await edge.get("/a.txt", method=method)
        assert (reply.status, b"<" in reply.body) == (502, False)
    (line,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert cause in line
    assert not any(secret in line for secret in (KEYS | wrong).values())


async def test_without_keys_a_private_bucket_gives_404_and_a_hint(start, caplog):
    edge = await start(bucket={})
    assert [(await edge.get(path)).status for path in ("/a.txt", "/")] == [404, 404]
    assert caplog.text.count("set `access_key` and `secret_key`") == 1


async def test_a_reload_brings_new_keys(start, server):
    edge = await start(bucket=KEYS | {"secret_key": "old"})
    assert (await edge.get("/a.txt")).status == 502
    mended = network_config(URL, site={"bucket": {"endpoint": server.url, **KEYS}})
    edge.node.reload(edge.config.model_copy(update={"sites": mended.sites}))
    assert (await edge.get("/a.txt")).status == 200


async def test_http2_behind_a_peer(server, start_edges, tmp_path):
    site = {"bucket": {"endpoint": server.url, **KEYS}, "serials": 1000}
    issued, edges = issue([SERIAL_HOST], tmp_path), {name: {"tls_port": free_port()} for name in ("e1", "e2")}
    first, second = await start_edges(
        edges, origin=URL, site=site, tls={"certificate": str(issued.certificate)}
    )
    path = path_with_order(first, "e2")
    server.put(f"my site{path}", b"shared", **FRESH)
    trust = ssl.create_default_context(cafile=issued.authority)
    trust.set_alpn_protocols(["h2"])
    port = edges["e1"]["tls_port"]
    client = Http2Client(
        *await asyncio.open_connection("127.0.0.1", port, ssl=trust, server_hostname=SERIAL_HOST)
    )
    reply = await client.get(path)
    client.writer.close()
    assert (reply.body, reply["cache-status"].partition(";")[0]) == (b"shared", second.name)


async def test_workers_take_everything_from_the_environment(server, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", READER.access_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", READER.secret_key)
    edge = EdgeProcess(network_config(URL, workers=2), tmp_path)
    try:
        await edge.start()
        for name in ODD_NAMES:
            assert (await edge.get(quote(f"/{name}"))).body == name.encode()
    finally:
        edge.kill()


async def test_nothing_of_the_client_reaches_the_bucket(start_scripted, origin):
    edge = await start_scripted(session_token="temporary")
    origin.serve("*")
    sent = {"Cookie": "a=1", "Authorization": "Basic eDp5", "X-Amz-Security-Token": "mine", "X-Amz-Acl": "x"}
    await edge.get("/a?versionId=1&response-content-type=text/html", sent | {"X-HTTP-Method-Override": "PUT"})
    (seen,) = origin.requests
    assert (seen.target, seen["x-amz-security-token"]) == ("/b/p/a", "temporary")
    assert seen["authorization"].startswith("AWS4-HMAC-SHA256 ")
    assert {name.decode() for name, _ in seen.lines} == {
        *("host", "authorization", "accept-encoding"),
        *("x-amz-date", "x-amz-content-sha256", "x-amz-security-token"),
    }


async def test_a_missing_key_is_404_without_the_right_to_list(start_scripted, origin):
    edge = await start_scripted()
    origin.serve("*", error("AccessDenied"), {"x-amz-request-id": "1"}, 403)
    reply = await edge.get("/none")
    assert (reply.status, reply.body, reply["x-amz-request-id"]) == (404, b"not found\n", None)


@pytest.mark.parametrize(
    ("status", "body", "headers"),
    [
        (
            301,
            error("PermanentRedirect"),
            {"x-amz-bucket-region": "eu-west-1", "Location": "https://b.test/"},
        ),
        (400, error("AuthorizationHeaderMalformed", "<Region>eu-west-1</Region>"), {}),
    ],
)
async def test_the_log_names_the_right_region(start_scripted, origin, caplog, status, body, headers):
    edge = await start_scripted()
    origin.serve("*", body, headers, status)
    reply = await edge.get("/a")
    assert (reply.status, reply["location"], READER.access_key.encode() in reply.body) == (502, None, False)
    assert 'set region = "eu-west-1"' in caplog.text


async def test_a_stale_copy_stands_in_for_a_failing_bucket(start_scripted, origin):
    edge = await start_scripted()
    origin.serve("*", b"old", {"Cache-Control": "max-age=0, stale-if-error=600", "ETag": '"1"'})
    await edge.get("/a")
    origin.serve("*", error("SlowDown"), {}, 503)
    assert (await edge.get("/a")).body == b"old"


async def test_a_bucket_that_ignores_if_range_mixes_no_versions(start_scripted, origin):
    edge = await start_scripted([{"path": "*", "bypass": True}])
    origin.serve_file("*", b"new version", '"v2"')
    replies = [await edge.get("/a", {"Range": "bytes=4-", "If-Range": tag}) for tag in ('"v1"', '"v2"')]
    assert [reply.body for reply in replies] == [b"new version", b"version"]


async def test_a_client_that_leaves_frees_the_connection(start_scripted, origin):
    edge = await start_scripted([{"path": "*", "bypass": True}])
    origin.on("*")(lambda seen: seen.edge_hangs_up())
    client = await edge.connect()
    client.send("/a")
    await eventually(lambda: origin.requests)
    client.writer.get_extra_info("socket").setsockopt(
        socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
    )
    client.close()
    await eventually(lambda: not origin.connections)


async def test_a_second_bucket_takes_over_from_one_that_fails_its_probes(server, start_edge):
    site = {"bucket": {"endpoint": server.url, **KEYS}, "health_check": "/a.txt"}
    edge = await start_edge(origin=[f"s3://{BUCKET}/emptied", URL], site=site)
    await eventually(lambda: edge.node.forwarder.origins[SITE].all[0].pool.failing)
    assert (await edge.get("/")).body == b"index.html"


async def test_a_rule_sends_some_paths_to_a_bucket(server, start_edge, origin):
    rules = [{"path": "/files/*", "rewrite": "/*", "origin": URL}]
    edge = await start_edge(site={"bucket": {"endpoint": server.url, **KEYS}, "rules": rules})
    origin.serve("/a.txt", b"the app's")
    assert [(await edge.get(path)).body for path in ("/files/a.txt", "/a.txt")] == [b"a.txt", b"the app's"]
    assert urljoin("/files/docs", (await edge.get("/files/docs"))["location"]) == "/files/docs/"
