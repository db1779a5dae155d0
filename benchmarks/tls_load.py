"""Load that wrk and h2load cannot make: HTTP/2 with a new cookie in every request, and full TLS handshakes."""

import asyncio
import math
import socket
import ssl
import struct
import time
from collections.abc import Iterator
from functools import cache
from itertools import count

import hpack
import uvloop

from benchmarks.load import BROWSER_HEADERS, CONNECTIONS, Result
from benchmarks.processes import LOAD_CORE, on_core
from benchmarks.servers import SITE, Server
from edge.server.http2 import frames

STREAMS = 10
VISITORS = 10_000
_numbers = count()


def _trusting(protocol: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols([protocol])
    return context


def _literal(*lines: tuple[str, str]) -> bytes:
    """Huffman-coded, and entering no table, so that it can be made beforehand."""
    return hpack.Encoder().encode([hpack.NeverIndexedHeaderTuple(*line) for line in lines])


@cache
def _visitor(n: int) -> bytes:
    cookies = [("cookie", f"_ga=GA1.2.1874513.{n}"), ("cookie", f"session=3f9a1c77e0b24d58a6c1{n}")]
    return _literal(*cookies, ("referer", f"https://{SITE}/articles/{n}"))


@cache
def _path(path: str) -> bytes:
    return _literal((":path", path))


def _blocks(paths: list[str]) -> Iterator[bytes]:
    """One connection's. As in a browser, the fields that repeat are in the table from the second request on."""
    encoder = hpack.Encoder()
    usual = [(":method", "GET"), (":scheme", "https"), (":authority", SITE)]
    usual += [(name.lower(), value) for name, value in BROWSER_HEADERS.items() if name != "Referer"]
    block, later = encoder.encode(usual), encoder.encode(usual)
    for n in _numbers:
        path = paths[n % len(paths)]
        if path.endswith("/"):
            yield b"\x04%c%b" % (len(f"{path}{n}"), f"{path}{n}".encode()) + block + _visitor(n % VISITORS)
        else:
            yield _path(path) + block + _visitor(n % VISITORS)
        block = later


async def _browse(server: Server, paths: list[str], until: float) -> int:
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port, ssl=_trusting("h2"), limit=2**20)
    writer.write(frames.PREFACE + frames.settings({frames.INITIAL_WINDOW: 2**24}))
    writer.write(
        frames.number_frame(frames.WINDOW_UPDATE, 0, 2**30) + frames.frame(frames.SETTINGS, frames.ACK, 0)
    )
    blocks, ids, done, data = _blocks(paths), count(1, 2), 0, b""
    while time.monotonic() < until:
        writer.write(
            b"".join(frames.header_frames(next(ids), next(blocks), frames.END_STREAM) for _ in range(STREAMS))
        )
        goal = done + STREAMS
        while done < goal:
            if not (more := await reader.read(2**20)):
                raise SystemExit(f"{server.name} closed an HTTP/2 connection")
            data, at = data + more, 0
            while (
                len(data) - at >= 9
                and (word := struct.unpack_from(">I", data, at)[0]) >> 8 <= len(data) - at - 9
            ):
                kind = word & 0xFF
                if kind in (frames.RST_STREAM, frames.GOAWAY) or (
                    kind == frames.HEADERS and data[at + 9] != 0x88
                ):
                    raise SystemExit(f"{server.name} answered {data[at : at + 100]!r}")
                done += kind == frames.DATA and data[at + 4] & frames.END_STREAM
                at += 9 + (word >> 8)
            data = data[at:]
    writer.transport.abort()
    return done


def http2_visitors(server: Server, seconds: int, paths: list[str]) -> Result:
    async def everyone() -> int:
        until = time.monotonic() + seconds
        return sum(await asyncio.gather(*(_browse(server, paths, until) for _ in range(CONNECTIONS // 4))))

    before = server.cpu_seconds()
    with on_core(LOAD_CORE):
        requests = uvloop.run(everyone())
    return Result(requests, requests / seconds, math.nan, (server.cpu_seconds() - before) * 1e6 / requests)


def handshakes(server: Server, seconds: int, path: str) -> Result:
    """Each request on a new connection, with no session to resume."""
    context, requests = _trusting("http/1.1"), 0
    before, until = server.cpu_seconds(), time.monotonic() + seconds
    with on_core(LOAD_CORE):
        while time.monotonic() < until:
            with context.wrap_socket(socket.create_connection(("127.0.0.1", server.port))) as sock:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sock.sendall(f"GET {path} HTTP/1.1\r\nHost: {SITE}\r\nConnection: close\r\n\r\n".encode())
                if not b"".join(iter(lambda sock=sock: sock.recv(2**16), b"")).startswith(b"HTTP/1.1 200"):
                    raise SystemExit(f"{server.name} failed under load")
            requests += 1
    return Result(requests, requests / seconds, math.nan, (server.cpu_seconds() - before) * 1e6 / requests)
