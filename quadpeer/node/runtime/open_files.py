"""The process's limit of open files.

The soft limit is often as low as 256 or 1,024, for the sake of programs that use `select`. A daemon
raises it for itself, and gives the original back to the programs that it runs.
"""

import contextlib
import sys

_MACOS_MAX = 10_240  # macOS reports no hard limit, yet may refuse a soft one above this

_original: int | None = None


def raise_limit() -> int | None:
    """Raise the soft limit as far as is allowed. Returns it, or None if there is none."""
    if sys.platform == "win32":
        return None
    import resource

    global _original
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    wanted = max(soft, _MACOS_MAX) if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(OSError, ValueError):  # a sandbox may forbid it
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        _original, soft = _original or soft, wanted
    return soft


def original_limit() -> int | None:
    """The soft limit as it was before `raise_limit`, or None if that has changed nothing."""
    return _original
