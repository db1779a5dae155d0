"""Writes lines from a thread of its own, and drops them sooner than make a request wait."""

import io
import logging
import os
import select
import stat
import threading
from dataclasses import dataclass

from backbone.errors import EdgewardError

log = logging.getLogger(__name__)

FLUSH_SECONDS = 0.2
MAX_WAITING_BYTES = 8 * 2**20
CLOSE_SECONDS = 2.0
_BATCH_BYTES = 2**20


@dataclass
class Losses:
    """Lines lost. Each number is changed by one side only: the loop, or the writer."""

    overflowed: int = 0
    unwritten: int = 0


def open_log(target: str) -> io.FileIO:
    try:
        if target == "-":
            return io.FileIO(os.dup(1), "w")
        # Without O_NONBLOCK, a named pipe that nobody reads would hang the edge here.
        descriptor = os.open(target, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)
    except OSError as error:
        raise EdgewardError(f"cannot open the access log {target}: {error.strerror}") from None
    os.set_blocking(descriptor, True)
    return io.FileIO(descriptor, "w")


class AccessLog:
    """One open log file, and the lines that wait for it."""

    def __init__(self, file: io.FileIO, losses: Losses, limit: int = MAX_WAITING_BYTES) -> None:
        self._file = file
        self._losses = losses
        self._limit = limit
        # Only so much goes into a pipe without being mixed with another worker's lines.
        self._batch = _BATCH_BYTES if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else select.PIPE_BUF
        # The loop only appends, and the writer only removes from the front.
        self._lines: list[bytes] = []
        self._added = self._taken = 0
        self._torn = self._failing = False
        self._closing = threading.Event()
        # A daemon, so that a disk that hangs cannot keep the process from ending.
        self._thread = threading.Thread(target=self._run, name="access-log", daemon=True)
        self._thread.start()

    def add(self, line: bytes) -> None:
        if self._added - self._taken + len(line) > self._limit:
            self._losses.overflowed += 1
        else:
            self._added += len(line)
            self._lines.append(line)

    def close(self) -> None:
        """Returns at once. What is waiting still gets written."""
        self._closing.set()

    def wait_closed(self, seconds: float) -> bool:
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _run(self) -> None:
        with self._file:
            while not self._closing.wait(FLUSH_SECONDS):
                self._flush()
            self._flush()

    def _flush(self) -> None:
        lines = self._lines[:]
        del self._lines[: len(lines)]
        start = size = 0
        for index, line in enumerate(lines):
            size += len(line)
            if index + 1 == len(lines) or size + len(lines[index + 1]) > self._batch:
                self._write(bytearray().join(lines[start : index + 1]))
                self._taken += size
                start, size = index + 1, 0

    def _write(self, batch: bytearray) -> None:
        try:
            if self._torn:
                self._put(bytearray(b"\n"))  # The stump of a line must not spoil the next.
            self._put(batch)
        except OSError as error:
            self._losses.unwritten += batch.count(b"\n")
            if not self._failing:
                log.warning("the access log is losing lines: %s", error.strerror)
        self._failing = bool(batch)

    def _put(self, data: bytearray) -> None:
        """Leaves in `data` what was not written."""
        while data:
            written = os.write(self._file.fileno(), data)
            self._torn = not data.endswith(b"\n", 0, written)
            del data[:written]
