"""The walks behind `request_all`. They queue, and identical ones in the queue share a walk.

A walk serves only those who asked before it began, so each answer is fresh.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Hashable

from quadpeer import limits
from quadpeer.api.asking import Candidates
from quadpeer.query.query import Query

_LEAST_SECONDS = 0.001
# An incomplete answer comes only at its walk's deadline, so only close deadlines can share one.
_DEADLINE_STEP_SECONDS = 0.02


class Walks:
    def __init__(self, walk: Callable[[Query, float], Awaitable[Candidates]]) -> None:
        self._walk = walk
        self._loop = asyncio.get_running_loop()
        self._slots = asyncio.Semaphore(max(limits.REGION_QUERIES // 4, 1))
        self._queued: dict[Hashable, asyncio.Task[Candidates]] = {}
        self._callers: dict[asyncio.Task[Candidates], int] = {}

    async def find(self, query: Query, deadline: float) -> Candidates:
        key = repr(query), math.floor(deadline / _DEADLINE_STEP_SECONDS)
        if (task := self._queued.get(key)) is None:
            task = self._queued[key] = self._loop.create_task(self._run(key, query, deadline))
        self._callers[task] = self._callers.get(task, 0) + 1
        try:
            return await asyncio.shield(task)
        finally:
            self._callers[task] -= 1
            if not self._callers[task]:
                del self._callers[task]
                task.cancel()
                if self._queued.get(key) is task:
                    del self._queued[key]

    async def _run(self, key: Hashable, query: Query, deadline: float) -> Candidates:
        try:
            async with asyncio.timeout_at(deadline):
                await self._slots.acquire()
        except TimeoutError:
            return Candidates([], "the look-up was still waiting behind others")
        try:
            self._queued.pop(key, None)
            return await self._walk(query, max(deadline - self._loop.time(), _LEAST_SECONDS))
        finally:
            self._slots.release()
