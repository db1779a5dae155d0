"""What is stored is what the origin has, whatever it answers."""

import ast
import asyncio
import gzip
import itertools
import random
import re
import ssl
from pathlib import Path

import pytest

from edge.pipeline import fill
from edge.storage.entry import Entry, Item
from edgeward.local.authority import issue
from tests.support import eventually
from tests.support.edges import path_with_order
from tests.support.http import FRESH, Origin

SLICE = 16 * 1024
FILM = random.Random(3).randbytes(6 * SLICE + 99)
TAGGED = FRESH | {"ETag": '"1"'}


def piece_asked(seen):
    first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", seen["range"]).groups()
    piece = FILM[int(first) : int(last or len(FILM)) + 1]
    return piece, {"Content-Range": f"bytes {first}-{int(first) + len(piece) - 1}/{len(FILM)}"}


def chunked(seen, body, headers, status=200):
    seen.head(status, headers | {"Transfer-Encoding": "chunked"})
    seen.chunk(body)
    seen.chunk(b"")


ANSWERS = {
    "200 with Content-Range": lambda seen, piece, span: seen.reply(piece, TAGGED | span),
    "the same, chunked": lambda seen, piece, span: chunked(seen, piece, TAGGED | span),
    "200 with nothing to show for it": lambda seen, piece, span: seen.reply(piece, TAGGED),
    "that too, chunked": lambda seen, piece, span: chunked(seen, piece, TAGGED),
    "206 with everything": lambda seen, piece, span: seen.reply(FILM, TAGGED | span, 206),
    "206, compressed": lambda seen, piece, span: seen.reply(
        gzip.compress(piece), TAGGED | span | {"Content-Encoding": "gzip"}, 206
    ),
    "200, compressed": lambda seen, piece, span: seen.reply(
        gzip.compress(FILM), TAGGED | {"Content-Encoding": "gzip"}
    ),
    "416": lambda seen, piece, span: seen.reply(b"no", TAGGED, 416),
    "400": lambda seen, piece, span: seen.reply(b"no", TAGGED, 400),
}


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("start", [0, 2 * SLICE + 5, 6 * SLICE + 5])
async def test_no_answer_to_a_range_becomes_the_wrong_object(origin, start_edges, answer, start):
    edges = await start_edges(["e1", "e2"], cache={"slice": SLICE})

    @origin.on("/film")
    def _(seen):
        ANSWERS[answer](seen, *piece_asked(seen)) if seen["range"] else seen.reply(FILM, TAGGED)

    for edge in edges:
        await edge.get("/film", {"Range": f"bytes={start}-{start + 9}", "Accept-Encoding": "gzip"})
    for edge in edges:
        reply = await edge.get("/film")
        assert (reply.status, reply["content-encoding"], reply.body == FILM) == (200, None, True)


async def test_pieces_sent_as_200_still_serve_seeks(origin, start_edge):
    edge = await start_edge(cache={"slice": SLICE})
    origin.on("/film")(lambda seen: ANSWERS["200 with Content-Range"](seen, *piece_asked(seen)))
    for start in (3 * SLICE + 1, SLICE + 1):
        reply = await edge.get("/film", {"Range": f"bytes={start}-{start + 9}"})
        assert (reply.status, reply.body) == (206, FILM[start : start + 10])
    assert len(origin.requests) == 2


async def test_the_answer_to_a_clients_own_range_is_not_stored(origin, edge):
    origin.serve("/a", headers={"Cache-Control": "no-store"})
    await edge.get("/a")
    origin.on("/a")(lambda seen: seen.reply(b"piece" if seen["range"] else b"whole", FRESH))
    await edge.get("/a", {"Range": "bytes=0-4"})
    assert (await edge.get("/a")).body == b"whole"


async def test_the_missing_slices_of_a_public_object_are_fetched_without_credentials(origin, start_edge):
    edge = await start_edge(cache={"slice": SLICE})
    origin.serve_file("/film", FILM)
    await edge.get("/film", {"Range": "bytes=0-9"})
    assert (await edge.get("/film", {"Cookie": "alice"})).body == FILM
    assert {seen["cookie"] for seen in origin.requests} == {None}


NODES = {
    "two in turn": lambda: itertools.cycle("ab"),
    "three at random": lambda: iter(random.Random(1).choices("abc", k=999)),
    "never the same": itertools.count,
}


@pytest.mark.parametrize("nodes", NODES)
@pytest.mark.parametrize("edges", [["e1"], ["e1", "e2"]], ids=["alone", "behind a peer"])
async def test_nodes_that_disagree_on_etags_cost_at_most_one_cut(origin, start_edges, nodes, edges):
    edge, *_ = await start_edges(edges, cache={"slice": SLICE}, site={"serials": 1000})
    path, tags = path_with_order(edge, edges[-1]), NODES[nodes]()
    origin.on(path)(lambda seen: seen.reply_as_file(FILM, FRESH | {"ETag": f'"{next(tags)}"'}))
    replies = [await edge.get(path, {"Range": "bytes=0-"}) for _ in range(4)]
    assert FILM.startswith(replies[0].body)
    assert [reply.body == FILM for reply in replies] == [
        nodes != "never the same" or not replies[0].cut,
        True,
        True,
        True,
    ]


async def test_a_file_that_really_changed_is_still_fetched_by_slices(origin, start_edge):
    edge = await start_edge(cache={"slice": SLICE})
    origin.serve_file("/film", FILM)
    await edge.get("/film", {"Range": "bytes=0-9"})
    origin.serve_file("/film", FILM[::-1], '"v2"')
    assert (await edge.get("/film", {"Range": "bytes=40000-40009"})).body == FILM[::-1][40000:40010]
    assert all(seen["range"] for seen in origin.requests)


@pytest.mark.parametrize("origin_gives_up", [False, True])
async def test_a_client_that_pauses_needs_no_strong_validator(
    origin, start_edge, monkeypatch, origin_gives_up
):
    monkeypatch.setattr(fill, "UNREAD_SECONDS", 0.02)
    edge, film = await start_edge(site={"read_timeout": "0.2s"}), random.Random(2).randbytes(24 << 20)
    origin.serve_file("/film", film, 'W/"1"')
    client = await edge.connect()
    client.send("/film")
    await client.head()
    await asyncio.sleep(0.5)  # The pause is the input.
    for writer in list(origin.connections) if origin_gives_up else ():
        writer.transport.abort()
    assert (await client.rest()).body == film
    assert len(origin.requests) == 1 + origin_gives_up


@pytest.mark.parametrize("notifies", [True, False])
async def test_a_tls_body_that_ends_with_its_connection_is_whole_only_after_close_notify(
    start_edge, tmp_path, notifies
):
    issued, context = issue(["localhost"], tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(issued.certificate)
    origin = await Origin().start(ssl=context)
    edge = await start_edge(
        origin=f"https://localhost:{origin.port}", site={"ca_file": str(issued.authority)}
    )

    @origin.on("/")
    async def _(seen):
        seen.head(200, FRESH | {"Connection": "close"})
        seen.writer.write(b"some")
        await eventually(lambda: client.reply)
        seen.writer.close() if notifies else seen.writer.transport.abort()

    client = await edge.connect()
    client.reply = None
    client.send()
    assert (await client.response()).cut is not notifies
    assert (await edge.get()).hit is notifies
    await origin.stop()


@pytest.mark.parametrize(
    ("stored", "sent", "kept"),
    [
        ("text/css", "text/html", "text/css"),
        (None, "text/html", None),
        ("text/html; charset=shift_jis", "text/html; charset=utf-8", "text/html; charset=shift_jis"),
        ("text/plain", "text/plain; charset=utf-8", "text/plain; charset=utf-8"),
    ],
)
async def test_a_304_does_not_change_the_media_type(origin, edge, stored, sent, kept):
    origin.serve("/", headers={"ETag": '"1"'} | ({"Content-Type": stored} if stored else {}))
    await edge.get()
    origin.serve("/", headers=FRESH | {"Content-Type": sent}, status=304)
    assert [(await edge.get())["content-type"] for _ in range(2)] == [kept, kept]


def test_only_an_entrys_own_methods_assign_its_slots():
    root, found = Path(__file__).parents[2] / "edge", []
    for path in set(root.rglob("*.py")) - {root / "storage/entry.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and hasattr(Entry, node.attr)
                and not hasattr(Item, node.attr)
            ):
                owner = ast.unparse(node.value)
                if re.search(r"entry|stale|held|other|each|item", owner):
                    found.append(f"{path.name}: {ast.unparse(node)}")
    assert found == []
