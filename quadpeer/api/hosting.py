"""Living inside another program, which may cancel a task at any point, or fork."""

import asyncio
import contextlib
import os
from collections.abc import Awaitable
from typing import Protocol, TypeVar
from weakref import WeakSet

T = TypeVar("T")


class HasDescriptor(Protocol):
    def fileno(self) -> int: ...


_descriptors: WeakSet[HasDescriptor] = WeakSet()


async def uninterrupted(work: Awaitable[T]) -> T:
    """Wait for the work however often the caller is cancelled, and only then pass that on.

    Under anyio, every `await` in a cancelled scope is cancelled, also one in a `finally` block. So
    work that opens or closes something runs in a task of its own, which must end by itself.
    """
    task, cancellation = asyncio.ensure_future(work), None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation is None:
        return task.result()
    if not task.cancelled():
        task.exception()  # asyncio would otherwise log it as lost
    raise cancellation


def close_in_children(opened: HasDescriptor) -> None:
    """A forked child, such as a pool's worker, would keep a port after its parent has died."""
    _descriptors.add(opened)


def _after_fork() -> None:
    # The child's objects still have these numbers, and may close them. So each number stays taken.
    nothing = os.open(os.devnull, os.O_RDWR) if _descriptors else -1
    for opened in list(_descriptors):
        with contextlib.suppress(OSError, ValueError):
            if (number := opened.fileno()) >= 0:
                os.dup2(nothing, number, inheritable=False)
    if nothing >= 0:
        os.close(nothing)
    _descriptors.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
