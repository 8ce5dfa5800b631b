"""What a long-running command needs of its process: the loop, logs, signals and systemd."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any, TypeVar

import structlog

from quadpeer.node.log import Entry

T = TypeVar("T")


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)


class _Formatter(logging.Formatter):
    def __init__(self, form: str) -> None:
        super().__init__()
        console = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False)
        self._render = structlog.processors.JSONRenderer() if form == "json" else console

    def format(self, record: logging.LogRecord) -> str:
        fields = record.msg if isinstance(record.msg, Entry) else {"event": record.getMessage()}
        timestamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"timestamp": timestamp, "level": record.levelname.lower(), **fields}
        if record.exc_info:
            entry["error"] = repr(record.exc_info[1])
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
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(handler))
        else:
            loop.add_signal_handler(number, handler)


def stop_signal() -> asyncio.Event:
    """Set by SIGINT or SIGTERM."""
    stop = asyncio.Event()
    for name in ("SIGINT", "SIGTERM"):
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
    if path := os.environ.get("NOTIFY_SOCKET"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        ):
            manager.sendto(message.encode(), "\0" + path[1:] if path.startswith("@") else path)
