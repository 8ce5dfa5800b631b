"""Which event loop a command runs on."""

import asyncio
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def run_on_asyncio(main: Coroutine[Any, Any, T], *, starts_processes: bool = False) -> T:
    """On Windows this avoids the default proactor loop, whose UDP behaves differently, unless the
    command needs its pipes to subprocesses."""
    needs_selector = sys.platform == "win32" and not starts_processes
    with asyncio.Runner(
        loop_factory=asyncio.SelectorEventLoop if needs_selector else None
    ) as runner:
        return runner.run(main)
