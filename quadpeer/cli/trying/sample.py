"""The service that some peers of a local cluster offer, so that there is one to try."""

import shlex
import sys

SERVICE = "shout"
TAKES_REQUESTS = sys.platform != "win32"  # there a command cannot be a handler

_ONE_IN = 4
_PROGRAM = "import sys; print(sys.argv[1], 'shouts', sys.stdin.read().upper())"


def is_offered_by(index: int, total: int) -> bool:
    """Not by the first of several, which is the one that commands ask, so that they must search."""
    return index % _ONE_IN == 1 or total == 1


def options_for(name: str) -> list[str]:
    """For that peer's `quadpeer run`."""
    if not TAKES_REQUESTS:
        return [f"--service={SERVICE}"]
    # In UTF-8 mode, bytes that are not text pass through unchanged.
    command = sys.executable, "-I", "-S", "-X", "utf8", "-c", _PROGRAM, name
    return [f"--handler={SERVICE}={shlex.join(command)}"]
