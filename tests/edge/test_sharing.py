"""Who gets a response that was made for someone else."""

import asyncio
import time
from email.utils import formatdate

import pytest

from tests.support import eventually
from tests.support.edges import SERIAL_HOST, path_with_order
from tests.support.http import FRESH

OLD = {"Last-Modified": formatdate(time.time() - 9 * 86400, usegmt=True)}
HTML, JSON, PNG = ({"Content-Type": kind} for kind in ("text/html", "application/ld+json", "image/png"))
ALICE, BOB, TOKEN = {"Cookie": "alice"}, {"Cookie": "bob"}, {"Authorization": "Bearer alice"}
TTL, GRACE = {"path": "/*", "ttl": "1h"}, {"path": "/*", "stale_if_error": "1h"}


def greet(origin, headers, status=200, confirms=False):
    """Each body names the credentials that it was made for."""

    @origin.on("*")
    def _(seen):
        if confirms and (seen["if-none-match"] or seen["if-modified-since"]):
            seen.reply(b"", headers, 304)
        else:
            seen.reply((seen["cookie"] or seen["authorization"] or "nobody").encode(), headers, status)


@pytest.mark.parametrize(
    ("asked", "headers", "status", "rule", "is_hit"),
    [
        ({}, PNG | OLD, 200, None, True),
        (ALICE, PNG | OLD, 200, None, False),
        (ALICE, HTML | {"ETag": '"the same for all"'}, 200, None, False),
        (ALICE, PNG | OLD | {"Cache-Control": "public"}, 200, None, False),
        (TOKEN, PNG | OLD | {"Cache-Control": "must-revalidate"}, 200, None, False),
        ({}, HTML | OLD, 200, None, False),
        ({}, PNG | OLD, 404, None, False),
        (ALICE, HTML | FRESH, 200, None, True),
        (ALICE, HTML | {"Cache-Control": "max-age=0, stale-while-revalidate=60"}, 200, None, False),
        (ALICE, HTML | {"Cache-Control": "public, max-age=0, stale-while-revalidate=60"}, 200, None, True),
        ({}, HTML, 200, TTL, True),
        (ALICE, PNG, 200, TTL, True),
        (ALICE, HTML | OLD, 200, TTL, False),
        (ALICE, JSON, 200, TTL, False),
        (ALICE, HTML | FRESH, 200, TTL, True),
        (ALICE, HTML | FRESH, 200, TTL | {"ttl": 0}, False),
        (ALICE, HTML, 200, TTL | {"drop_cookies": True}, True),
        (TOKEN, PNG | OLD | {"Cache-Control": "public, max-age=0"}, 200, TTL, False),
        (TOKEN, PNG | {"Cache-Control": "s-maxage=60", "Age": "61"}, 200, TTL, False),
    ],
)
@pytest.mark.parametrize("edges", [["e1"], ["e1", "e2"]], ids=["alone", "behind a peer"])
async def test_what_a_stranger_gets_unchecked(
    origin, start_edges, edges, asked, headers, status, rule, is_hit
):
    edge, *_ = await start_edges(edges, site={"rules": [rule] if rule else [], "serials": 1000})
    path = path_with_order(edge, edges[-1])
    greet(origin, headers, status)
    await edge.get(path, asked)
    reply = await edge.get(path)
    assert reply.hit is is_hit
    assert is_hit or (reply.body, len(origin.requests)) == (b"nobody", 2)


@pytest.mark.parametrize(
    ("asked", "control", "stands_in"),
    [
        ({}, "", True),
        (ALICE, "", False),
        (ALICE, "stale-if-error=60", False),
        (ALICE, "max-age=1", True),
        (TOKEN, "public, max-age=1", False),
    ],
)
async def test_what_stands_in_under_a_rule(origin, start_edge, asked, control, stands_in):
    edge = await start_edge(site={"rules": [GRACE]})
    greet(origin, PNG | {"ETag": '"1"', "Cache-Control": control, "Age": "2"})
    await edge.get("/", asked)
    greet(origin, {}, 500)
    assert (await edge.get("/", BOB)).status == (200 if stands_in else 500)


async def test_a_personal_response_is_not_given_to_those_who_waited_for_it(origin, start_edge):
    edge, release = await start_edge(site={"rules": [TTL]}), asyncio.Event()

    @origin.on("/")
    async def _(seen):
        await release.wait()
        seen.reply((seen["cookie"] or "nobody").encode(), HTML | OLD)

    first = asyncio.create_task(edge.get("/", ALICE))
    await eventually(lambda: origin.requests)
    others = asyncio.gather(edge.get("/", BOB), edge.get(), edge.get())
    await edge.has_clients(4)
    release.set()
    assert [reply.body for reply in (await first, *await others)] == [b"alice", b"bob", b"nobody", b"nobody"]


async def test_a_ttl_added_later_does_not_publish_what_is_on_disk(origin, start_edge, tmp_path):
    edge = await start_edge(cache={"disk": "8MiB", "folder": str(tmp_path)})
    greet(origin, HTML | OLD)
    await edge.get("/mine", ALICE)
    await edge.get("/anyones")
    await edge.stop()
    edge = await start_edge(cache={"disk": "8MiB", "folder": str(tmp_path)}, site={"rules": [TTL]})
    assert [(await edge.get("/mine")).body, (await edge.get("/anyones")).hit] == [b"nobody", True]


@pytest.mark.parametrize(
    ("headers", "second", "is_cheap"),
    [
        (HTML | OLD, ALICE, True),
        (HTML | OLD, BOB, False),
        (JSON | {"ETag": 'W/"1"'}, BOB, False),
        (HTML | {"ETag": '"1"'}, BOB, True),
        (PNG | OLD, BOB, True),
    ],
)
async def test_a_304_gives_one_clients_copy_to_another_only_if_it_names_the_bytes(
    origin, edge, headers, second, is_cheap
):
    greet(origin, headers, confirms=True)
    await edge.get("/", ALICE)
    reply = await edge.get("/", second)
    assert (reply.cache_status["fwd-status"], reply.body) == (
        ("304", b"alice") if is_cheap else ("200", b"bob")
    )


async def test_a_members_304_does_not_renew_a_copy_for_strangers(origin, start_edge):
    edge = await start_edge(site={"rules": [TTL]})
    origin.serve("/", b"page", HTML | {"ETag": '"1"', "Age": "4000"})
    await edge.get()
    origin.on("/")(lambda seen: seen.reply(status=304 if seen["cookie"] else 401))
    assert [(await edge.get("/", ALICE)).body, (await edge.get()).status] == [b"page", 401]


async def test_a_304_does_not_narrow_vary(origin, edge):
    greet(origin, {"Vary": "Cookie", "ETag": '"1"', "Cache-Control": "max-age=0"})
    await edge.get("/", ALICE)
    greet(origin, {"Vary": "Accept-Encoding", **FRESH}, confirms=True)
    await edge.get("/", ALICE)
    assert (await edge.get("/", BOB)).body == b"bob"


async def test_a_peers_public_copy_stays_public_when_a_member_asks_for_it(origin, start_edges):
    e1, e2 = await start_edges(["e1", "e2"], site={"rules": [TTL], "serials": 1000})
    path = path_with_order(e1, "e2")
    greet(origin, HTML)
    await e2.get(path)
    await e1.get(path, ALICE)
    assert (await e1.get(path, BOB))["cache-status"] == "e1; hit"


@pytest.mark.parametrize(
    ("second", "is_hit"), [("de, fr;q=0.5", True), ("fr, de;q=0.5", False), ("de, fr", False)]
)
async def test_a_language_is_shared_by_those_whose_one_first_choice_it_is(origin, edge, second, is_hit):
    origin.serve("/", headers=FRESH | {"Vary": "Accept-Language", "Content-Language": "de"})
    await edge.get("/", {"Accept-Language": "de, en;q=0.9"})
    assert (await edge.get("/", {"Accept-Language": second})).hit is is_hit


async def test_a_language_that_was_not_the_first_choice_says_nothing_of_other_requests(origin, edge):
    origin.serve("/", headers=FRESH | {"Vary": "Accept-Language", "Content-Language": "en"})
    await edge.get("/", {"Accept-Language": "fr, en;q=0.5"})
    assert not (await edge.get("/", {"Accept-Language": "en"})).hit


@pytest.mark.parametrize("status", [404, 500, None])
async def test_a_rules_lifetime_stays_off_errors_and_its_other_headers_do_not(origin, start_edge, status):
    headers = {"Cache-Control": "max-age=999", "Expires": "never", "X-Frame-Options": "DENY"}
    edge = await start_edge(site={"rules": [{"path": "/*", "headers": headers}]})
    origin.serve(
        "/", headers={"Cache-Control": "max-age=5"}, status=status
    ) if status else await origin.stop()
    for reply in [await edge.get() for _ in range(3)]:
        own = "max-age=5" if status else "no-store"
        assert [reply[name] for name in headers] == [own, None, "DENY"]


@pytest.mark.parametrize("headers", [HTML | FRESH, {"Content-Type": "image/svg+xml"}, {}])
async def test_serial_hostnames_sandbox_whatever_they_serve(origin, start_edge, headers):
    edge = await start_edge(site={"rules": [{"path": "/*", "headers": {"Content-Security-Policy": ""}}]})
    origin.serve("/a", headers=headers)
    for _ in range(3):
        assert (await edge.get("/example.com/a", host=SERIAL_HOST))["content-security-policy"] == "sandbox"
    assert (await edge.get("/a"))["content-security-policy"] is None
