"""What tests of several packages share."""

import asyncio
import inspect
import itertools
import os
import shutil
import socket
import time
from pathlib import Path

import pytest


def unavailable(reason):
    """Skips on a user's machine; CI must have everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def need_program(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    return unavailable(f"{names[0]} is not installed")


def need_folder(path, package):
    if not Path(path).is_dir():
        unavailable(f"{package} is not installed")
    return Path(path)


_handed_out = []
_START, _turns = os.getpid() * 211, itertools.count()


def free_port():
    """A port below the ephemeral range, so that no outgoing connection takes it before it is bound."""
    # Each of pytest's processes has a part of the range to itself.
    size = 10_000 // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    first = 20_000 + size * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    if len(_handed_out) > size // 2:
        del _handed_out[: size // 4]
    for offset in range(size):
        port = first + (_START + next(_turns) + offset) % size
        if port in _handed_out:
            continue
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        _handed_out.append(port)
        return port
    raise RuntimeError("no free port")


def wait_for(condition, timeout=20):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


async def eventually(condition, timeout=20):
    """Waits until `condition`, plain or async, gives something true."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.005)


def accepts(port, host="127.0.0.1"):
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as sock:
        return sock.connect_ex((host, port)) == 0
