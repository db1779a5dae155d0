"""The clock that ages responses. It follows the wall clock forward, and never back."""

import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

# Less than this between the two clocks is only the time between reading them.
_STEP_SECONDS = 0.5

_uptime = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
# The wall clock's time at boot, as it last read; and as it would read without its steps back.
_wall_at_boot = _steady_at_boot = time.time() - _uptime()

try:
    _BOOT = Path("/proc/sys/kernel/random/boot_id").read_text()[:13]
except OSError:
    _BOOT = ""


def now() -> float:
    global _wall_at_boot, _steady_at_boot
    uptime = _uptime()
    step = time.time() - uptime - _wall_at_boot
    if not -_STEP_SECONDS < step < _STEP_SECONDS:
        _wall_at_boot += step
        _steady_at_boot += max(step, 0)
    return _steady_at_boot + uptime


class Stamp(NamedTuple):
    """A moment in a form that another process can read."""

    wall: float
    boot: str = ""
    uptime: float = 0.0

    @classmethod
    def of(cls, moment: float) -> "Stamp":
        ago = now() - moment
        return cls(time.time() - ago, _BOOT, _uptime() - ago)

    def moment(self) -> float | None:
        """None if it lies in the future: the wall clock has gone back, by an unknown amount."""
        ago = time.time() - self.wall
        if self.boot and self.boot == _BOOT:
            ago = max(ago, _uptime() - self.uptime)
        return now() - ago if ago >= 0 else None
