"""Finding the peers for requests. Look-ups queue, and identical ones share a walk.

A look-up joins only a walk that has not begun, so its answer is one that it could have had alone.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field

from quadpeer import limits
from quadpeer.api.asking import Candidates
from quadpeer.errors import QueryTimeout
from quadpeer.query.query import Query

_LEAST_SECONDS = 0.001
_GATHERING_SECONDS = 0.005  # the longest that a walk waits for the one before it, to gain company
_LATENESS_SECONDS = 0.05  # lets a walk that ends at the deadline say why


@dataclass(slots=True)
class _SharedWalk:
    deadline: float
    waiters: set[asyncio.Future[Candidates]] = field(default_factory=set)
    task: asyncio.Task[None] = field(init=False)


class Finder:
    def __init__(self, walk: Callable[[Query, float], Awaitable[Candidates]]) -> None:
        self._walk = walk
        self._loop = asyncio.get_running_loop()
        self._slots = asyncio.Semaphore(max(limits.REGION_QUERIES // 2, 1))
        self._not_begun: dict[Hashable, _SharedWalk] = {}
        self._under_way: dict[Hashable, _SharedWalk] = {}

    async def find(self, query: Query, deadline: float) -> Candidates:
        key: Hashable = query if query.filter.tags is None else repr(query)
        if query.k is None:  # a partial answer is of use, and comes only at the walk's deadline
            key = key, round(deadline, 2)
        if (shared := self._not_begun.get(key)) is None:
            shared = self._not_begun[key] = _SharedWalk(deadline)
            shared.task = self._loop.create_task(self._run(key, query, shared))
        shared.deadline = max(shared.deadline, deadline)
        waiter: asyncio.Future[Candidates] = self._loop.create_future()
        shared.waiters.add(waiter)
        timer = self._loop.call_at(deadline + _LATENESS_SECONDS, _expire, waiter)
        try:
            return await waiter
        finally:
            timer.cancel()
            shared.waiters.discard(waiter)
            if not shared.waiters and shared.task.cancel() and self._not_begun.get(key) is shared:
                del self._not_begun[key]

    async def _run(self, key: Hashable, query: Query, shared: _SharedWalk) -> None:
        try:
            if earlier := self._under_way.get(key):
                await asyncio.wait([earlier.task], timeout=_GATHERING_SECONDS)
            async with self._slots:
                self._under_way[key] = self._not_begun.pop(key)
                left = max(shared.deadline - self._loop.time(), _LEAST_SECONDS)
                found = await self._walk(query, left)
        except Exception as error:
            for waiter in shared.waiters:
                if not waiter.done():
                    waiter.set_exception(error)
        else:
            for waiter in shared.waiters:
                if not waiter.done():
                    waiter.set_result(found)
        finally:
            if self._under_way.get(key) is shared:
                del self._under_way[key]


def _expire(waiter: asyncio.Future[Candidates]) -> None:
    if not waiter.done():
        waiter.set_exception(QueryTimeout("the overlay did not name a peer to ask in time"))
