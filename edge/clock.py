"""The clock that ages responses. It follows the wall clock forward, and never back."""

import time
from pathlib import Path
from typing import Final, NamedTuple

# Less than this between the two clocks is only the time between reading them.
_STEP_SECONDS: Final = 0.5

try:
    _BOOT = Path("/proc/sys/kernel/random/boot_id").read_text()[:13]
except OSError:
    _BOOT = ""


class _Offsets:
    def __init__(self) -> None:
        # The wall clock's time at boot, as it last read; and as it would read without its steps back.
        self.wall = self.steady = time.time() - time.monotonic()


_AT_BOOT: Final = _Offsets()


def now() -> float:
    uptime = time.monotonic()
    step = time.time() - uptime - _AT_BOOT.wall
    if not -_STEP_SECONDS < step < _STEP_SECONDS:
        _AT_BOOT.wall += step
        _AT_BOOT.steady += max(step, 0.0)
    return _AT_BOOT.steady + uptime


class Stamp(NamedTuple):
    """A moment in a form that another process can read."""

    wall: float
    boot: str = ""
    uptime: float = 0.0


def stamp_of(moment: float) -> Stamp:
    ago = now() - moment
    return Stamp(time.time() - ago, _BOOT, time.monotonic() - ago)


def moment_of(stamp: Stamp) -> float | None:
    """None if it lies in the future: the wall clock has gone back, by an unknown amount."""
    ago = time.time() - stamp.wall
    if stamp.boot and stamp.boot == _BOOT:
        ago = max(ago, time.monotonic() - stamp.uptime)
    return now() - ago if ago >= 0 else None
