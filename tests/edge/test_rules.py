"""Rules by path, signed URLs, compression and rewriting at the edge."""

import asyncio
import gzip
import time

import brotli
import pytest

from backbone.urls.signing import sign
from tests.support.edges import SERIAL_HOST, SITE
from tests.support.http import FRESH

KEY = "a key that only tests know"
TEXT = b"The quick brown fox. " * 500
CSS = {**FRESH, "Content-Type": "text/css", "ETag": '"v1"'}


async def test_ttl_gives_a_lifetime_but_shares_nothing_private(origin, edge_with):
    edge = await edge_with({"path": "/*", "ttl": "1h"})
    origin.serve("/plain", headers={})
    origin.serve("/private", headers={"Cache-Control": "private"})
    origin.serve("/broken", headers={}, status=500)
    hits = [[(await edge.get(path)).hit for _ in range(2)][1] for path in ("/plain", "/private", "/broken")]
    assert hits == [True, False, False]


async def test_bypass_and_later_rules_win(origin, edge_with):
    edge = await edge_with({"path": "/api/*", "bypass": True}, {"path": "*.png", "bypass": False})
    origin.serve("*")
    for path in ("/api/a", "/api/a.png"):
        await edge.get(path)
    assert (await edge.get("/api/a")).cache_status["fwd"] == "bypass"
    assert (await edge.get("/api/a.png")).hit


async def test_query_parameters_are_dropped_and_sorted(origin, edge_with):
    edge = await edge_with({"path": "/*", "drop_query": ["utm_*", "fbclid"], "sort_query": True})
    origin.serve("/a")
    await edge.get("/a?z=%2F&utm_source=x&b=2&b=1")
    assert (await edge.get("/a?b=2&fbclid=9&z=%2F&b=1")).hit
    assert [seen.target for seen in origin.requests] == ["/a?b=2&b=1&z=%2F"]


async def test_ignoring_no_cache_and_cookies_and_adding_headers(origin, edge_with):
    headers = {"X-Frame-Options": "DENY", "Server": ""}
    edge = await edge_with({"path": "/*", "ignore_no_cache": True, "drop_cookies": True, "headers": headers})
    origin.serve("/a", headers={**FRESH, "Set-Cookie": "a=1", "Server": "app", "X-Frame-Options": "ALLOW"})
    await edge.get("/a", {"Cookie": "b=2"})
    for asked in ({}, {"Cache-Control": "no-cache"}, {"Pragma": "no-cache"}):
        reply = await edge.get("/a", asked)
        assert (reply.hit, reply["x-frame-options"], reply["server"], reply["set-cookie"]) == (
            True,
            "DENY",
            None,
            None,
        )
    assert origin.requests[0]["cookie"] is None


async def test_signed_urls_share_one_entry_and_nothing_else_gets_it(origin, start_edges):
    site = {"signing_key": KEY, "rules": [{"path": "/paid/*", "signed": True}]}
    edges, now = await start_edges(["e1", "e2"], site=site), int(time.time())
    origin.serve("*")
    for edge in edges:
        assert (await edge.get(sign(KEY, SITE, b"/paid/a?q=1", now + 60))).status == 200
        assert (
            await edge.get(b"/example.com" + sign(KEY, SITE, b"/paid/a?q=1", now + 99), host=SERIAL_HOST)
        ).hit
        for target in (
            "/paid/a?q=1",
            "//paid/a",
            "/free/%2e%2e/paid/a",
            "/%70aid/a",
            "/paid/..%2f../../free",
            sign(KEY, SITE, b"/paid/a?q=1", now - 1),
            sign("another key", SITE, b"/paid/a?q=1", now + 60),
            sign(KEY, SITE, b"/paid/b", now + 60).replace(b"/b", b"/a"),
        ):
            assert (await edge.get(target)).status == 403, target
    assert [seen.target for seen in origin.requests] == ["/paid/a?q=1"]


@pytest.mark.parametrize("vary", [{}, {"Vary": "Accept-Encoding"}])
async def test_text_is_compressed_once_for_each_coding_from_one_fetch(origin, edge, vary):
    origin.serve("/a.css", TEXT, CSS | vary)
    decoders = {"br": brotli.decompress, "gzip": gzip.decompress, None: bytes}
    offers = {
        "gzip, br": "br",
        "br, gzip, zstd": "br",
        "gzip, br;q=0": "gzip",
        "zstd": None,
        "*": "br",
        "": None,
    }
    for offer, coding in [*offers.items()] * 2:
        reply = await edge.get("/a.css", {"Accept-Encoding": offer})
        assert (reply["content-encoding"], decoders[coding](reply.body)) == (coding, TEXT)
        assert (reply["etag"], reply["vary"]) == ('W/"v1"' if coding else '"v1"', "Accept-Encoding")
    assert len(origin.requests) == 1
    assert (await edge.get("/a.css", {"Accept-Encoding": "br", "If-None-Match": 'W/"v1"'})).status == 304
    assert (await edge.get("/a.css", {"Accept-Encoding": "br", "Range": "bytes=4-8"})).body == b"quick"


@pytest.mark.parametrize("vary", [{}, {"Vary": "Accept-Encoding"}])
async def test_an_origins_coding_reaches_only_clients_that_accept_it(origin, edge, vary):
    @origin.on("/a.css")
    def _(seen):
        packs = "gzip" in seen["accept-encoding"]
        seen.reply(
            gzip.compress(TEXT) if packs else TEXT,
            CSS | vary | ({"Content-Encoding": "gzip"} if packs else {}),
        )

    await asyncio.gather(
        *(edge.get("/a.css", {"Accept-Encoding": o}) for o in ("gzip, br", "br, gzip, zstd", "gzip"))
    )
    assert len(origin.requests) == 1
    assert (await edge.get("/a.css")).body == TEXT
    assert (await edge.get("/a.css", {"Accept-Encoding": "br"}))["content-encoding"] == "br"


@pytest.mark.parametrize(
    "headers", [{"Cache-Control": "max-age=9, no-transform"}, {"Content-Type": "image/png"}]
)
async def test_what_must_not_be_compressed(origin, edge, headers):
    origin.serve("/a", TEXT, CSS | headers)
    assert [(await edge.get("/a", {"Accept-Encoding": "br"})).body for _ in range(2)] == [TEXT, TEXT]


async def test_pages_are_rewritten_at_the_edge_and_revalidated_at_the_origin(origin, edge_with):
    edge, page = await edge_with(rewrite_at_edge=True), b'<!doctype html><img src="/a.png">'
    headers = {"Content-Type": "text/html", "Content-Encoding": "gzip", "Cache-Control": "no-cache"}
    origin.serve_file("/", gzip.compress(page), headers=headers)
    first, again, part = (
        await edge.get("/"),
        await edge.get("/"),
        await edge.get("/?new", {"Range": "bytes=15-"}),
    )
    assert f".g.cdn.localhost:{edge.port}/example.com/a.png".encode() in first.body
    assert (again.body, again.cache_status["fwd-status"]) == (first.body, "304")
    assert part.body == first.body[15:]


async def test_a_stylesheet_is_rewritten_only_for_serial_hostnames(origin, edge_with):
    edge, sheet = await edge_with(rewrite_at_edge=True), b"a{background:url(/a.png)}"
    origin.serve("/a.css", sheet, CSS)
    for _ in range(2):
        assert b"/example.com/a.png" in (await edge.get("/example.com/a.css", host=SERIAL_HOST)).body
        assert (await edge.get("/a.css")).body == sheet
    assert len(origin.requests) == 2
