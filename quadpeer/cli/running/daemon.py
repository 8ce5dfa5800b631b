"""What a long-running command needs of its process: the loop, logs, signals and systemd."""

import asyncio
import contextlib
import logging
import os
import select
import signal
import socket
import sys
import threading
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any, TypeVar

import structlog

from quadpeer.cli.shell import process
from quadpeer.cli.shell.loops import run_on_asyncio
from quadpeer.node.runtime.log import LogLine

T = TypeVar("T")

_WAKE_SECONDS = 0.25


def run_loop(main: Coroutine[Any, Any, T], *, starts_processes: bool = False) -> T:
    try:
        import uvloop
    except ImportError:
        pass
    else:
        return uvloop.run(main)
    return run_on_asyncio(main, starts_processes=starts_processes)


class _Formatter(logging.Formatter):
    def __init__(self, form: str) -> None:
        super().__init__()
        # On Windows structlog raises if it is asked for colours and colorama is missing.
        colors = sys.platform != "win32" and sys.stderr.isatty()
        console = structlog.dev.ConsoleRenderer(colors=colors, sort_keys=False)
        self._render = structlog.processors.JSONRenderer() if form == "json" else console

    def format(self, record: logging.LogRecord) -> str:
        fields = record.msg if isinstance(record.msg, LogLine) else {"event": record.getMessage()}
        timestamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"timestamp": timestamp, "level": record.levelname.lower(), **fields}
        if record.exc_info:
            entry.setdefault("error", repr(record.exc_info[1]))
        return str(self._render(None, record.levelname, entry))


def configure_logging(level: str = "warning", form: str = "console") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("quadpeer").setLevel(level.upper())
    # These log once for each junk packet or request. The peer sums such trouble up itself.
    for noisy in ("zeroconf", "aiohttp"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)


def on_signal(name: str, handler: Callable[[], object]) -> None:
    if number := getattr(signal, name, None):
        loop = asyncio.get_running_loop()
        try:
            loop.add_signal_handler(number, handler)
        except NotImplementedError:  # Windows
            call = _on_this_loop(handler)
            signal.signal(number, lambda *_: call())
            _keep_waking(loop)


def _keep_waking(loop: asyncio.AbstractEventLoop) -> None:
    """On Windows a signal does not interrupt `select`, so its handler waits for the next timer."""
    loop.call_later(_WAKE_SECONDS, _keep_waking, loop)


def _on_this_loop(handler: Callable[[], object]) -> Callable[[], None]:
    loop = asyncio.get_running_loop()

    def call() -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            loop.call_soon_threadsafe(handler)

    return call


def on_hangup(handler: Callable[[], object]) -> None:
    """Calls `handler` at each SIGHUP, and at once if one came while the process was starting."""
    process.hangups.listen(_on_this_loop(handler))


def stop_with_terminal(stop: asyncio.Event) -> None:
    """For a command with nothing to reload, SIGHUP means that its terminal has closed."""
    if not process.hangups.were_ignored:
        on_hangup(stop.set)


def stop_when_stdin_closes(stop: asyncio.Event) -> None:
    """Ends a peer with the `quadpeer cluster` that started it. The pipe between them closes even if
    that process is killed."""
    set_stop = _on_this_loop(stop.set)

    def wait() -> None:
        with contextlib.suppress(OSError):
            while _read_stdin():
                pass
        set_stop()

    threading.Thread(target=wait, daemon=True).start()


def _read_stdin() -> bytes:
    while True:
        try:
            return os.read(0, 1024)
        except BlockingIOError:
            select.select([0], [], [])


def stop_signal() -> asyncio.Event:
    """Set by SIGINT, SIGTERM, or Ctrl-Break on Windows."""
    stop = asyncio.Event()
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        on_signal(name, stop.set)
    return stop


async def until(stop: asyncio.Event, work: Coroutine[Any, Any, T]) -> T | None:
    """The work's result, or None if it was cancelled because `stop` came first."""
    working, stopping = asyncio.create_task(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        working.cancel()
        stopping.cancel()
        await asyncio.wait([working, stopping])
    return None if working.cancelled() else working.result()


def notify_systemd(message: str) -> None:
    if (path := os.environ.get("NOTIFY_SOCKET")) and hasattr(socket, "AF_UNIX"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        ):
            manager.setblocking(False)  # a stalled systemd must not stall the peer
            manager.sendto(message.encode(), "\0" + path[1:] if path.startswith("@") else path)
