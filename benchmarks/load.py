"""Drives a server with wrk, pinned to the core that the server does not use."""

import json
import math
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.processes import LOAD_CORE, pinned, program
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


def _run(server: Server, command: list[str], pattern: str, faults: str) -> tuple[re.Match[str], float]:
    before = server.cpu_seconds()
    text = subprocess.run(pinned(LOAD_CORE, command), capture_output=True, text=True, check=True).stdout
    found = re.search(pattern, text, re.DOTALL)
    if found is None or re.search(faults, text):
        raise SystemExit(f"{server.name} failed under load:\n{text}")
    return found, (server.cpu_seconds() - before) * 1e6


def wrk(
    server: Server, path: str, seconds: int, script: Path | None = None, scheme: str = "http", first: int = 0
) -> Result:
    """A `script` gets `first` as its argument."""
    command = [program("wrk"), "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--latency", "--timeout", "10s"]
    command += ["-H", f"Host: {SITE}", *HEADER_FLAGS, *(["-s", str(script)] if script else [])]
    command += [f"{scheme}://127.0.0.1:{server.port}{path}", "--", str(first)]
    pattern = r"99%\s+([\d.]+)(\w+).*?(\d+) requests in.*Requests/sec:\s+([\d.]+)"
    found, cpu_us = _run(server, command, pattern, "Non-2xx|Socket errors")
    requests = int(found[3])
    return Result(requests, float(found[4]), float(found[1]) * _MILLISECONDS[found[2]], cpu_us / requests)


def h2load(server: Server, path: str, seconds: int) -> Result:
    command = [
        program("h2load"),
        "-t1",
        f"-c{CONNECTIONS}",
        "-m10",
        f"-D{seconds}",
        "-H",
        f":authority: {SITE}",
    ]
    command += [*HEADER_FLAGS, f"https://127.0.0.1:{server.port}{path}"]
    pattern = r"protocol: h2.*finished in [^,]+, ([\d.]+) req/s.* (\d+) succeeded"
    found, cpu_us = _run(server, command, pattern, r" [1-9]\d* (failed|errored|4xx|5xx)")
    return Result(int(found[2]), float(found[1]), math.nan, cpu_us / int(found[2]))


def numbered_requests(folder: Path, path: str, host: str = f'"{SITE}"', extra: str = '""') -> Path:
    """A wrk script. The arguments are Lua expressions in `n`, which counts requests."""
    block = "".join(f"{name}: {value}\r\n" for name, value in BROWSER_HEADERS.items())
    with tempfile.NamedTemporaryFile("w", suffix=".lua", dir=folder, delete=False) as script:
        script.write(f"""
            local n, block = 0, {json.dumps(block)}
            function init(args) n = tonumber(args[1]) end
            function request()
                n = n + 1
                return "GET " .. {path} .. " HTTP/1.1\\r\\nHost: " .. {host} .. "\\r\\n"
                    .. block .. {extra} .. "\\r\\n"
            end""")
    return Path(script.name)
