import gzip
import zlib

import brotli
import httpx
import pytest
from starlette.applications import Starlette
from starlette.staticfiles import StaticFiles

from rewriter import Response, RewriteMiddleware, Rewriter, narrow_accept_encoding, rewrite_response
from tests.rewriter.cases import HOSTS, PAGE, SITE, brief, lines

BODY = b"<img src=/a.png>"
CODERS = [
    ("gzip", gzip.compress),
    ("deflate", zlib.compress),
    ("deflate", lambda body: zlib.compress(body, wbits=-15)),
    ("br", lambda body: brotli.compress(body, quality=1)),
]


def respond(body=BODY, status=200, request=(), max_bytes=1000, **headers):
    upstream = Response(status, lines(**{"content_type": "text/html", **headers}), body)
    return upstream, rewrite_response(Rewriter(SITE, HOSTS), PAGE, upstream, request, max_bytes=max_bytes)


@pytest.mark.parametrize(("coding", "encode"), CODERS)
def test_a_coded_page_is_decoded_and_its_validators_adjusted(coding, encode):
    old = {"etag": '"v1"', "content_length": "9", "accept_ranges": "bytes", "content_digest": "sha-256=:x:"}
    _, (_, headers, body) = respond(encode(BODY), content_encoding=coding, **old)
    headers = dict(headers)
    assert brief(body.decode()) == "<img src=EDGE/a.png>"
    assert set(headers) == {b"content-type", b"content-length", b"etag", b"vary"}
    assert int(headers[b"content-length"]) == len(body)
    assert headers[b"etag"].startswith(b'W/"v1-ew')

    _, again = respond(encode(BODY), request=lines(accept_encoding="br, gzip"), content_encoding=coding)
    assert gzip.decompress(again.body) == body
    assert dict(again.headers)[b"content-encoding"] == b"gzip"


@pytest.mark.parametrize(("coding", "encode"), CODERS)
def test_bombs_and_damaged_bodies_pass_untouched(coding, encode):
    for body in encode(BODY + bytes(100_000)), encode(BODY)[:-3], b"not coded":
        upstream, result = respond(body, content_encoding=coding)
        assert result is upstream


@pytest.mark.parametrize(
    "response",
    [
        {"status": 206},
        {"cache_control": "max-age=1, No-Transform"},
        {"content_encoding": "zstd"},
        {"content_type": "application/json"},
        {"content_disposition": "attachment"},
        {"request": lines(sec_fetch_dest="empty")},
    ],
)
def test_untouched(response):
    upstream, result = respond(**response)
    assert result is upstream


@pytest.mark.parametrize(
    ("offered", "narrowed"),
    [("zstd, BR;q=0.5, gzip", "br;q=0.5, gzip"), ("zstd", "identity"), ("br;q=0,*", "br;q=0, gzip, deflate")],
)
def test_accept_encoding_is_narrowed(offered, narrowed):
    assert narrow_accept_encoding(offered) == narrowed


@pytest.fixture
def site(tmp_path):
    (tmp_path / "index.html").write_bytes(BODY)
    (tmp_path / "large.html").write_bytes(BODY * 5000)
    (tmp_path / "s.css").write_text("a{b:url(/a.png);filter:url(/f.svg#f)}")
    (tmp_path / "a.png").write_bytes(b"image")

    def client(**settings):
        app = Starlette()
        app.mount("/", StaticFiles(directory=tmp_path, html=True))
        app.add_middleware(RewriteMiddleware, **(settings or {"site": SITE, "domain": "cdn.test"}))
        return httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://asked.test")

    return client


@pytest.mark.parametrize("path", ["/", "/large.html", "/s.css", "/a.png"])
async def test_head_and_304_agree_with_get(site, path):
    get, head = await site().get(path), await site().head(path)
    assert ("EDGE/a.png" in brief(get.text)) == (path != "/a.png")
    assert int(get.headers["content-length"]) == len(get.content)
    assert head.headers == get.headers
    again = await site().get(path, headers={"if-none-match": f'"other", {get.headers["etag"]}'})
    assert (again.status_code, again.headers["etag"]) == (304, get.headers["etag"])


async def test_a_copy_made_under_other_settings_is_not_validated(site):
    old = (await site().get("/")).headers
    conditions = {"if-none-match": old["etag"], "if-modified-since": old["last-modified"]}
    assert "g.new.test" in (await site(site=SITE, domain="new.test").get("/", headers=conditions)).text


async def test_a_page_changes_with_its_fingerprints(site):
    tokens = {"/a.png": "one"}
    client = site(rewriter=Rewriter(SITE, HOSTS, fingerprint=tokens.get))
    held = {"if-none-match": (await client.get("/")).headers["etag"]}
    assert (await client.get("/", headers=held)).status_code == 304
    tokens["/a.png"] = "two"
    assert "?ew=two" in (await client.get("/", headers=held)).text


async def test_stylesheets_ignore_host_and_reach_browsers_as_written(site):
    edge = await site().get("/s.css", headers={"accept": "text/css,*/*", "edgeward-serial": "?1"})
    assert brief(edge.text) == "a{b:url(EDGE/a.png);filter:url(http://example.com/f.svg#f)}"
    browser = await site().get("/s.css", headers={"accept": "text/css,*/*"})
    assert (browser.text, browser.headers["vary"]) == (
        "a{b:url(/a.png);filter:url(/f.svg#f)}",
        "Edgeward-Serial",
    )


@pytest.mark.parametrize(("media_type", "held_chunks"), [("text/event-stream", 0), ("text/html", 2)])
async def test_other_and_oversized_responses_stream(media_type, held_chunks):
    received = bytearray()

    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": lines(content_type=media_type)})
        for count in range(1, 6):
            await send({"type": "http.response.body", "body": BODY, "more_body": count < 5})
            assert received == (BODY * count if count > held_chunks else b"")

    async def send(message):
        received.extend(message.get("body", b""))

    scope = {"type": "http", "method": "GET", "path": "/", "headers": []}
    await RewriteMiddleware(app, site=SITE, max_bytes=2 * len(BODY))(scope, None, send)
    assert received == BODY * 5
