"""Calls that may hang, as a disk or a resolver does, kept off the event loop.

Each gets a daemon thread. In the loop's executor a few of them would starve everything else, and
the process could not exit.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_THREADS_PER_SUBJECT = 4

_lock = threading.Lock()
_calls: dict[Hashable, list["_ThreadCall"]] = {}  # those still running, oldest first


class _ThreadCall:
    def __init__(self) -> None:
        self.outcome: Future[Any] = Future()
        self.waiters: set[Callable[[], object]] = set()

    def run(self, subject: Hashable, function: Callable[[], object]) -> None:
        try:
            self.outcome.set_result(function())
        except Exception as error:
            self.outcome.set_exception(error)
        with _lock:
            _calls[subject].remove(self)
            if not _calls[subject]:
                del _calls[subject]
            waiters = list(self.waiters)
        for wake in waiters:
            with contextlib.suppress(RuntimeError):  # its loop has closed meanwhile
                wake()


async def off_loop(subject: Hashable, function: Callable[[], T]) -> T:
    """Runs `function` in a thread, and returns its result.

    Calls with the same `subject` must be interchangeable. While several are still running, a
    further one shares the outcome of the latest, so that threads do not pile up.
    """
    loop, done = asyncio.get_running_loop(), asyncio.Event()

    def wake() -> None:
        loop.call_soon_threadsafe(done.set)

    with _lock:
        if len(_calls.get(subject, ())) < _THREADS_PER_SUBJECT:
            call = _ThreadCall()
            threading.Thread(target=call.run, args=(subject, function), daemon=True).start()
            _calls.setdefault(subject, []).append(call)
        call = _calls[subject][-1]
        call.waiters.add(wake)
    try:
        await done.wait()
    finally:
        with _lock:
            call.waiters.discard(wake)
    result: T = call.outcome.result()
    return result
