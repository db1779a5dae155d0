"""The disk tier, through a real edge."""

import asyncio
import gzip
import random
import shutil
import threading

import pytest

from backbone.errors import EdgewardError
from backbone.purging.purges import Purge, Scope
from edge.storage.disk.keeper import Keeper
from tests.support import eventually
from tests.support.http import FRESH

KiB, MiB = 2**10, 2**20
KEY = b"/example.com/a"


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def body_files(folder):
    return sorted(folder.glob("*/store-*/??/*"))


def space_used(folder):
    return sum(path.lstat().st_blocks * 512 for path in folder.rglob("*"))


async def written(edge):
    await eventually(lambda: not edge.node.cache.disk.queue)


def empty_memory(edge):
    memory = edge.node.cache.memory
    memory.make_room(memory.capacity + 1)


@pytest.fixture
def start(start_edge, tmp_path):
    def start(limits=None, **cache):
        cache = {"memory": "1MiB", "disk": "16MiB", "slice": "64KiB", "folder": str(tmp_path), **cache}
        return start_edge(cache=cache, limits=limits or {})

    return start


@pytest.fixture
def gate(monkeypatch):
    """Holds back the result of each read, or the start of each write, as a slow disk does."""

    class Gate:
        def __init__(self):
            self.opened, self.calls = threading.Event(), 0

        def hold(self, method):
            real = getattr(Keeper, method)

            def slow(*arguments):
                result = real(*arguments) if method == "read" else None
                self.calls += 1
                self.opened.wait(10)
                return result if method == "read" else real(*arguments)

            monkeypatch.setattr(Keeper, method, slow)

    return Gate()


@pytest.mark.parametrize("size", [0, 100, 40 * KiB, 3 * MiB + 5])
async def test_a_response_survives_a_restart(start, origin, size):
    origin.serve_file("/a", noise(size), headers={**FRESH, "X-Note": "caf\xe9", "Age": "50"})
    edge = await start()
    await edge.get("/a")
    await edge.restart()
    reply = await edge.get("/a")
    assert (reply.hit, reply["x-note"], len(origin.requests)) == (True, "caf\xe9", 1)
    assert reply.body == noise(size)
    assert int(reply["age"]) >= 50


async def test_a_large_body_without_length_or_validator_survives_a_restart(start, origin):
    @origin.on("/a")
    def chunked(seen):
        seen.head(200, {**FRESH, "Transfer-Encoding": "chunked"})
        seen.chunk(noise(2 * MiB))
        seen.chunk(b"")

    edge = await start()
    await edge.get("/a")
    await edge.restart()
    assert (await edge.get("/a")).body == noise(2 * MiB)
    assert len(origin.requests) == 1


async def test_slices_of_a_body_that_never_ends_are_removed(start, origin, tmp_path):
    @origin.on("/a")
    async def broken(seen):
        seen.head(200, {**FRESH, "Content-Length": MiB})
        seen.writer.write(noise(300 * KiB))
        await eventually(lambda: body_files(tmp_path))
        seen.writer.close()

    edge = await start()
    assert (await edge.get("/a")).cut
    await edge.stop()
    assert body_files(tmp_path) == []


async def test_a_304_rewrites_the_head_alone(start, origin, tmp_path):
    origin.serve_file("/a", noise(40 * KiB), headers={"Cache-Control": "max-age=0"})
    edge = await start()
    await edge.get("/a")
    await edge.restart()
    before = [(path, path.stat().st_mtime_ns) for path in body_files(tmp_path)]
    origin.serve_file("/a", b"", headers=FRESH)
    await edge.get("/a")
    await edge.restart()
    reply = await edge.get("/a")
    assert reply.hit and reply.body == noise(40 * KiB)
    assert before == [(path, path.stat().st_mtime_ns) for path in body_files(tmp_path)] != []


async def test_a_compressed_copy_is_not_made_again(start, origin, monkeypatch):
    origin.serve("/a", b"text " * 999, {**FRESH, "Content-Type": "text/plain"})
    edge = await start()
    await edge.get("/a", {"Accept-Encoding": "gzip"})
    await edge.restart()
    monkeypatch.delattr(gzip, "compress")
    assert gzip.decompress((await edge.get("/a", {"Accept-Encoding": "gzip"})).body) == b"text " * 999


async def test_variants_are_told_apart_and_limited(start, origin):
    origin.on("/a")(lambda seen: seen.reply(seen["x"].encode(), {**FRESH, "Vary": "X"}))
    edge = await start({"variants": 2})
    for value in "123":
        await edge.get("/a", {"X": value})
    await edge.restart()
    replies = await asyncio.gather(*(edge.get("/a", {"X": value}) for value in "32"))
    assert [(reply.hit, reply.body) for reply in replies] == [(True, b"3"), (True, b"2")]
    assert not (await edge.get("/a", {"X": "1"})).hit


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("size", [40 * KiB, 256 * KiB])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: flip(path, 999),
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda p: p.unlink(),
    ],
    ids=["flipped", "truncated", "missing"],
)
async def test_a_damaged_file_is_fetched_again_and_mended(start, origin, tmp_path, size, damage):
    origin.serve_file("/a", noise(size))
    edge = await start()
    await edge.get("/a")
    await edge.stop()
    damage(body_files(tmp_path)[-1])
    for _ in range(2):
        await edge.restart()
        assert (await edge.get("/a")).body == noise(size)
        assert len(origin.requests) == 2


@pytest.mark.parametrize("where", [b"the body", b"max-age=600", b"SQLite format", b"CREATE TABLE records"])
async def test_damage_in_the_index_is_a_miss(start, origin, tmp_path, where):
    origin.serve("/a", b"the body")
    edge = await start()
    await edge.get("/a")
    await edge.stop()
    (index,) = tmp_path.glob("*/*/index.db")
    flip(index, index.read_bytes().index(where))
    for hit in (False, True):
        await edge.restart()
        reply = await edge.get("/a")
        assert (reply.hit, reply.body, reply["cache-control"]) == (hit, b"the body", "max-age=600")


async def test_only_the_caches_own_leftovers_are_deleted(start, origin, tmp_path):
    origin.serve("/a", noise(40 * KiB))
    edge = await start()
    await edge.get("/a")
    await edge.stop()
    (body,) = body_files(tmp_path)
    orphan, notes = body.with_name("0000000000000041"), body.with_name("notes.txt")
    orphan.touch()
    notes.touch()
    await edge.start()
    await eventually(lambda: not orphan.exists())
    assert body.exists()
    await edge.stop()
    (body.parent.parent / "index.db").write_bytes(noise(5000))
    await edge.start()
    await eventually(lambda: not list(tmp_path.rglob(body.name)))
    assert len(list(tmp_path.rglob("notes.txt"))) == 1


async def test_a_store_deleted_under_a_running_edge_is_made_again(start, origin, tmp_path):
    origin.serve("/a")
    edge = await start()
    shutil.rmtree(*tmp_path.glob("*/store-*"))
    await edge.get("/a")
    await edge.restart()
    assert (await edge.get("/a")).hit


async def test_a_newer_format_is_refused_and_kept(start, tmp_path):
    newer = tmp_path / "e1" / "store-v2-0123456789abcdef"
    newer.mkdir(parents=True)
    with pytest.raises(EdgewardError, match="has format 2"):
        await start()
    assert newer.exists()


async def test_unusable_settings_are_refused(start, tmp_path):
    await start()
    with pytest.raises(EdgewardError, match="in use by another edge, e1 at"):
        await start()
    with pytest.raises(EdgewardError, match="4MiB or more"):
        await start(disk="1MiB")
    (tmp_path / "file").touch()
    with pytest.raises(EdgewardError, match="cannot keep a disk cache"):
        await start(folder=str(tmp_path / "file"))


@pytest.mark.parametrize("policy", ["lru", "gdsf"])
async def test_the_disk_keeps_its_limit_and_what_is_hot_in_memory(start, origin, tmp_path, policy):
    origin.on("*")(lambda seen: seen.reply(noise(12 * KiB if seen.target[-1] == "0" else 60 * KiB), FRESH))
    edge = await start(disk="4MiB", policy=policy)
    for number in range(120):
        await edge.get("/hot")
        await edge.get(f"/{number + 1}")
        await edge.node.cache.writes_caught_up()
    await written(edge)
    assert 2 * MiB < space_used(tmp_path) <= 4 * MiB
    await edge.restart()
    assert [(await edge.get(path)).hit for path in ("/hot", "/120", "/1")] == [True, True, False]


async def test_an_invalidation_outlasts_a_restart(start, origin):
    origin.serve("/a")
    edge = await start()
    await edge.get("/a")
    await edge.restart()
    await edge.get("/a", method="POST", body=b"")
    await edge.restart()
    assert not (await edge.get("/a")).hit


async def test_reads_see_queued_writes_and_queued_drops(start, origin, gate):
    origin.serve("*")
    edge = await start()
    await edge.get("/old")
    await written(edge)
    gate.hold("write")
    await edge.get("/new")
    await edge.get("/old", method="POST", body=b"")
    empty_memory(edge)
    assert edge.node.cache.memory.used > 0
    assert [(await edge.get(path)).hit for path in ("/new", "/old")] == [True, False]
    gate.opened.set()
    await written(edge)
    empty_memory(edge)
    assert edge.node.cache.memory.used == 0


async def test_a_stuck_disk_does_not_hold_up_clients(start, origin, gate, monkeypatch):
    monkeypatch.setattr("edge.storage.disk.tier.PATIENCE_SECONDS", 0.05)
    origin.serve_file("/a", noise(3 * MiB))
    edge = await start()
    gate.hold("write")
    assert (await edge.get("/a")).body == noise(3 * MiB)
    assert edge.node.cache.disk.queue.size < MiB
    gate.opened.set()


@pytest.mark.parametrize("event", [None, "invalidation", "purge"])
async def test_requests_share_a_read_unless_it_is_overtaken(start, origin, gate, event):
    origin.serve("/a", b"old")
    edge = await start()
    await edge.get("/a")
    await edge.restart()
    origin.serve("/a", b"new")
    gate.hold("read")
    replies = asyncio.gather(*(edge.get("/a") for _ in range(5)))
    await edge.has_clients(5)
    await eventually(lambda: gate.calls)
    cache = edge.node.cache
    if event == "invalidation":
        cache.drop_key(KEY)
    elif event == "purge":
        cache.purge(Purge(Scope.PREFIX, b"/example.com/"), cache.marks.position + 1)
    await written(edge)
    gate.opened.set()
    assert {reply.body for reply in await replies} == {b"new" if event else b"old"}
    assert gate.calls == 1


async def test_the_disk_is_revalidated_until_purges_are_caught_up(start, origin):
    origin.serve_file("/a", b"body")
    edge = await start()
    await edge.get("/a")
    await edge.restart()
    edge.node.cache.caught_up = False
    assert (await edge.get("/a")).body == b"body"
    assert origin.requests[-1]["if-none-match"] == '"v1"'


async def test_a_replayed_purge_spares_what_was_stored_after_it(start, origin):
    origin.serve("/a")
    edge = await start()
    position = edge.node.cache.marks.position + 1
    edge.node.cache.purge(Purge(Scope.URL, KEY), position)
    await edge.get("/a")
    await edge.restart()
    edge.node.cache.purge(Purge(Scope.URL, KEY), position)
    assert (await edge.get("/a")).hit
