"""Background tasks that never die unlogged, and never stay dead."""

import asyncio
import traceback
from collections.abc import Awaitable, Callable, Hashable
from time import monotonic
from typing import TypeAlias

from quadpeer.node.runtime.log import Log

Job: TypeAlias = Callable[[], Awaitable[object]]

_PAUSE_SECONDS_MIN = 0.05
_PAUSE_SECONDS_MAX = 30.0


class Supervisor:
    """Owns a set of named tasks. `on_failure` is called for each exception, to count it."""

    def __init__(self, log: Log, on_failure: Callable[[], None] = lambda: None) -> None:
        self._log = log
        self._on_failure = on_failure
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}
        self._unfinished: set[asyncio.Task[None]] = set()
        self._is_stopped = False

    def __len__(self) -> int:
        return len(self._tasks)

    def keep(self, name: Hashable, job: Job) -> None:
        """Run a job until it returns. If it raises, start it again after a growing pause."""
        self._start(name, job, restart=True)

    def once(self, name: Hashable, job: Job) -> None:
        """Run a job, unless one of that name is still running. If it raises, log that."""
        self._start(name, job, restart=False)

    def cancel(self, name: Hashable) -> None:
        if task := self._tasks.pop(name, None):
            task.cancel()

    async def stop(self) -> None:
        """Cancel every job and wait for it. No job starts after this."""
        self._is_stopped = True
        for name in list(self._tasks):
            self.cancel(name)
        await asyncio.gather(*self._unfinished, return_exceptions=True)

    def _start(self, name: Hashable, job: Job, *, restart: bool) -> None:
        if self._is_stopped or (name in self._tasks and not self._tasks[name].done()):
            return

        def forget(task: asyncio.Task[None]) -> None:
            self._unfinished.discard(task)
            if self._tasks.get(name) is task:
                del self._tasks[name]

        self._tasks[name] = task = asyncio.create_task(self._run(name, job, restart=restart))
        self._unfinished.add(task)
        task.add_done_callback(forget)

    async def _run(self, name: Hashable, job: Job, *, restart: bool) -> None:
        pause = _PAUSE_SECONDS_MIN
        while True:
            began = monotonic()
            try:
                await job()
            except (Exception, asyncio.CancelledError):
                task = asyncio.current_task()
                # A job that awaits something cancelled gets the error without being cancelled.
                if task and task.cancelling():
                    raise
                self._on_failure()
                cause = traceback.format_exc(limit=-3)
                self._log.recurring("a background task failed", cause, task=str(name))
            else:
                return
            if not restart:
                return
            if monotonic() - began > _PAUSE_SECONDS_MAX:
                pause = _PAUSE_SECONDS_MIN
            await asyncio.sleep(pause)
            pause = min(2 * pause, _PAUSE_SECONDS_MAX)
