"""Large bodies go from the disk's file to the socket, but only after their checksum."""

import asyncio
import os
import random

import psutil
import pytest

from edge.http.files import FileBody
from edge.server import sockets
from tests.support import eventually
from tests.support.http import FRESH

BODY = random.Random(4).randbytes(700_000)


@pytest.fixture
async def on_disk(origin, start_edge, tmp_path, monkeypatch):
    """Gives an edge that has `/a` on disk only. `edge.sent` lists how much each sendfile took."""

    async def start(headers=FRESH):
        edge = await start_edge(cache={"disk": "64MiB", "folder": str(tmp_path)})
        origin.serve_file("/a", BODY, headers=headers)
        await edge.get("/a")
        await edge.restart()
        edge.sent, send_to = [], FileBody.send_to
        monkeypatch.setattr(sockets, "send_room", lambda transport: 2**20)
        monkeypatch.setattr(
            FileBody, "send_to", lambda *args: edge.sent.append(send_to(*args)) or edge.sent[-1]
        )
        return edge

    return start


async def test_the_first_read_is_sent_from_the_file_and_the_second_stays_in_memory(on_disk):
    edge = await on_disk()
    replies = [await edge.get("/a") for _ in range(3)]
    assert [(reply.hit, reply.body == BODY) for reply in replies] == [(True, True)] * 3
    assert (len(edge.sent), len(edge.node.cache.memory.variants)) == (1, 1)
    await eventually(
        lambda: (
            not [file for file in psutil.Process().open_files() if os.path.getsize(file.path) == len(BODY)]
        )
    )


async def test_what_the_socket_does_not_take_at_once_follows(on_disk, monkeypatch):
    edge = await on_disk()
    monkeypatch.setattr(
        os, "sendfile", lambda socket, file, start, size, real=os.sendfile: real(socket, file, start, 999)
    )
    assert ((await edge.get("/a")).body == BODY, edge.sent) == (True, [999])


@pytest.mark.parametrize(
    "damaged", [BODY[:-1] + b"?", BODY[:-1], BODY + b"?"], ids=["changed", "short", "long"]
)
async def test_a_damaged_file_is_a_miss(on_disk, tmp_path, damaged):
    edge = await on_disk()
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file() and path.stat().st_size == len(BODY))
    file.write_bytes(damaged)
    reply = await edge.get("/a")
    assert (reply.hit, reply.body == BODY, edge.sent) == (False, True, [])


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        ({"Cache-Control": "no-cache"}, {}),
        (FRESH, {"Range": "bytes=0-"}),
        (FRESH | {"Content-Type": "text/plain"}, {"Accept-Encoding": "gzip"}),
    ],
    ids=["to be revalidated", "a range", "to be compressed"],
)
async def test_a_body_that_the_edge_needs_is_read_as_usual(on_disk, origin, stored, asked):
    edge = await on_disk(stored)
    assert ((await edge.get("/a", asked)).body == BODY, edge.sent) == (True, [])
    await edge.restart()
    assert (await edge.get("/a")).body == BODY
    assert all(seen["if-none-match"] for seen in origin.requests[1:])


async def test_those_who_ask_at_the_same_time_all_get_it(on_disk):
    edge = await on_disk()
    replies = await asyncio.gather(
        *(edge.get("/a", {"Range": "bytes=0-"} if n % 2 else {}) for n in range(8))
    )
    assert {(reply.hit, reply.body == BODY) for reply in replies} == {(True, True)}
