"""The caching rules through a real edge. An Age from the origin stands in for waiting."""

import asyncio
import email
import time

import pytest

from tests.support import eventually
from tests.support.http import FRESH

DIGITS = b"0123456789"


def stale(directives=""):
    return {"Cache-Control": f"max-age=60, {directives}", "Age": "70", "ETag": '"v1"'}


def held(origin, answer):
    """Requests for / are answered once the returned event is set."""
    release = asyncio.Event()

    @origin.on("/")
    async def _(seen):
        await release.wait()
        answer(seen)

    return release


async def test_stale_while_revalidate_answers_at_once_and_refreshes_once(origin, edge):
    origin.serve("/", b"old", stale("stale-while-revalidate=60"))
    await edge.get()
    release = held(origin, lambda seen: seen.reply(b"new", FRESH))
    for reply in await asyncio.gather(*(edge.get() for _ in range(5))):
        assert (reply.body, reply.hit) == (b"old", True)
        assert reply.cache_status["detail"] == "stale-while-revalidate"
        assert int(reply.cache_status["ttl"]) <= -10
    release.set()
    await eventually(lambda: not len(edge.node.pipeline.fetches))
    assert (await edge.get()).body == b"new"
    assert [seen["if-none-match"] for seen in origin.requests] == [None, '"v1"']


@pytest.mark.parametrize(
    ("directives", "error", "status"),
    [
        ("stale-if-error=60", 503, 200),
        ("stale-if-error=60", 404, 404),
        ("stale-if-error=5", 503, 503),
        ("", 503, 503),
    ],
)
async def test_stale_if_error(origin, edge, directives, error, status):
    origin.serve("/", b"old", stale(directives))
    await edge.get()
    origin.serve("/", b"broken", FRESH, error)
    assert [(await edge.get()).status for _ in range(2)] == [status, status]


@pytest.mark.parametrize(
    ("headers", "status"),
    [(stale(), 200), (stale("must-revalidate"), 504), (stale("no-cache"), 502), ({"ETag": '"a"'}, 502)],
)
async def test_an_unreachable_origin(origin, edge, headers, status):
    origin.serve("/", b"old", headers)
    await edge.get()
    await origin.stop()
    assert (await edge.get()).status == status


async def test_max_stale_does_not_open_a_page_that_was_never_fresh(origin, edge):
    origin.on("/")(lambda seen: seen.reply(seen["cookie"].encode(), {"ETag": f'"{seen["cookie"]}"'}))
    await edge.get("/", {"Cookie": "one"})
    assert (await edge.get("/", {"Cookie": "two", "Cache-Control": "max-stale"})).body == b"two"


@pytest.mark.parametrize(
    ("headers", "status", "detail"),
    [
        ({"CDN-Cache-Control": "max-age=60", "Cache-Control": "no-store"}, 200, None),
        ({"CDN-Cache-Control": "no-store", **FRESH}, 200, "no-store"),
        ({"Cache-Control": "max-age=60, no-store, must-understand"}, 200, None),
        ({"Cache-Control": "max-age=60, no-store, must-understand"}, 299, "status"),
        ({**FRESH, "Vary": "*"}, 200, "vary-star"),
        ({**FRESH, "Vary": "X-Forwarded-For"}, 200, "vary-star"),
        ({**FRESH, "Content-Range": "bytes 0-4/10"}, 206, "status"),
        ({}, 200, "no-lifetime"),
    ],
)
async def test_what_is_stored_and_why_not(origin, edge, headers, status, detail):
    origin.serve("/", headers=headers, status=status)
    first, second = await edge.get(), await edge.get()
    assert (first.cache_status.get("detail"), second.hit) == (detail, detail is None)
    assert {name: second[name] for name in headers} == headers


async def test_request_directives_and_the_reasons_to_forward(origin, edge):
    origin.serve_file("/", DIGITS, headers={**FRESH, "Age": "100"})
    assert (await edge.get("/", {"Cache-Control": "only-if-cached"})).status == 504
    assert (await edge.get()).cache_status == {"fwd": "uri-miss", "fwd-status": "200", "stored": True}
    for value in ["only-if-cached", "max-age=200", "min-fresh=100"]:
        assert (await edge.get("/", {"Cache-Control": value})).hit
    assert len(origin.requests) == 1
    for value in ["no-cache", "max-age=50", "min-fresh=550"]:
        reply = await edge.get("/", {"Cache-Control": value})
        assert (reply.body, reply.cache_status["fwd"]) == (DIGITS, "request")
        assert reply.cache_status["fwd-status"] == "304"
    assert (await edge.get("/", {"Pragma": "no-cache"})).cache_status["fwd"] == "request"
    assert (await edge.get("/", {"If-Match": '"v1"'})).cache_status["fwd"] == "request"
    assert (await edge.get(method="DELETE")).cache_status["fwd"] == "method"
    await edge.get("/", {"Cache-Control": "no-store"})
    assert (await edge.get()).cache_status["fwd"] == "uri-miss"


async def test_head_and_get_share_an_entry(origin, edge):
    origin.serve_file("/", DIGITS)
    await edge.get("/")
    head = await edge.get("/", {"Range": "bytes=0-1"}, method="HEAD")
    assert (head.status, head["content-length"], head.body) == (200, "10", b"")
    assert (await edge.get()).body == DIGITS
    assert (await edge.get("/", {"If-None-Match": 'W/"v1"'}, method="HEAD")).status == 304
    assert len(origin.requests) == 1


async def test_ranges(origin, edge):
    origin.serve_file("/", DIGITS, headers={**FRESH, "Content-Type": "video/mp4"})
    for headers, expected in [
        ({"Range": "bytes=2-4"}, (206, "bytes 2-4/10", b"234")),
        ({"Range": "bytes=-2", "If-Range": '"v1"'}, (206, "bytes 8-9/10", b"89")),
        ({"Range": "bytes=-2", "If-Range": '"v0"'}, (200, None, DIGITS)),
        ({"Range": "bytes=10-"}, (416, "bytes */10", b"")),
        ({"Range": "bytes=10-", "If-None-Match": '"v1"'}, (304, None, b"")),
        ({"Range": "bytes=4-2"}, (200, None, DIGITS)),
    ]:
        reply = await edge.get("/", headers)
        assert (reply.status, reply["content-range"], reply.body) == expected
    reply = await edge.get("/", {"Range": "bytes=7-,0-1,50-"})
    message = email.message_from_bytes(f"Content-Type: {reply['content-type']}\r\n\r\n".encode() + reply.body)
    assert [(p["content-type"], p["content-range"], p.get_payload()) for p in message.get_payload()] == [
        ("video/mp4", "bytes 7-9/10", "789"),
        ("video/mp4", "bytes 0-1/10", "01"),
    ]
    assert len(origin.requests) == 1


@pytest.mark.parametrize(("directives", "second"), [("max-age=60", b"nobody"), ("s-maxage=60", b"one")])
async def test_authorization(origin, edge, directives, second):
    headers = {"Cache-Control": directives}
    origin.on("/")(lambda seen: seen.reply((seen["authorization"] or "nobody").encode(), headers))
    await edge.get("/", {"Authorization": "one"})
    assert (await edge.get()).body == second


async def test_a_write_invalidates_its_target_and_location(origin, edge):
    origin.serve("*", headers={**FRESH, "Location": "/b"})
    for path in ("/a", "/b", "/c"):
        await edge.get(path)
    await edge.get("/a", method="POST", body=b"x")
    assert [(await edge.get(path)).hit for path in ("/a", "/b", "/c")] == [False, False, True]


async def test_a_fetch_from_before_a_write_is_neither_joined_nor_stored(origin, edge):
    release = held(origin, lambda seen: seen.reply(b"old", FRESH))
    early = asyncio.create_task(edge.get())
    await eventually(lambda: origin.requests)
    origin.serve("/", b"new")
    await edge.get(method="PUT", body=b"new")
    assert (await edge.get()).body == b"new"
    release.set()
    assert [(await early).body, (await edge.get()).body] == [b"old", b"new"]


async def test_a_write_is_not_undone_by_a_peers_copy(origin, start_edges):
    edges = await start_edges(["e1", "e2"])
    origin.serve("/", b"old")
    for edge in edges:
        await edge.get()
    # Either one is the owner, so one of these rounds goes through a peer.
    for edge in edges:
        origin.serve("/", edge.name.encode())
        await edge.get(method="PUT", body=b"x")
        assert (await edge.get()).body == edge.name.encode()


async def test_vary_on_two_lines(origin, edge):
    origin.serve("/", headers=[*FRESH.items(), ("Vary", "A"), ("Vary", "b")])
    asked = [{"A": 1, "B": 1}, {"A": 1, "B": 2}, {"A": 2, "B": 1}, {"A": 1}, {"B": 1, "A": 1, "C": 1}]
    reasons = [(await edge.get("/", headers)).cache_status.get("fwd") for headers in asked]
    assert reasons == ["uri-miss", "vary-miss", "vary-miss", "vary-miss", None]


async def test_collapsing_makes_one_fetch_for_each_variant(origin, edge):
    release = held(origin, lambda seen: seen.reply(seen["a"].encode(), {**FRESH, "Vary": "A"}))
    values = "xyz" * 4
    waiting = asyncio.gather(*(edge.get("/", {"A": value}) for value in values))
    await edge.has_clients(len(values))
    release.set()
    replies = await waiting
    assert "".join(reply.body.decode() for reply in replies) == values
    assert any("collapsed" in reply.cache_status for reply in replies)
    assert len(origin.requests) == 3


@pytest.mark.parametrize("field", ["Set-Cookie", "Cache-Control"])
async def test_waiters_on_a_personal_response_fetch_in_parallel(origin, edge, field):
    release, all_the_others = asyncio.Event(), asyncio.Barrier(4)

    @origin.on("/")
    async def _(seen):
        await (all_the_others.wait() if release.is_set() else release.wait())
        seen.reply(seen["who"].encode(), [*FRESH.items(), (field, "private")])

    replies = asyncio.gather(*(edge.get("/", {"Who": who}) for who in "abcde"))
    await edge.has_clients(5)
    await eventually(lambda: origin.requests)
    release.set()
    assert b"".join(reply.body for reply in await replies) == b"abcde"


async def test_a_cookie_goes_to_its_own_client_only(origin, edge):
    origin.serve("/named", headers={"Cache-Control": 'max-age=60, private="Set-Cookie"', "Set-Cookie": "a=1"})
    first, second = await edge.get("/named"), await edge.get("/named")
    assert (first["set-cookie"], second["set-cookie"], second.hit) == ("a=1", None, True)

    origin.serve("/", b"body", stale())
    await edge.get()
    origin.serve("/", headers={**FRESH, "Set-Cookie": "a=2"}, status=304)
    assert (await edge.get())["set-cookie"] == "a=2"
    origin.serve("/", headers=FRESH, status=304)
    later = await edge.get()
    assert (later.body, later["set-cookie"]) == (b"body", None)


async def test_a_304_updates_fields_but_not_the_length(origin, edge):
    origin.serve("/", DIGITS, {**stale(), "Link": "</old>"})
    await edge.get()
    links = [("Link", "</a>"), ("Link", "</b>")]
    origin.serve("/", headers=[*FRESH.items(), ("Content-Length", 0), *links], status=304)
    replies = [await edge.get(), await edge.get()]
    for reply in replies:
        assert (reply.body, reply["content-length"], reply.all("link")) == (DIGITS, "10", ["</a>", "</b>"])
    assert [reply.cache_status.get("fwd") for reply in replies] == ["stale", None]


async def test_age_from_a_peer_counts(origin, start_edges, monkeypatch):
    edges = await start_edges(["e1", "e2"])
    origin.serve("/", headers={"Cache-Control": "max-age=60", "Age": "55"})
    for edge in edges:
        await edge.get()
    assert [(await edge.get()).hit for edge in edges] == [True, True]
    real_time = time.time
    monkeypatch.setattr(time, "time", lambda: real_time() + 5)
    for edge in edges:
        assert (await edge.get("/", {"Cache-Control": "only-if-cached"})).status == 504


async def test_a_response_that_went_stale_while_arriving_is_not_joined(origin, edge):
    @origin.on("/")
    async def _(seen):
        seen.head(200, {**stale("must-revalidate"), "Content-Length": 100})
        seen.writer.write(b"old")
        await seen.edge_hangs_up()

    slow = await edge.connect()
    slow.send()
    await slow.head()
    origin.serve("/", b"new")
    assert (await edge.get()).body == b"new"
    slow.close()


async def test_a_coding_that_only_one_client_offered_is_not_shared(origin, edge):
    origin.serve("/", headers={"Cache-Control": "no-store"})
    await edge.get()

    @origin.on("/")
    def _(seen):
        coding = {"Content-Encoding": "zstd"} if "zstd" in seen["accept-encoding"] else {}
        seen.reply(b"x", {**FRESH, "Vary": "Accept-Encoding", **coding})

    await edge.get("/", {"Accept-Encoding": "gzip, zstd"})
    assert (await edge.get("/", {"Accept-Encoding": "gzip"}))["content-encoding"] is None
