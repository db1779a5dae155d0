"""Slices, fills, and what clients see when a body is cut or changes."""

import asyncio
import random

import pytest

from tests.support import eventually
from tests.support.http import FRESH

SLICE = 16 * 1024
FILM = random.Random(7).randbytes(20 * SLICE + 123)
OTHER_FILM = FILM[::-1]


@pytest.fixture
async def edge(start_edge):
    return await start_edge(cache={"slice": SLICE})


def ranges_asked(origin):
    return [seen["range"] for seen in origin.requests]


def slice_range(index):
    return f"bytes={index * SLICE}-{(index + 1) * SLICE - 1}"


def settled(edge):
    return eventually(lambda: not edge.node.cache.memory._held)


async def test_a_seek_fetches_only_its_slice(origin, edge):
    origin.serve_file("/film", FILM)
    for _ in range(2):
        reply = await edge.get("/film", {"Range": f"bytes={9 * SLICE + 5}-{9 * SLICE + 99}"})
        assert (reply.status, reply.body) == (206, FILM[9 * SLICE + 5 : 9 * SLICE + 100])
        assert reply["content-range"].endswith(f"/{len(FILM)}")
    assert reply.hit
    assert ranges_asked(origin) == [slice_range(9)]
    tail = await edge.get("/film", {"Range": "bytes=-50"})
    assert (tail.body, tail.cache_status["fwd"]) == (FILM[-50:], "partial")


async def test_the_next_slice_is_fetched_ahead_and_no_slice_twice(origin, edge):
    origin.serve_file("/film", FILM)
    await edge.get("/film", {"Range": slice_range(3)})
    await eventually(lambda: ranges_asked(origin) == [slice_range(3), slice_range(4)])
    replies = await asyncio.gather(*(edge.get("/film") for _ in range(5)))
    assert {reply.body for reply in replies} == {FILM}
    assert len(origin.requests) == len(set(ranges_asked(origin))) == 21


@pytest.mark.parametrize("kind", ["ranges", "etag only", "no validator", "no length"])
@pytest.mark.parametrize("peers", [1, 2])
async def test_random_ranges_are_right_from_every_kind_of_origin(origin, start_edges, kind, peers):
    edges = await start_edges(["e1", "e2"][:peers], cache={"slice": SLICE})

    @origin.on("/film")
    def _(seen):
        if kind == "ranges":
            seen.reply_as_file(FILM, {**FRESH, "ETag": '"v1"'})
        elif kind == "no length":
            seen.head(200, {**FRESH, "Transfer-Encoding": "chunked"})
            seen.chunk(FILM)
            seen.chunk(b"")
        else:
            seen.reply(FILM, {**FRESH, "ETag": '"v1"'} if kind == "etag only" else FRESH)

    async def check(edge, start, stop):
        reply = await edge.get("/film", {"Range": f"bytes={start}-{stop - 1}"})
        assert reply.body == (FILM[start:stop] if reply.status == 206 else FILM)
        assert reply.status == 206 or kind == "no length"

    chance = random.Random(5)
    await asyncio.gather(
        *(check(chance.choice(edges), *sorted(chance.sample(range(len(FILM)), 2))) for _ in range(20))
    )
    for edge in edges:
        assert (await edge.get("/film")).body == FILM
        await settled(edge)
    asked = len(origin.requests)
    assert all([(await edge.get("/film")).hit for edge in edges])
    assert len(origin.requests) == asked


async def test_a_file_that_changes_between_slices_is_never_mixed(origin, edge):
    origin.serve_file("/film", FILM)
    await edge.get("/film", {"Range": "bytes=0-9"})
    origin.serve_file("/film", OTHER_FILM, '"v2"')
    begun = await edge.get("/film")
    assert begun.cut
    assert FILM.startswith(begun.body)
    assert (await edge.get("/film")).body == OTHER_FILM


async def test_a_change_found_before_anything_was_sent_gives_the_new_version(origin, edge):
    origin.serve_file("/film", FILM)
    await edge.get("/film", {"Range": "bytes=0-9"})
    origin.serve_file("/film", OTHER_FILM, '"v2"')
    reply = await edge.get("/film", {"Range": f"bytes={5 * SLICE}-"})
    assert (reply["etag"], reply.body) == ('"v2"', OTHER_FILM[5 * SLICE :])


async def test_a_stale_large_object_keeps_its_slices_after_a_304(origin, edge):
    origin.serve_file("/film", FILM, headers={"Cache-Control": "max-age=0"})
    await edge.get("/film")
    reply = await edge.get("/film", {"Range": "bytes=40000-"})
    assert (reply.body, reply.cache_status["fwd-status"], len(origin.requests)) == (FILM[40000:], "304", 2)


async def test_a_range_of_a_private_object_is_asked_for_once_and_then_as_it_came(origin, edge):
    origin.serve_file("/film", FILM, headers={"Cache-Control": "private"})
    for _ in range(2):
        assert (await edge.get("/film", {"Range": "bytes=5-99999"})).body == FILM[5:100000]
    assert ranges_asked(origin) == ["bytes=0-114687", "bytes=5-99999"]
    assert (await edge.get("/film", {"Range": "bytes=9999999-"})).status == 416


@pytest.mark.parametrize("size", [1000, len(FILM)])
async def test_the_fill_goes_on_when_its_first_client_leaves(origin, edge, size):
    go_on = asyncio.Event()

    @origin.on("/a")
    async def _(seen):
        seen.head(200, {**FRESH, "Content-Length": size})
        seen.writer.write(FILM[:500])
        await go_on.wait()
        seen.writer.write(FILM[500:size])

    first, second = await edge.connect(), await edge.connect()
    for client in (first, second):
        client.send("/a")
        await client.head()
    first.close()
    await edge.has_clients(1)
    go_on.set()
    assert (await second.rest()).body == (await edge.get("/a")).body == FILM[:size]
    assert len(origin.requests) == 1


@pytest.mark.parametrize("framing", [{"Content-Length": 10**6}, {"Transfer-Encoding": "chunked"}])
@pytest.mark.parametrize("size", [1000, 5 * SLICE])
async def test_a_cut_body_is_never_stored_and_the_client_sees_the_cut(origin, edge, framing, size):
    @origin.on("/a")
    def _(seen):
        seen.head(200, FRESH | framing)
        seen.writer.write(FILM[:size]) if "Content-Length" in framing else seen.chunk(FILM[:size])
        seen.writer.close()

    reply = await edge.get("/a")
    assert reply.cut
    assert FILM.startswith(reply.body)
    assert edge.node.cache.memory.used == 0
    origin.serve("/a", b"whole")
    assert (await edge.get("/a")).body == b"whole"


@pytest.mark.parametrize(("validator", "changes"), [(True, False), (False, False), (False, True)])
async def test_a_client_that_falls_far_behind_gets_one_version_or_a_cut(
    origin, start_edge, validator, changes
):
    edge, film = await start_edge(cache={"memory": "1MiB"}), random.Random(2).randbytes(24 << 20)
    origin.serve_file("/film", film) if validator else origin.serve("/film", film)
    slow, fast = await edge.connect(), await edge.connect()
    for client in (slow, fast):
        client.send("/film")
    assert (await fast.response()).body == film
    assert edge.node.cache.memory.used <= 1 << 20
    if changes:
        origin.serve("/film", film[::-1])
    reply = await slow.response()
    assert reply.cut is changes
    assert film.startswith(reply.body)
    await settled(edge)


@pytest.mark.parametrize("headers", [FRESH, {}], ids=["shared", "revalidated"])
async def test_a_player_with_cookies_keeps_its_range_and_still_fills_the_cache(origin, start_edge, headers):
    film = bytes(range(250)) * 400
    origin.serve_file("/film", film, headers=headers)
    edge = await start_edge(cache={"slice": "16KiB"})
    assert (await edge.get("/film", {"Range": "bytes=0-", "Cookie": "a=1"})).body == film
    reply = await edge.get("/film", {"Range": "bytes=20001-", "Cookie": "a=2"})
    assert (reply.body, reply.cache_status.get("fwd-status", "304")) == (film[20001:], "304")
    assert origin.requests[0]["range"] == "bytes=0-"


async def test_a_shared_file_is_sliced_once_a_visitors_own_range_has_shown_it(origin, start_edge):
    film = bytes(range(250)) * 400
    origin.serve_file("/film", film)
    edge = await start_edge(cache={"slice": "16KiB"}, site={"read_ahead": False})
    replies = [await edge.get("/film", {"Range": "bytes=20000-20009", "Cookie": f"a={n}"}) for n in range(2)]
    assert [(reply.body, reply.hit) for reply in replies] == [
        (film[20000:20010], False),
        (film[20000:20010], True),
    ]
    assert [seen["range"] for seen in origin.requests] == ["bytes=20000-20009", "bytes=16384-32767"]
