"""Aliases, https, error pages, and what serial hostnames cannot serve."""

import pytest

from edgeward.local.authority import issue
from tests.support import free_port
from tests.support.edges import SERIAL_HOST, SITE, path_with_order
from tests.support.http import FRESH

BY_HTTPS = {"X-Forwarded-Proto": "https"}
BEHIND_PROXY = {"trusted_proxies": ["127.0.0.1"]}


@pytest.mark.parametrize(
    ("site", "host", "headers", "location"),
    [
        ({}, "WWW.example.com.", {}, "http://example.com/a?b"),
        ({}, "www.example.com:8080", {}, "http://example.com:8080/a?b"),
        ({}, "www.example.com", BY_HTTPS, "https://example.com/a?b"),
        ({"force_https": True}, "www.example.com", {}, "https://example.com/a?b"),
        ({"force_https": True}, "example.com:8080", {}, "https://example.com/a?b"),
        ({"force_https": True, "url": "https://example.com:4443"}, SITE, {}, "https://example.com:4443/a?b"),
    ],
)
async def test_one_redirect_leads_to_the_sites_name_and_scheme(start_edge, site, host, headers, location):
    edge = await start_edge(site={"aliases": "www.example.com", **site}, **BEHIND_PROXY)
    replies = [await edge.get("/a?b", headers, host=host, method=method) for method in ("GET", "POST")]
    assert [(reply.status, reply["location"]) for reply in replies] == [(301, location), (308, location)]


async def test_https_is_on_the_edges_own_port_where_http_has_an_unusual_one(start_edges, tmp_path):
    port, site = free_port(), {"force_https": True, "certificate": str(issue([SITE], tmp_path).certificate)}
    (edge,) = await start_edges({"e1": {"tls_port": port}}, site=site)
    assert (await edge.get(host=f"{SITE}:{edge.port}"))["location"] == f"https://{SITE}:{port}/"
    assert (await edge.get())["location"] == f"https://{SITE}/"


async def test_an_acme_challenge_needs_no_https(origin, edge_with):
    origin.serve("*")
    edge = await edge_with(force_https=True)
    asked = ("/.well-known/acme-challenge/a-1", "/.well-known/acme-challenge/../../a")
    assert [(await edge.get(target)).status for target in asked] == [200, 301]


async def test_hsts_is_on_every_https_response_of_the_sites_own_name(origin, start_edges):
    origin.serve("*", headers=FRESH | {"Strict-Transport-Security": "max-age=1"})
    site = {
        "force_https": True,
        "hsts": "1d",
        "hsts_subdomains": True,
        "rules": [{"path": "/no", "deny": True}],
    }
    one, _ = await start_edges(["e1", "e2"], site=site | {"serials": 1000}, **BEHIND_PROXY)
    path = path_with_order(one, "e2")
    replies = [await one.get(target, BY_HTTPS) for target in (path, path, "/no")]
    assert [reply.status for reply in replies] == [200, 200, 403]
    assert {reply["strict-transport-security"] for reply in replies} == {"max-age=86400; includeSubDomains"}
    assert (await one.get(path))["strict-transport-security"] is None
    assert (await one.get(f"/{SITE}{path}", BY_HTTPS, host=SERIAL_HOST))["strict-transport-security"] is None


async def test_a_form_gets_the_host_that_its_origin_names(origin, edge):
    origin.serve("*")
    await edge.get("/", {"Origin": f"http://{SITE}:8080"}, host=f"{SITE}:8080", method="POST")
    await edge.get("/", {"Origin": f"http://{SITE}:8080"}, host=f"{SITE}:8080")
    seen = [(each["host"], each["x-forwarded-host"]) for each in origin.requests]
    assert seen == [(f"{SITE}:8080",) * 2, (SITE,) * 2]


async def test_the_port_of_the_sites_url_reaches_the_origin_and_makes_no_variant(origin, start_edges):
    origin.serve("*")
    one, two = await start_edges(["e1", "e2"], site={"url": f"http://{SITE}:8180", "serials": 1000})
    await one.get(path := path_with_order(one, "e2"))
    assert (origin.requests[0]["host"], (await two.get(path)).hit) == (f"{SITE}:8180", True)


@pytest.fixture
def pages(tmp_path):
    for name in ("404", "5xx", "403"):
        (tmp_path / f"{name}.html").write_text(f"<p>{name} é")
    return {"error_pages": {name: str(tmp_path / f"{name}.html") for name in ("404", "5xx", "403")}}


async def test_an_error_page_stands_for_the_edges_errors_and_the_origins(origin, edge_with, pages):
    edge = await edge_with({"path": "/no", "deny": True}, **pages)
    origin.serve("/gone", b"x", FRESH | {"Content-Encoding": "gzip", "ETag": '"1"'}, 404)
    origin.serve("/busy", b"x", {"Content-Type": "text/html", "Retry-After": "5"}, 503)
    replies = [
        await edge.get(path, {"Accept-Encoding": "gzip"}) for path in ("/gone", "/gone", "/no", "/busy")
    ]
    await origin.stop()
    replies.append(await edge.get("/down"))
    assert [(reply.status, reply.body.decode()) for reply in replies] == [
        (404, "<p>404 é"),
        (404, "<p>404 é"),
        (403, "<p>403 é"),
        (503, "<p>5xx é"),
        (502, "<p>5xx é"),
    ]
    assert {(r["content-type"], r["content-encoding"]) for r in replies} == {
        ("text/html; charset=utf-8", None)
    }
    assert (replies[1].hit, replies[3]["retry-after"], replies[4]["cache-control"]) == (True, "5", "no-store")


async def test_an_apis_error_and_a_stale_copy_come_before_an_error_page(origin, edge_with, pages):
    edge = await edge_with(**pages)
    origin.serve("/api", b"{}", {"Content-Type": "application/problem+json"}, 404)
    origin.serve("/a", b"stale", {"Cache-Control": "max-age=1, stale-if-error=600", "Age": "5"})
    assert (await edge.get("/api")).body == b"{}"
    await edge.get("/a")
    await origin.stop()
    assert (await edge.get("/a")).body == b"stale"


@pytest.mark.parametrize(
    ("status", "headers", "location"),
    [
        (401, {}, f"http://{SITE}"),
        (403, FRESH, f"http://{SITE}"),
        (302, {"Location": "/login"}, f"http://{SITE}"),
        (301, {"Location": "/login", "Cache-Control": "private"}, f"http://{SITE}"),
        (302, {"Location": "/login", "Vary": "Cookie", **FRESH}, f"http://{SITE}"),
        (302, {"Location": "/new", **FRESH}, None),
        (301, {"Location": "/new"}, None),
    ],
)
async def test_a_serial_hostname_sends_back_what_may_need_cookies(
    origin, start_edges, status, headers, location
):
    origin.serve("*", headers=headers, status=status)
    one, _ = await start_edges(["e1", "e2"], site={"serials": 1000})
    target = path_with_order(one, "e2") + "?v=1"
    for _ in range(2):
        reply = await one.get(f"/{SITE}{target}", host=SERIAL_HOST)
        expected = (307, location + target) if location else (status, f"/{SITE}/new")
        assert (reply.status, reply["location"], reply["access-control-allow-origin"]) == (*expected, "*")
    assert (await one.get(target)).status == status


@pytest.mark.parametrize("action", [{"deny": True}, {"redirect": "/login"}])
async def test_a_rule_that_wants_a_cookie_sends_a_serial_hostnames_client_back(edge_with, action):
    edge = await edge_with({"path": "/mine/*", "unless": {"cookie": "sid"}, **action})
    reply = await edge.get(f"/{SITE}/mine/a.png", host=SERIAL_HOST)
    assert (reply.status, reply["location"]) == (307, f"http://{SITE}/mine/a.png")
