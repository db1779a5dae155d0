"""The disk tier in processes of their own: killed, starved of space, and sharing a folder."""

import asyncio
import contextlib
import multiprocessing
import random
import sys
from pathlib import Path

import pytest

from backbone.config import dump_config
from edge.storage.disk.folder import Folder
from edge.storage.disk.keeper import Keeper
from edge.storage.disk.records import Name, Put
from edge.storage.disk.writing import Limits
from tests.support import accepts, eventually, need_program, unavailable
from tests.support.edges import network_config
from tests.support.http import FRESH, fetch

MiB = 2**20


def body_of(target):
    generator = random.Random(target)
    return generator.randbytes(generator.choice([3000, 50_000, 200_000]))


@pytest.fixture
def edge_process(origin, tmp_path):
    origin.on("*")(lambda seen: seen.reply_as_file(body_of(seen.target), {**FRESH, "ETag": '"1"'}))
    (tmp_path / "cache").mkdir()
    cache = {"memory": "1MiB", "disk": "8MiB", "slice": "64KiB", "folder": str(tmp_path / "cache")}
    config = network_config(origin, cache=cache)
    (tmp_path / "edgeward.toml").write_text(dump_config(config))
    port = config.edges["e1"].bind_address.port

    @contextlib.asynccontextmanager
    async def run(*wrapper):
        command = [*wrapper, sys.executable, "-m", "edgeward", "edge", "--config", tmp_path / "edgeward.toml"]
        with (tmp_path / "log").open("ab") as log:
            process = await asyncio.create_subprocess_exec(*command, stdout=log, stderr=log)
        try:
            await eventually(lambda: accepts(port))
            await fetch(port, host="unknown.test")  # The port is open before the disk is.
            yield port, process.pid
        finally:
            process.kill()
            await process.wait()

    return run


async def test_kill_9_in_the_middle_of_writing(edge_process, origin):
    async def load(port, first):
        with contextlib.suppress(Exception):
            for number in range(first, 999, 3):
                await fetch(port, f"/{number}")

    async with edge_process() as (port, _):
        loading = asyncio.gather(*(load(port, first) for first in range(3)))
        await eventually(lambda: len(origin.requests) > 45)
    await loading
    targets = [seen.target for seen in origin.requests]
    async with edge_process() as (port, _):
        replies = [await fetch(port, target) for target in targets]
    assert all(reply.body == body_of(target) for target, reply in zip(targets, replies, strict=True))
    assert any(reply.hit for reply in replies)


async def test_a_full_disk_serves_without_storing_and_says_so_once(edge_process, tmp_path):
    need_program("unshare", "mount")
    mount = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=3m none "$0" && exec "$@"']
    if await (await asyncio.create_subprocess_exec(*mount, tmp_path, "true")).wait():
        unavailable("this test needs user namespaces")
    async with edge_process(*mount, tmp_path / "cache") as (port, pid):
        inside = Path(f"/proc/{pid}/root{tmp_path}/cache")
        with pytest.raises(OSError, match="No space"):
            (inside / "filler").write_bytes(bytes(3 * MiB))
        for number in range(20):
            assert (await fetch(port, f"/{number}")).body == body_of(f"/{number}")
        assert (await fetch(port, "/0", method="POST", body=b"")).status == 200
        assert not list(inside.glob("*/store-*/??/*"))
        assert (tmp_path / "log").read_text().count("served, not stored") == 1

        (inside / "filler").unlink()
        async with asyncio.timeout(10):
            while not list(inside.glob("*/store-*/??/*")):
                await fetch(port, f"/{(number := number + 1)}")
    assert "Traceback" not in (tmp_path / "log").read_text()


def write_and_read_back(folder, worker, together):
    keeper = Keeper(Folder(folder), Limits(4 * MiB, "lru", 4))
    keeper.folder.claim("one edge")
    together.wait()
    keeper.open()
    found = 0
    for number in range(60):
        name, body = Name(b"/%d" % worker, 1, number), body_of(f"{worker} {number}")
        keeper.write([Put(name, body)])
        keeper.do_chore()
        data = keeper.read(lambda reader, name=name: reader.part(name))
        assert data in (body, None) and not keeper.failing
        found += data is not None
    keeper.close()
    assert found > 30


def test_processes_of_one_edge_share_a_folder_and_its_limit(tmp_path):
    context = multiprocessing.get_context("fork")
    together = context.Barrier(3)
    workers = [context.Process(target=write_and_read_back, args=(tmp_path, n, together)) for n in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0, 0, 0]
    assert 2 * MiB < sum(path.lstat().st_blocks * 512 for path in tmp_path.rglob("*")) <= 4 * MiB
