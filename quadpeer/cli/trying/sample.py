"""The service that some peers of a local cluster offer, so that there is one to try."""

import shlex
import sys

SERVICE = "shout"
TAKES_REQUESTS = sys.platform != "win32"  # handler commands do not run on Windows

_ONE_IN = 4
_PROGRAM = "import sys; print(sys.argv[1], 'shouts', sys.stdin.read().upper())"


def is_offered_by(index: int, total: int) -> bool:
    """Whether this peer offers the service. The first of several does not: commands ask that peer,
    and the tour should show a search for another."""
    return index % _ONE_IN == 1 or total == 1


def options_for(name: str) -> list[str]:
    """The `quadpeer run` options with which the named peer offers the service."""
    if not TAKES_REQUESTS:
        return [f"--service={SERVICE}"]
    # In UTF-8 mode, bytes that are not text pass through unchanged.
    command = sys.executable, "-I", "-S", "-X", "utf8", "-c", _PROGRAM, name
    return [f"--handler={SERVICE}={shlex.join(command)}"]
