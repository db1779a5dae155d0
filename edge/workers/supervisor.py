"""Forks the workers, passes signals on to them, and replaces one that dies. It has no loop and no threads."""

import contextlib
import logging
import os
import signal
import sys
import time
from collections.abc import Callable

from backbone.errors import EdgewardError
from edge.workers.seats import Seat

log = logging.getLogger(__name__)

SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}
MIN_LIFE_SECONDS = 1.0

# Takes its seat, a call to make once it serves, and a descriptor that closes when the supervisor dies.
Work = Callable[[Seat, Callable[[], None], int], None]


class Supervisor:
    """The parent process of an edge with several workers."""

    def __init__(self, seats: list[Seat], work: Work, on_reload: Callable[[], None]) -> None:
        self._seats = seats
        self._work = work
        self._on_reload = on_reload
        self._running: dict[int, tuple[Seat, float]] = {}
        self._stopping = False
        self._lifeline, self._lifeline_end = os.pipe()

    def run(self) -> None:
        # Workers inherit the mask, and lift it once they have handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, {*SIGNALS, signal.SIGCHLD})
        # The leader starts alone, so that it alone sets up a new disk folder and reports a fault.
        started = all(map(_is_ready, [self._fork(self._seats[0])]))
        started = started and all([_is_ready(ready) for ready in [*map(self._fork, self._seats[1:])]])  # noqa: C419
        if not started:
            self._stop(signal.SIGINT)
        while self._running:
            number = signal.sigwait({*SIGNALS, signal.SIGCHLD})
            if number == signal.SIGCHLD:
                self._reap()
            elif number == signal.SIGHUP:
                self._on_reload()
                self._tell_all(number)
            else:
                self._stop(number)
        if not started:
            raise EdgewardError("a worker could not start")

    def _fork(self, seat: Seat) -> int:
        """Gives a descriptor that can be read once the worker serves, or has died."""
        ready, ready_end = os.pipe()
        if pid := os.fork():
            os.close(ready_end)
            self._running[pid] = seat, time.monotonic()
            return ready
        status = 1
        try:
            os.close(self._lifeline_end)
            for other in self._seats:
                if other is not seat:
                    other.close()
            self._work(seat, lambda: _report_ready(ready_end), self._lifeline)
            status = 0
        except EdgewardError as error:
            print(f"edgeward: {error}", file=sys.stderr)
        except BaseException:
            log.exception("worker %d failed", seat.team.index)
        finally:
            sys.stdout.flush()
            os._exit(status)  # Never unwind into the supervisor's own clean-up.

    def _reap(self) -> None:
        while self._running:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            seat, born = self._running.pop(pid, (None, 0.0))  # As process 1, it also reaps strangers.
            if seat is not None and not self._stopping:
                code = os.waitstatus_to_exitcode(status)
                log.warning("worker %d ended with status %d; starting it again", seat.team.index, code)
                time.sleep(max(0, born + MIN_LIFE_SECONDS - time.monotonic()))
                os.close(self._fork(seat))

    def _stop(self, number: int) -> None:
        self._stopping = True
        for seat in self._seats:
            seat.close()  # So that a port is really closed when its worker closes it.
        self._tell_all(number)

    def _tell_all(self, number: int) -> None:
        for pid in self._running:
            os.kill(pid, number)


def _report_ready(descriptor: int) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(descriptor, b".")


def _is_ready(descriptor: int) -> bool:
    with open(descriptor, "rb", buffering=0) as pipe:
        return pipe.read(1) == b"."
