"""Keeps child processes running, and makes sure that none outlives `up`."""

import asyncio
import contextlib
import signal
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

from backbone.errors import EdgewardError

_FIRST_DELAY_SECONDS = 0.25
_LONGEST_DELAY_SECONDS = 15.0
_STABLE_SECONDS = 10.0
_GRACE_SECONDS = 3.0

# `read` returns when the pipe from `up` closes, which not even kill -9 prevents.
_JANITOR = 'trap "" HUP INT TERM; read _; rm -rf -- "$1"; [ -z "$2" ] || rm -f -- "$2"; kill -s KILL 0'


@contextlib.contextmanager
def process_group(folder: Path, file: Path | None) -> Iterator[int]:
    """A group that is killed, and a folder and file that are removed, however this process ends.

    Ctrl-C does not reach the group, so its members can be stopped in order.
    """
    command = ["/bin/sh", "-c", _JANITOR, "edgeward-janitor", str(folder), str(file or "")]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0
    ) as janitor:
        yield janitor.pid


def say(text: str) -> None:
    # A closed terminal or pipe must not stop the supervision.
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def restart_delay(last_delay: float, lived: float) -> float:
    if lived >= _STABLE_SECONDS:
        return _FIRST_DELAY_SECONDS
    return min(max(2 * last_delay, _FIRST_DELAY_SECONDS), _LONGEST_DELAY_SECONDS)


def _how_it_ended(code: int) -> str:
    return (
        f"was ended by signal {-code} ({signal.strsignal(-code)})"
        if code < 0
        else f"exited with status {code}"
    )


class Child:
    """Runs one of `up`'s processes, and passes on its output.

    Until `settle()`, its output is held back and its end is an error. From then on it is restarted.
    """

    def __init__(self, name: str, command: Sequence[str], group: int) -> None:
        self.name = name
        self._command = command
        self._group = group
        self._process: asyncio.subprocess.Process | None = None
        self._early_lines: deque[str] = deque(maxlen=40)
        self._settled = False
        self._stopping = asyncio.Event()

    def settle(self, replay: bool = True) -> None:
        """With `replay`, warnings from its start are shown now."""
        self._settled = True
        for line in self._early_lines if replay else ():
            if line.split()[1:2] != ["INFO"]:
                self._hear(line)

    def failure(self, what: str) -> EdgewardError:
        return EdgewardError("\n  ".join([f"{self.name} {what}", *self._early_lines]))

    async def keep_running(self) -> None:
        delay = 0.0
        while not self._stopping.is_set():
            started = time.monotonic()
            ending = await self._run_once()
            if self._stopping.is_set():
                return
            if not self._settled:
                raise self.failure(f"could not start: it {ending}")
            delay = restart_delay(delay, time.monotonic() - started)
            say(f"{self.name} {ending}; starting it again in {delay:g} s")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), delay)

    async def stop(self) -> None:
        self._stopping.set()
        if process := self._process:
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
                try:
                    await asyncio.wait_for(process.wait(), _GRACE_SECONDS)
                except TimeoutError:
                    process.kill()

    async def _run_once(self) -> str:
        try:
            process = self._process = await asyncio.create_subprocess_exec(
                *self._command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                process_group=self._group,
            )
        except OSError as error:
            return f"cannot be run ({error})"
        if self._stopping.is_set():
            await self.stop()
        assert process.stdout
        while not process.stdout.at_eof():
            try:
                line = (await process.stdout.readline()).decode(errors="replace").rstrip()
            except ValueError:
                line = "(a line over 64 KiB)"
            if line:
                self._hear(line)
        return _how_it_ended(await process.wait())

    def _hear(self, line: str) -> None:
        if not self._settled:
            self._early_lines.append(line)
        elif not self._stopping.is_set():
            say(f"{self.name} | {line}")
