"""The `quadpeer` command. Nothing heavy is imported until the process has its signal handlers."""

import sys
from typing import Any, NoReturn

from quadpeer.cli.shell import process


def main() -> NoReturn:
    command = next((word for word in sys.argv[1:] if word != "--"), None)
    starts_peers = command in ("run", "cluster")
    is_long_running = starts_peers or command == "map"
    if is_long_running:
        process.hangups.catch()
        process.write_from_the_background()
    process.fill_closed_descriptors()
    if starts_peers:
        process.exit_at_once_on_sigterm()
    try:
        with process.lean_imports():
            if starts_peers:  # not for `map` yet: with --out it is a plain client
                from quadpeer.cli.shell.streams import queue_output

                queue_output()
            from quadpeer.cli.commands import dispatch, load

            load(command)
        dispatch()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        if is_long_running:
            process.keep_exit_status()
            from quadpeer.cli.shell.streams import drain_output

            drain_output()


def __getattr__(name: str) -> Any:
    if name == "quadpeer":
        from quadpeer.cli.commands import quadpeer

        return quadpeer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
