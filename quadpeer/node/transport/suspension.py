"""Noticing that the machine was suspended, which the monotonic clock does not count."""

import sys
import time

# These go on while it sleeps. On Windows the monotonic clock does so itself.
_CLOCK_NAME = "CLOCK_MONOTONIC" if sys.platform == "darwin" else "CLOCK_BOOTTIME"
_CLOCK: int | None = getattr(time, _CLOCK_NAME, None)


def seconds_suspended() -> float:
    """In all, from an arbitrary start. A pause between the two readings only makes it less."""
    if sys.platform == "win32" or _CLOCK is None:
        return 0.0
    return time.clock_gettime(_CLOCK) - time.monotonic()
