"""What `edgeward load` can send from one core, and whether its percentiles are true."""

import argparse
import asyncio
import json
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

import uvloop

from benchmarks import servers
from benchmarks.load import wrk
from benchmarks.processes import LOAD_CORE, SERVER_CORE, free_port, pinned, serving

# The known server waits evenly between these, in milliseconds.
SHORTEST, LONGEST = 20, 120


async def serve_with_known_delay(port: int) -> None:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while await reader.read(4096):
            await asyncio.sleep(random.uniform(SHORTEST, LONGEST) / 1000)
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")

    await (await asyncio.start_server(answer, "127.0.0.1", port, backlog=4096)).serve_forever()


def load(url: str, *flags: object) -> Any:
    command = pinned(LOAD_CORE, [sys.executable, "-m", "edgeward", "load", url, "--json", *flags])
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def throughput(folder: Path, seconds: int) -> None:
    with servers.origin(folder) as origin, servers.nginx(folder, origin) as nginx:
        url = f"http://127.0.0.1:{nginx.port}/1k/a"
        closed, peer = (
            load(url, "--concurrency", 64, "--duration", seconds),
            wrk(nginx, "/1k/a", seconds).rate,
        )
        print(
            f"closed loop: {closed['rate']:,.0f} requests/s, {closed['rate'] / peer:.2f} of wrk's {peer:,.0f}"
        )
        steady = load(url, "--rate", 10_000, "--duration", seconds)
        print(
            f"open loop at 10,000/s: {steady['rate']:,.0f} requests/s, {steady['errors']} errors, {steady['generator']}"
        )


def truthfulness(folder: Path, seconds: int) -> None:
    port = free_port()
    with serving([sys.executable, "-m", __spec__.name, "--serve", port], port, SERVER_CORE, folder / "log"):
        found = load(f"http://127.0.0.1:{port}/", "--rate", 3000, "--duration", seconds)["latency_ms"]
    for percentile in (50, 90, 99):
        true = SHORTEST + (LONGEST - SHORTEST) * percentile / 100
        print(f"p{percentile}: {found[f'p{percentile}']:.1f} ms measured, {true:.1f} true")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument("--serve", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        uvloop.run(serve_with_known_delay(options.serve))
    with servers.workspace() as folder:
        throughput(folder, options.seconds)
        truthfulness(folder, options.seconds)


if __name__ == "__main__":
    main()
