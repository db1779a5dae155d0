"""Runs other programs, and shows their output when they fail."""

import contextlib
import os
import signal
import subprocess

from tests.support import wait_for


def output_of(*command, **options):
    result = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@contextlib.contextmanager
def running(*command, is_ready, log, **options):
    """A server in a process group of its own, so that its children end with it."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            [*map(str, command)], stdout=output, stderr=output, start_new_session=True, **options
        )
    try:
        wait_for(lambda: process.poll() is not None or is_ready(), timeout=60)
        assert process.poll() is None, log.read_text(errors="replace")
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
