"""Time from starting an edge to its first hit on a well-filled disk: python -m benchmarks.disk_start"""

import argparse
import http.client
import os
import random
import time
from email.utils import formatdate
from pathlib import Path

from backbone.urls.rules import cache_key
from benchmarks import servers
from benchmarks.processes import resident_bytes
from edge.caching.freshness import freshness_of
from edge.caching.variants import Variant
from edge.http.directives import response_directives
from edge.http.headers import Headers, serialize
from edge.purging.journal import Journal
from edge.storage.disk.folder import Folder
from edge.storage.disk.keeper import Keeper
from edge.storage.disk.records import HEAD, Name, Put, head_of
from edge.storage.disk.writing import INLINE_BYTES, Limits
from edge.storage.entry import Entry

DISK = 16 * 2**30
SAMPLES = 1000


def body_of(number: int) -> bytes:
    """One in fifty is large enough for a file of its own."""
    return (b"%016d" % number) * (64 if number % 50 else INLINE_BYTES // 8)


def new_entry(number: int) -> Entry:
    now, body = time.time(), body_of(number)
    lines = [(b"Date", formatdate(now, usegmt=True).encode()), (b"Cache-Control", b"max-age=86400")]
    freshness = freshness_of(now, 86400, response_directives(Headers(lines)))
    key, variant = (
        cache_key(servers.SITE.encode(), b"/stored/%d" % number),
        Variant(False, (), b"", (), False),
    )
    entry = Entry(key, 200, b"OK", variant, freshness, None, len(body), random.getrandbits(63), 2**20, 0, now)
    entry.describe(serialize(lines))
    entry.complete(len(body), body)
    return entry


def fill(folder: Path, count: int) -> None:
    limits = Limits(DISK, "lru", 1)
    keeper = Keeper(Folder(folder), limits)
    keeper.folder.claim("benchmark")
    for first in range(0, count, limits.batch):
        entries = map(new_entry, range(first, min(count, first + limits.batch)))
        keeper.write([Put(Name(each.key, each.version, HEAD), each.body, head_of(each)) for each in entries])
    keeper.close()
    Journal(folder).append([], sync=True)  # Without one, the edge would rightly revalidate everything.


def forget_pages(folder: Path) -> None:
    """Makes the edge read from the device, as after a reboot."""
    os.sync()
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def expect_hit(connection: http.client.HTTPConnection, number: int) -> None:
    connection.request("GET", f"/stored/{number}", headers={"Host": servers.SITE})
    reply = connection.getresponse()
    if reply.read() != body_of(number) or "hit" not in reply.headers["Cache-Status"]:
        raise SystemExit(f"object {number} was not a hit: {reply.status}\n{reply.headers}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=1_000_000)
    count = parser.parse_args().objects
    with servers.workspace() as folder, servers.origin(folder, {}) as origin:
        cache = {"disk": DISK, "folder": str(folder / "cache")}
        with servers.edge(folder, origin, cache=cache):
            pass  # It starts the purge journal, without which nothing on disk is trusted.
        fill(folder / "cache" / "edge", count)
        for start in ("first start", "after kill -9"):
            forget_pages(folder / "cache")
            began = time.monotonic()
            with servers.edge(folder, origin, cache=cache) as edge:
                connection = http.client.HTTPConnection("127.0.0.1", edge.port)
                expect_hit(connection, random.randrange(count))
                seconds = time.monotonic() - began
                for _ in range(SAMPLES):
                    expect_hit(connection, random.randrange(count))
                print(
                    f"{count:,} objects, {start}: first hit after {seconds:.2f} s (target 5 s); "
                    f"{resident_bytes(edge.pid) / 2**20:.0f} MiB resident after {SAMPLES} more"
                )


if __name__ == "__main__":
    main()
