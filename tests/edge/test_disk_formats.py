"""What an earlier release stored is still served."""

import json
import time
from email.utils import formatdate

import pytest

from edge.purging.journal import Journal
from edge.storage.disk.folder import Folder
from edge.storage.disk.keeper import Keeper
from edge.storage.disk.records import HEAD, Head, Name, Put, checksum, number_of
from edge.storage.disk.writing import Limits


def store_version_1(folder, fields):
    """`/a`, with metadata that does not say what it was made for."""
    now, name, variant = time.time(), Name(b"/example.com/a", 7, HEAD), [False, [], "", [], False]
    facts = ["/example.com/a", 200, "OK", variant, now, now, 3, 2**20, True, 0, 0]
    block = f"Date: {formatdate(now, usegmt=True)}\r\n{fields}\r\n"
    text = json.dumps(facts).encode() + b"\n" + block.encode()
    head = Head(checksum(name, text) + text, number_of(b'[false,[],"",[],false]'), now)
    keeper = Keeper(Folder(folder), Limits(8 << 20, "lru", 32))
    keeper.folder.claim("test")
    keeper.write([Put(name, b"old", head)])
    keeper.close()
    Journal(folder).append([], sync=True)


@pytest.mark.parametrize(
    ("fields", "forward"),
    [("Cache-Control: public, max-age=600", None), ("Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT", "stale")],
    ids=["a stated lifetime holds", "a guessed one is checked first"],
)
async def test_metadata_of_version_1(origin, start_edge, tmp_path, fields, forward):
    store_version_1(tmp_path / "e1", fields)
    origin.serve("/a", headers=dict([fields.split(": ")]), status=304)
    reply = await (await start_edge(cache={"disk": "8MiB", "folder": str(tmp_path)})).get("/a")
    assert (reply.body, reply.cache_status.get("fwd")) == (b"old", forward)
