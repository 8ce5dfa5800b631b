"""Which event loop a command runs on."""

import asyncio
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def run_on_asyncio(main: Coroutine[Any, Any, T], *, starts_processes: bool = False) -> T:
    """Windows' default loop, the proactor, reads UDP in its own way, but it alone has pipes."""
    needs_selector = sys.platform == "win32" and not starts_processes
    with asyncio.Runner(
        loop_factory=asyncio.SelectorEventLoop if needs_selector else None
    ) as runner:
        return runner.run(main)
