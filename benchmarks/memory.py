"""Peak memory of an edge while ten times its cache passes through: python -m benchmarks.memory"""

import argparse
import asyncio
import re
import socket
import tracemalloc
from collections.abc import Callable, Coroutine, Iterable
from pathlib import Path

import uvloop

from backbone.config import parse_config
from benchmarks import servers
from benchmarks.processes import free_port
from edge.node import Node
from edge.storage.entry import ENTRY_OVERHEAD

MiB = 2**20
ALLOWANCE = 150 * MiB
TINY = 4096
SLOW_READERS = 200
PASSES = 10


async def download(port: int, paths: Iterable[str], pause: float = 0) -> None:
    """On one connection. With `pause`, it reads at most 16 KiB at a time and waits so long in between."""
    loop, buffer = asyncio.get_running_loop(), bytearray(2**14 if pause else 2**18)
    with socket.socket() as sock:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, len(buffer))
        await loop.sock_connect(sock, ("127.0.0.1", port))
        for path in paths:
            await loop.sock_sendall(sock, f"GET {path} HTTP/1.1\r\nHost: {servers.SITE}\r\n\r\n".encode())
            start = b""
            while b"\r\n\r\n" not in start and (data := await loop.sock_recv(sock, 8192)):
                start += data
            head, _, body = start.partition(b"\r\n\r\n")
            length = re.search(rb"(?i)content-length: (\d+)", head)
            if length is None or not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"{path} was answered {head!r}")
            left = int(length[1]) - len(body)
            while left:
                if not (count := await loop.sock_recv_into(sock, buffer)):
                    raise RuntimeError(f"{path} was cut short")
                left -= count
                await asyncio.sleep(pause)


async def crowd(port: int, name: str, count: int, connections: int) -> None:
    paths = (f"/{name}/{number}" for number in range(count))
    await asyncio.gather(*(download(port, paths) for _ in range(connections)))


async def tiny_objects(port: int, memory: int) -> None:
    await crowd(port, "tiny", PASSES * memory // TINY, 32)


async def huge_objects(port: int, memory: int) -> None:
    for _ in range(2):  # The second time, from the disk if there is one.
        await crowd(port, "huge", 2, 2)


async def slow_readers(port: int, memory: int) -> None:
    """Each holds on to an object of its own, while fast clients turn the cache over."""
    slow = [asyncio.create_task(download(port, [f"/huge/{n}"], pause=0.1)) for n in range(SLOW_READERS)]
    await asyncio.sleep(2)
    await crowd(port, "medium", PASSES * memory // MiB, 4)
    for reader in slow:
        if not reader.cancel():
            reader.result()


SCENARIOS: dict[str, Callable[[int, int], Coroutine[None, None, None]]] = {
    "tiny": tiny_objects,
    "huge": huge_objects,
    "slow": slow_readers,
}


def peak_bytes(pid: int) -> int:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024


async def calibrate(origin: servers.Server, policy: str, count: int = 3000) -> None:
    """Compares what an entry is charged with what Python allocates for it."""
    port = free_port()
    document = {
        "sites": {servers.SITE: {"origin": f"http://127.0.0.1:{origin.port}"}},
        "edges": {"edge": {"address": f"127.0.0.1:{port}"}},
        "cache": {"policy": policy},
    }
    async with Node(parse_config(document), "edge").running() as node:
        await crowd(port, "tiny/warm", 100, 1)
        before = node.cache.memory.used
        tracemalloc.start()
        for state in ("stored", "hit"):
            await crowd(port, "tiny", count, 1)
            real, charged = tracemalloc.get_traced_memory()[0], node.cache.memory.used - before
            print(f"{policy}, {state}: {real // count} bytes an entry, charged {charged // count}")
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=int, default=256, help="in MiB; huge objects are eight times this")
    parser.add_argument("--scenario", choices=SCENARIOS, action="append")
    parser.add_argument("--tier", choices=("memory", "disk"), action="append")
    parser.add_argument("--calibrate", action="store_true", help=f"check ENTRY_OVERHEAD ({ENTRY_OVERHEAD})")
    options = parser.parse_args()
    memory = options.memory * MiB
    sizes = {"tiny": TINY, "medium": MiB, "huge": 8 * memory}
    with servers.workspace() as folder, servers.origin(folder, sizes) as origin:
        if options.calibrate:
            for policy in ("lru", "gdsf"):
                uvloop.run(calibrate(origin, policy))
            return
        print(f"| objects | tier | peak MiB (limit {(memory + ALLOWANCE) // MiB}) |\n| --- | --- | --- |")
        for name in options.scenario or SCENARIOS:
            for tier in options.tier or ("memory", "disk"):
                with servers.workspace() as home:
                    disk = 20 * memory if tier == "disk" else 0
                    cache = {"memory": memory, "disk": disk, "folder": str(home)}
                    with servers.edge(home, origin, cache=cache) as edge:
                        uvloop.run(SCENARIOS[name](edge.port, memory))
                        print(f"| {name} | {tier} | {peak_bytes(edge.pid) / MiB:.0f} |", flush=True)


if __name__ == "__main__":
    main()
