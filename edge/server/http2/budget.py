"""Bounds the work that a client can cause without taking a response."""

import time

from edge.server.http2.frames import Code, ConnectionFault

PERIOD_SECONDS = 10.0
IDLE_FRAMES = 1000
# A client may answer each DATA frame with window updates, a priority and a ping.
IDLE_FRAMES_PER_USEFUL = 4


class Budget:
    """Counts one connection's resets and idle frames."""

    __slots__ = ("_idle_frames", "_resets", "_since", "_useful_before")

    def __init__(self) -> None:
        self._since = time.monotonic()
        self._resets = self._idle_frames = self._useful_before = 0

    def count_reset(self, limit: int) -> None:
        self._renew()
        self._resets += 1
        if self._resets > limit:
            reason = f"more than {limit} streams were reset within {PERIOD_SECONDS:g} s"
            raise ConnectionFault(reason, Code.ENHANCE_YOUR_CALM)

    def count_idle_frame(self, useful: int) -> None:
        """`useful` is the running total of frames that carried part of a response."""
        self._renew()
        earned, self._useful_before = IDLE_FRAMES_PER_USEFUL * (useful - self._useful_before), useful
        self._idle_frames += 1 - earned
        if self._idle_frames > IDLE_FRAMES:
            raise ConnectionFault("too many frames that carry no request", Code.ENHANCE_YOUR_CALM)

    def _renew(self) -> None:
        if (now := time.monotonic()) - self._since > PERIOD_SECONDS:
            # What was earned stays: a slow client acknowledges data long after it was sent.
            self._since, self._resets, self._idle_frames = now, 0, min(self._idle_frames, 0)
