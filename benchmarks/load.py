"""Drives a server with wrk, pinned to the core that the server does not use."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from benchmarks.processes import LOAD_CORE, cpu_seconds, pinned, program
from benchmarks.servers import SITE, Server

CONNECTIONS = 64

# What Chromium sends for an image.
BROWSER_HEADERS = {
    "sec-ch-ua-platform": '"Linux"',
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "Accept": "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "Sec-Fetch-Site": "cross-site",
    "Sec-Fetch-Mode": "no-cors",
    "Sec-Fetch-Dest": "image",
    "Referer": f"https://{SITE}/",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.9",
}
HEADER_FLAGS = [word for name, value in BROWSER_HEADERS.items() for word in ("-H", f"{name}: {value}")]
_MILLISECONDS = {"us": 0.001, "ms": 1, "s": 1000}


@dataclass(frozen=True)
class Result:
    requests: int
    rate: float
    p99_ms: float
    # The server's own cost, which tells servers apart even when the load tool is the limit.
    cpu_us: float


def wrk(server: Server, path: str, seconds: int, script: Path | None = None, scheme: str = "http") -> Result:
    command = [program("wrk"), "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--latency", "--timeout", "10s"]
    command += ["-H", f"Host: {SITE}", *HEADER_FLAGS, *(["-s", str(script)] if script else [])]
    before = cpu_seconds(server.pid)
    url = f"{scheme}://127.0.0.1:{server.port}{path}"
    text = subprocess.run(
        pinned(LOAD_CORE, [*command, url]), capture_output=True, text=True, check=True
    ).stdout
    used = cpu_seconds(server.pid) - before
    found = re.search(r"99%\s+([\d.]+)(\w+).*?(\d+) requests in.*Requests/sec:\s+([\d.]+)", text, re.DOTALL)
    if found is None or "Non-2xx" in text or "Socket errors" in text:
        raise SystemExit(f"{server.name} failed under load:\n{text}")
    requests = int(found[3])
    return Result(requests, float(found[4]), float(found[1]) * _MILLISECONDS[found[2]], used / requests * 1e6)
