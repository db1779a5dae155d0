"""Which requests a rule is for, shown by `deny` on an object that is in the cache."""

import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.rules.clients import Blocks
from tests.support.edges import SERIAL_HOST, SITE


def cookies(*values):
    return [("/a", {"Cookie": value}) for value in values]


def clients(*addresses):
    return [("/a", {"X-Forwarded-For": address}) for address in addresses]


def targets(*written):
    return [(target, {}) for target in written]


@pytest.mark.parametrize(
    ("conditions", "denied", "served"),
    [
        (
            {"cookie": ["sess*", "log_in"]},
            [
                *cookies("session=1", "a=1;session=", "SESSION=1", "a=1, sess=2", "a=1 sess=2", "log.in=1"),
                ("/a", [("Cookie", "a=1"), ("Cookie", "log_in=1")]),
            ],
            cookies("a=session", "my_session=1", "log_in_not=1"),
        ),
        (
            {"query": "preview"},
            targets("/a?preview", "/a?x=1&preview=1", "/a?%70review=1", "/a?x=1;preview=1", "/a?preview[]=1"),
            targets("/a?x=preview", "/a?previews=1", "/preview"),
        ),
        (
            {"header": {"X-Preview": "*", "User-Agent": ["*bot*", "curl/*"]}},
            [("/a", {"x-preview": "", "User-Agent": agent}) for agent in ("a bot", "Curl/8")],
            [("/a", {"X-Preview": "1"}), ("/a", {"User-Agent": "a bot"})],
        ),
        (
            {"client": ["192.0.2.0/24", "2001:db8::/32"]},
            clients(
                "192.0.2.9", "1.1.1.1, 192.0.2.9", "192.0.2.9:555", "[2001:db8::1]:5", "::ffff:192.0.2.1"
            ),
            clients("192.0.3.0", "192.0.2.9, 1.1.1.1", "2001:db9::1"),
        ),
        ({"country": "de"}, clients("20.0.0.1"), clients("30.0.0.1", "40.0.0.1", "2001:db8::1")),
        ({"unless": {"country": "DE"}}, clients("30.0.0.1", "40.0.0.1"), clients("20.0.0.1")),
        (
            {"path": "/admin/*", "unless": {"path": "/admin/open/*"}},
            targets("/admin/x", "/admin", "/ADMIN/x", "/admin/open/../x", "/admin/OPEN/x", "/x/..%2fadmin/x"),
            targets("/admin/open/x", "/administration"),
        ),
        (
            {"path": "/a", "unless": {"cookie": "ok", "query": "ok"}},
            [("/a", {"Cookie": "ok=1"}), ("/a?ok", {}), ("/a?ok", {"Cookie": "OK=1"})],
            [("/a?ok", {"Cookie": "ok=1"}), ("/b", {})],
        ),
        (
            {"unless": [{"cookie": "ok"}, {"query": "ok"}]},
            targets("/a"),
            [("/a", {"Cookie": "ok=1"}), ("/a?ok", {})],
        ),
    ],
)
async def test_conditions_hold_on_warm_hits(origin, start_edge, countries, conditions, denied, served):
    origin.serve("*")
    edge = await start_edge(**countries)
    for request in denied + served:
        await edge.get(*request)
    edge.reload_site(rules=[{**conditions, "deny": True}])
    assert [request for request in denied if (await edge.get(*request)).status != 403] == []
    assert [request for request in served if not (await edge.get(*request)).hit] == []


async def test_get_covers_head_and_an_override_counts_as_the_method(origin, edge_with):
    origin.serve("*")
    edge = await edge_with({"path": "/a", "method": "get", "deny": True}, {"method": "DELETE", "deny": True})
    assert [(await edge.get("/a", method=m)).status for m in ("GET", "HEAD", "POST")] == [403, 403, 200]
    assert (await edge.get("/b", {"X-HTTP-Method-Override": "delete"}, method="POST")).status == 403


async def test_a_client_cannot_choose_its_address(origin, edge_with):
    edge = await edge_with({"unless": {"client": "192.0.2.0/24"}, "deny": True})
    assert (await edge.get("/", {"X-Forwarded-For": "192.0.2.1", "X-Real-IP": "192.0.2.1"})).status == 403


async def test_no_header_leads_a_framework_past_a_rule(origin, edge_with):
    origin.serve("*")
    edge = await edge_with({"path": "/admin/*", "deny": True})
    await edge.get("/", {"X-Original-URL": "/admin/", "X_Rewrite_URL": "/admin/"})
    assert [name for name, _ in origin.requests[0].lines if b"url" in name] == []


async def test_deny_holds_on_serial_hostnames_and_over_http2(origin, edge_with, dial_http2):
    edge = await edge_with({"path": "/a", "header": {"X-Bad": "*"}, "deny": True})
    origin.serve("/a")
    client = await dial_http2(edge)
    for target, host in (("/a", SITE), (f"/{SITE}/a", SERIAL_HOST)):
        assert (await client.get(target, host=host)).status == 200
        assert (await client.get(target, [("x-bad", "1")], host=host)).status == 403


async def test_a_bypass_by_cookie_neither_reads_nor_fills_the_cache(origin, edge_with):
    edge = await edge_with(
        {"path": "*", "ttl": "1h", "hide_cookies": True}, {"cookie": "sid", "bypass": True}
    )
    origin.routes["/"] = lambda seen: seen.reply(
        (seen["cookie"] or "").encode(), {"Content-Type": "text/html"}
    )
    asked = ["sid=ann", "_ga=1", "sid=bob; _ga=2", "_ga=3"]
    replies = [await edge.get("/", {"Cookie": cookie}) for cookie in asked]
    assert [(r.body, r.hit) for r in replies] == [
        (b"sid=ann", False),
        (b"", False),
        (b"sid=bob; _ga=2", False),
        (b"", True),
    ]


async def test_hidden_cookies_still_reach_writes_and_a_new_one_is_not_shared(origin, edge_with):
    edge = await edge_with({"path": "*", "ttl": "1h", "hide_cookies": True})
    origin.serve("/", headers={"Set-Cookie": "sid=new"})
    await edge.get("/", {"Cookie": "a=1"}, method="POST")
    replies = [await edge.get("/", {"Cookie": "a=1"}) for _ in range(2)]
    assert [(reply.hit, reply["set-cookie"]) for reply in replies] == [(False, "sid=new")] * 2
    assert [seen["cookie"] for seen in origin.requests] == ["a=1", None, None]


async def test_a_lifetime_for_some_requests_is_not_the_others(origin, edge_with):
    edge = await edge_with({"header": {"X-Bot": "*"}, "ttl": "1h"})
    origin.serve_file("/a", b"x", headers={"Cache-Control": "max-age=0"})
    hits = [(await edge.get("/a", asked)).hit for asked in ({"X-Bot": "1"}, {}, {"X-Bot": "1"}, {})]
    assert hits == [False, False, True, False]
    edge.reload_site(compress=False)
    assert (await edge.get("/a", {"X-Bot": "1"})).hit


async def test_headers_for_some_requests_do_not_stick_to_the_entry(origin, edge_with):
    edge = await edge_with({"cookie": "debug", "headers": {"X-Debug": "1"}})
    origin.serve("/a")
    asked = [{}, {"Cookie": "debug=1"}] * 3
    assert [(await edge.get("/a", each))["x-debug"] for each in asked] == [None, "1"] * 3


@given(
    st.lists(st.tuples(st.integers(0, 255), st.integers(24, 32)), max_size=8),
    st.integers(0, 255),
)
def test_blocks_hold_what_their_networks_do(blocks, number):
    networks = [ipaddress.ip_network(block, strict=False) for block in blocks]
    address = ipaddress.ip_address(number)
    assert Blocks(networks).holds(address) == any(address in network for network in networks)
    assert not Blocks(networks).holds(ipaddress.IPv6Address(number))
