"""What the monotonic clock does not show: that the machine has slept, and whether it has booted."""

import sys
import time
from functools import cache

# These go on while it sleeps. On Windows the monotonic clock does so itself.
_CLOCK_NAME = "CLOCK_MONOTONIC" if sys.platform == "darwin" else "CLOCK_BOOTTIME"
_CLOCK: int | None = getattr(time, _CLOCK_NAME, None)
_STEP_SECONDS = 1.0


class ClockJumps:
    """A virtual machine that is paused, or restored from a snapshot, is not told so. All that it
    may see is a gap in the monotonic clock, or a step of the wall clock."""

    def __init__(self, longest_gap: float) -> None:
        self._longest_gap = longest_gap
        self._now, self._wall = time.monotonic(), time.time()

    def noticed(self, now: float) -> bool:
        """Whether there was either since the last call."""
        wall = time.time()
        gap, wall_gap = now - self._now, wall - self._wall
        self._now, self._wall = now, wall
        return gap > self._longest_gap or abs(wall_gap - gap) > _STEP_SECONDS


def seconds_suspended() -> float:
    """In all, from an arbitrary start. A pause between the two readings only makes it less."""
    if sys.platform == "win32" or _CLOCK is None:
        return 0.0
    return time.clock_gettime(_CLOCK) - time.monotonic()


def seconds_since_boot() -> float:
    """Two processes with one `boot_id` can compare this, whatever is done to the wall clock."""
    return time.monotonic() + seconds_suspended()


@cache
def boot_id() -> str | None:
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return file.read().strip()
    except OSError:
        return None
