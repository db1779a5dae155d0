"""Redirects, rewrites, other origins, request headers, variants, lifetimes by status and fallbacks."""

import pytest

from backbone.purging.requests import PurgeRequest
from backbone.purging.sending import send_purge
from tests.support import free_port
from tests.support.edges import SERIAL_HOST, SITE, path_with_order
from tests.support.http import FRESH

HTML = {"Content-Type": "text/html"}
TOKEN = "a token that only tests know"


def echo(origin, field, headers=FRESH):
    origin.routes["*"] = lambda seen: seen.reply((seen[field] or "").encode(), headers)


@pytest.fixture
async def pair(start_edges):
    """Two edges that can be purged, and a path that the first gets from the second."""

    async def start(*rules, **keys):
        admins = {name: {"admin": f"127.0.0.1:{free_port()}"} for name in ("e1", "e2")}
        one, two = await start_edges(
            admins, site={"rules": list(rules), "serials": 1000}, token=TOKEN, **keys
        )
        return one, two, path_with_order(one, "e2")

    return start


@pytest.mark.parametrize(
    ("path", "redirect", "target", "location"),
    [
        ("/old/*", "/new/*", "/old/a%2Fb%20c?x=%2F", "/new/a%2Fb%20c?x=%2F"),
        ("/old/*", "/new/*", "/%6Fld/a", "/new/a"),
        ("/old/*", "/*", "/old//evil.test/", "/evil.test/"),
        ("/old/*", "/*", "/old/\\evil.test/", "/evil.test/"),
        ("/*/p/*.htm", "https://b.test/*/*#top", "/de/p/x.y.htm?q", "https://b.test/de/x.y?q#top"),
        ("/tag/*", "/?tag=*", "/tag/a&b=c?page=2", "/?tag=a%26b%3Dc&page=2"),
        (["/é", "/e"], "/ü", "/%C3%A9", "/%C3%BC"),
    ],
)
async def test_a_redirect_keeps_what_the_star_matched(edge_with, path, redirect, target, location):
    reply = await (await edge_with({"path": path, "redirect": redirect})).get(target)
    assert (reply.status, reply["location"]) == (301, location)


async def test_a_redirect_keeps_the_method_unless_the_rule_says_otherwise(edge_with):
    edge = await edge_with(
        {"path": "*", "redirect": "/x"}, {"path": "/b", "redirect": "/x", "redirect_status": 303}
    )
    assert [(await edge.get(path, method="POST", body=b"1")).status for path in ("/a", "/b")] == [308, 303]


async def test_a_redirect_on_a_serial_hostname_stays_under_the_sites_name(edge_with):
    reply = await (await edge_with({"path": "/old/*", "redirect": "/new/*"})).get(
        f"/{SITE}/old/a", host=SERIAL_HOST
    )
    assert (reply["location"], reply["access-control-allow-origin"]) == (f"/{SITE}/new/a", "*")


async def test_a_rewrite_is_made_once_and_purged_by_its_public_url(origin, pair):
    one, _, path = await pair({"path": "/*", "rewrite": "/v2/*"})
    origin.serve("*")
    assert [(await one.get(f"{path}?a=%2F")).hit for _ in range(2)] == [False, True]
    await send_purge(one.config, PurgeRequest(urls=[f"{SITE}{path}?a=%2F"]))
    await one.get(f"{path}?a=%2F")
    assert [seen.target for seen in origin.requests] == [f"/v2{path}?a=%2F"] * 2


async def test_a_rewrite_leads_past_no_rule_and_out_of_no_folder(origin, edge_with):
    origin.serve("*")
    edge = await edge_with(
        {"path": "/admin/*", "deny": True},
        {"path": "/paid/*", "signed": True},
        {"path": "/v1/*", "rewrite": "/*"},
        {"path": "/img*", "rewrite": "/public/*"},
        signing_key="a key that only tests know",
    )
    asked = ("/v1/admin/x", "/v1/paid/x", "/v1//admin/x", "/img../secret", "/img%2e%2e/secret")
    assert [(await edge.get(target)).status for target in asked] == [403, 403, 403, 400, 400]
    assert origin.requests == []


async def test_the_rules_of_a_rewritten_path_loosen_nothing(origin, edge_with):
    rules = (
        {"unless": {"path": "/api/*"}, "ttl": "1h", "drop_cookies": True},
        {"path": "/api/*", "rewrite": "/*"},
    )
    echo(origin, "cookie", HTML)
    edge = await edge_with(*rules)
    assert [(await edge.get("/api/me", {"Cookie": who})).body for who in ("a=1", "a=2")] == [b"a=1", b"a=2"]


async def test_a_changed_rewrite_holds_for_what_is_cached(origin, edge_with):
    origin.routes["*"] = lambda seen: seen.reply(seen.target.encode(), FRESH)
    edge = await edge_with({"path": "/*", "rewrite": "/blue/*"})
    await edge.get("/a")
    edge.reload_site(rules=[{"path": "/*", "rewrite": "/green/*"}])
    assert (await edge.get("/a")).body == b"/green/a"


async def test_another_origin_and_its_secret_get_only_their_own_paths(
    origin, other_origin, edge_with, monkeypatch
):
    monkeypatch.setenv("EDGE_KEY", "s3cret")
    for each in (origin, other_origin):
        echo(each, "x-edge-key")
    headers = {"X-Edge-Key": {"env": "EDGE_KEY"}}
    edge = await edge_with({"path": "/api/*", "origin": other_origin.url, "request_headers": headers})
    forged = {"X-Edge-Key": "mine", "X_Edge_Key": "mine"}
    assert (await edge.get("/api/a", forged)).body == b"s3cret"
    assert (await edge.get("/api/a", forged, method="POST")).body == b"s3cret"
    assert (await edge.get("/api/../a", forged)).body == b""
    assert [seen["x_edge_key"] for seen in other_origin.requests] == [None, None]
    assert [seen.target for seen in origin.requests] == ["/api/../a"]


async def test_an_origin_behind_the_edges_own_password_is_cached(origin, edge_with):
    echo(origin, "authorization")
    edge = await edge_with({"path": "*", "request_headers": {"Authorization": "Bearer edge"}})
    replies = [await edge.get("/a", asked) for asked in ({"Authorization": "Bearer mine"}, {})]
    assert [(reply.body, reply.hit) for reply in replies] == [(b"Bearer edge", False), (b"Bearer edge", True)]


async def test_no_client_sends_what_vouches_for_another_network(origin, edge_with):
    echo(origin, "x-internal")
    edge = await edge_with({"client": "10.0.0.0/8", "request_headers": {"X-Internal": "1"}})
    assert (await edge.get("/a", {"X-Internal": "1"})).body == b""


async def test_a_peer_fetches_by_what_the_first_edge_saw(origin, other_origin, pair):
    """The peer gets neither the cookie nor the client's connection."""
    one, two, path = await pair(
        {"path": "*", "drop_cookies": True},
        {"cookie": "beta", "client": "127.0.0.9", "origin": other_origin.url},
    )
    origin.serve("*", b"stable")
    other_origin.serve("*", b"beta")
    tester = {"headers": {"Cookie": "beta=1"}, "local_addr": ("127.0.0.9", 0)}
    for edge in (one, two, one):
        assert (await edge.get(path, **tester)).body == b"beta"
        assert (await edge.get(path, {"Cookie": "beta=1"})).body == b"stable"
    assert (len(origin.requests), len(other_origin.requests)) == (1, 1)


async def test_a_peer_with_other_rules_is_gone_past(origin, other_origin, pair):
    one, two, path = await pair()
    origin.serve("*", b"old")
    other_origin.serve("*", b"new")
    await two.get(path)
    one.reload_site(rules=[{"path": "*", "origin": other_origin.url}])
    assert ((await one.get(path)).body, (await two.get(path)).body) == (b"new", b"old")


async def test_vary_by_cookie_shares_by_that_cookie_alone_and_one_purge_reaches_all(origin, pair):
    one, two, path = await pair({"path": "*", "ttl": "1h", "vary_by": {"cookie": "lang"}})
    echo(origin, "cookie", HTML)
    asked = {
        "lang=de; sid=ann": b"lang=de",
        "sid=bob; lang=de": b"lang=de",
        "lang=fr": b"lang=fr",
        "sid=cy": b"",
    }
    for rounds in (1, 2):
        for edge in (one, two):
            for cookie, body in asked.items():
                reply = await edge.get(path, {"Cookie": cookie})
                assert (reply.body, reply["vary"]) == (body, "Cookie")
        assert len(origin.requests) == 3 * rounds
        await send_purge(one.config, PurgeRequest(urls=[SITE + path]))


async def test_vary_by_holds_for_every_slice(origin, start_edge):
    rule = {"path": "*", "ttl": "1h", "vary_by": {"cookie": "lang"}}
    edge = await start_edge(site={"rules": [rule]}, cache={"slice": "16KiB"})
    origin.routes["/a"] = lambda seen: seen.reply_as_file(seen["cookie"].encode() * 9000, {"ETag": '"1"'})
    reply = await edge.get("/a", {"Cookie": "lang=de; b=1", "Range": "bytes=7-"})
    assert reply.body == b"lang=de" * 8999


async def test_vary_by_header_counts_each_spelling(origin, edge_with):
    edge = await edge_with({"path": "*", "vary_by": {"header": "X-Device"}})
    origin.serve("/a")
    asked = [{}, {"X-Device": "tv"}, {"X_Device": "tv"}, {"x-device": "tv"}, {}]
    assert [(await edge.get("/a", each)).hit for each in asked] == [False, False, False, True, True]


async def test_vary_by_country_tells_the_origin(origin, pair, countries):
    one, _, path = await pair({"path": "*", "vary_by": {"country": True}}, **countries)
    echo(origin, "edgeward-country")
    asked = [
        {"X-Forwarded-For": a, "Edgeward-Country": "US"}
        for a in ("20.0.0.1", "30.0.0.1", "20.0.0.2", "4.0.0.1")
    ]
    replies = [await one.get(path, each) for each in asked]
    assert [(reply.body, reply.hit) for reply in replies] == [
        (b"DE", False),
        (b"FR", False),
        (b"DE", True),
        (b"XX", False),
    ]
    assert replies[2]["cache-control"] == "private, max-age=600"


@pytest.mark.parametrize(
    ("status", "headers", "asked", "is_kept"),
    [
        (404, {}, {}, True),
        (302, {"Location": "/b"}, {}, True),
        (503, {}, {}, True),
        (500, {}, {}, False),
        (400, {}, {}, False),
        (404, {"Cache-Control": "private"}, {}, False),
        (404, HTML, {"Cookie": "a=1"}, False),
    ],
)
async def test_a_lifetime_by_status(origin, edge_with, status, headers, asked, is_kept):
    edge = await edge_with({"path": "*", "ttl_by_status": {"4xx": "1m", "302": "1m", "5xx": "1m", "500": 0}})
    origin.serve("/a", headers=headers, status=status)
    assert [(await edge.get("/a", asked)).hit for _ in range(2)] == [False, is_kept]


async def test_max_ttl_only_shortens(origin, edge_with):
    edge = await edge_with({"path": "*", "max_ttl": "1m"})
    for_a_year = {"Cache-Control": "s-maxage=31536000, stale-while-revalidate=31536000"}
    origin.serve("/new", headers=for_a_year)
    origin.serve("/old", headers=for_a_year | {"Age": "121"})
    origin.serve("/plain", headers={})
    hits = [[(await edge.get(path)).hit for _ in range(2)][1] for path in ("/new", "/old", "/plain")]
    assert hits == [True, False, False]


async def test_a_single_page_apps_routes_get_its_one_page(origin, pair):
    one, _, _ = await pair()
    one.reload_site(preset="spa")
    origin.serve_file("/index.html", b"v1", headers=FRESH | HTML)
    asked = ["/orders/7?tab=1", "/assets/gone.js", "/api/gone", "/orders"]
    assert [(await one.get(target)).status for target in asked] == [200, 404, 404, 200]
    assert (await one.get("/users/a.b", {"Accept": "text/html", "If-None-Match": '"v1"'})).status == 304
    assert (await one.get("/orders", method="POST")).status == 404
    origin.serve("/index.html", b"v2", FRESH | HTML)
    await send_purge(one.config, PurgeRequest(urls=[f"{SITE}/index.html"]))
    assert (await one.get("/orders")).body == b"v2"


async def test_a_missing_fallback_is_a_404(origin, edge_with):
    assert (await (await edge_with({"path": "*", "fallback": "/index.html"})).get("/a")).status == 404
    assert [seen.target for seen in origin.requests] == ["/a", "/index.html"]


async def test_a_slash_that_the_origin_adds_goes_on_the_public_path(origin, edge_with):
    origin.serve("/v2/guide", b"", {"Location": f"{origin.url}/v2/guide/?a"}, 301)
    edge = await edge_with({"path": "/docs/*", "rewrite": "/v2/*"})
    assert (await edge.get("/docs/guide?a"))["location"] == "/docs/guide/?a"
