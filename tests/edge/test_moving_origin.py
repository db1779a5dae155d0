"""A real edge process with a hosts file of its own."""

import asyncio
import subprocess
import sys

from tests.support import accepts, eventually, free_port, need_program, unavailable
from tests.support.http import Origin, fetch


async def test_the_origins_name_is_resolved_again(origin, tmp_path):
    unshare = [need_program("unshare"), "--map-root-user", "--mount"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        unavailable("this user cannot make a mount namespace")
    hosts, port = tmp_path / "hosts", free_port()
    hosts.write_text("127.0.0.1 app.test\n")
    script = 'mount --bind "$0" /etc/hosts && exec "$@"'
    command = ["edge", "--origin", f"http://app.test:{origin.port}", "--listen", f"127.0.0.1:{port}"]
    process = subprocess.Popen(
        [*unshare, "sh", "-c", script, hosts, sys.executable, "-m", "edgeward", *command]
    )
    moved = Origin()
    moved.port = origin.port
    await moved.start("127.0.0.2")
    try:
        await eventually(lambda: accepts(port))
        origin.serve("/a", b"old", {})
        moved.serve("/a", b"new", {})
        assert (await fetch(port, "/a", host="any.example:1234")).body == b"old"
        assert origin.requests[0]["host"] == "any.example:1234"
        hosts.write_text("127.0.0.2 app.test\n")
        await origin.stop()
        assert (await fetch(port, "/a")).body == b"new"
    finally:
        process.kill()
        await asyncio.to_thread(process.wait)
        await moved.stop()
