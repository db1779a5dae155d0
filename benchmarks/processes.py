"""Starts servers pinned to a core, and reads what they cost."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

_CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = _CORES[0], _CORES[-1]


# So that `timeout` or `kill` unwinds the benchmark, and its servers go with it.
signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))


def program(name: str) -> str:
    path = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin")
    if path is None:
        raise SystemExit(f"this benchmark needs {name}; install it first")
    return path


def pinned(core: int | None, command: Sequence[object]) -> list[str]:
    return [*([] if core is None else [program("taskset"), "-c", str(core)]), *map(str, command)]


@contextlib.contextmanager
def on_core(core: int) -> Iterator[None]:
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, _CORES)


def free_port() -> int:
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return int(sock.getsockname()[1])


def wait_for_port(port: int, process: subprocess.Popen[bytes], timeout: float = 30) -> None:
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline and process.poll() is None:
        with socket.socket() as sock:
            if sock.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.01)
    raise SystemExit(f"{process.args!r} did not start")


@contextlib.contextmanager
def serving(
    command: Sequence[object], port: int, core: int | None, log: Path
) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        process = subprocess.Popen(
            pinned(core, command), stdout=output, stderr=output, start_new_session=True
        )
    try:
        try:
            wait_for_port(port, process)
        except SystemExit:
            print(log.read_text())
            raise
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _stats_of_session(leader: int) -> Iterator[list[str]]:
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            if int(fields[3]) == leader:
                yield fields


def cpu_seconds(leader: int) -> float:
    """User and system time of a server and its children."""
    return sum(int(fields[11]) + int(fields[12]) for fields in _stats_of_session(leader)) / os.sysconf(
        "SC_CLK_TCK"
    )


def resident_bytes(leader: int) -> int:
    return sum(int(fields[21]) for fields in _stats_of_session(leader)) * os.sysconf("SC_PAGE_SIZE")
