"""An event loop in a thread of its own, on which other threads run coroutines and wait."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError
from typing import TypeVar

from quadpeer.errors import QuadpeerError, Unreachable

T = TypeVar("T")

# Ctrl-C does not end a wait on Windows, nor elsewhere if another thread took the signal.
_WAIT_SECONDS = 0.2
_CLOSED = "this client has been closed"


class LoopThread:
    """The thread starts with the first call. `clean_up` is the last thing that runs on it."""

    def __init__(self, name: str, clean_up: Callable[[], Awaitable[None]]) -> None:
        self._clean_up = clean_up
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._lock = threading.RLock()  # a signal handler may stop it in the middle of a call
        self._loop: asyncio.AbstractEventLoop | None = None
        self._stopping = asyncio.Event()
        self._calls: set[asyncio.Task[object]] = set()
        self.is_stopped = False

    def run(self, start: Callable[[], Awaitable[T]]) -> T:
        """Call `start` on the loop, and wait for its outcome. An interrupt cancels it."""
        if threading.current_thread() is self._thread:
            raise QuadpeerError("a blocking client cannot be called from its own thread")
        with self._lock:
            if self.is_stopped or sys.is_finalizing():  # daemon threads do not run at exit
                raise Unreachable(_CLOSED)
            outcome = asyncio.run_coroutine_threadsafe(self._call(start), self._started())
        try:
            while not outcome.done():
                with contextlib.suppress(TimeoutError):
                    outcome.exception(_WAIT_SECONDS)
            return outcome.result()
        except CancelledError:
            raise Unreachable(_CLOSED) from None
        finally:
            with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
                outcome.cancel()
            del outcome  # or an error's traceback would form a reference cycle with this frame

    def stop(self) -> None:
        """End the calls under way, and refuse others. This does not wait."""
        with self._lock:
            was_stopped, self.is_stopped = self.is_stopped, True
            if self._loop and not was_stopped:
                self._loop.call_soon_threadsafe(self._stopping.set)

    def join(self) -> None:
        is_another = threading.current_thread() is not self._thread
        if is_another and self._thread.is_alive() and not sys.is_finalizing():
            self._thread.join()

    def abandon(self) -> None:
        """Marks it as stopped in a forked child, where its thread is gone and its lock may be
        held."""
        self._lock, self.is_stopped = threading.RLock(), True

    def _started(self) -> asyncio.AbstractEventLoop:
        if self._loop is None:
            self._loop = asyncio.new_event_loop()
            try:
                self._thread.start()
            except RuntimeError:  # the system has no thread to spare
                self._loop.close()
                self._loop = None
                raise
        return self._loop

    def _serve(self) -> None:
        loop = self._loop
        assert loop
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(self._until_stopped())

    async def _until_stopped(self) -> None:
        await self._stopping.wait()
        for call in self._calls:
            call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        await self._clean_up()

    async def _call(self, start: Callable[[], Awaitable[T]]) -> T:
        task = asyncio.current_task()
        assert task
        self._calls.add(task)
        try:
            return await start()
        finally:
            self._calls.discard(task)
