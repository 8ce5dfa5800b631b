"""Finding the peers for requests. Look-ups queue, and identical ones share a walk.

A walk serves the look-ups that start within `limits.LOOKUP_SECONDS` of its own start. A peer with a
handler lets that long pass before it calls a change done, so no request that follows a change is
steered by a walk from before it.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field
from time import monotonic

from quadpeer import limits
from quadpeer.api.asking import Candidates
from quadpeer.errors import QueryTimeout
from quadpeer.geometry.notation import Position
from quadpeer.query.query import Query

_LEAST_SECONDS = 0.001
_LATENESS_SECONDS = 0.05  # lets a walk that ends at the deadline say why


@dataclass(slots=True)
class _SharedWalk:
    deadline: float
    serves_until: float = math.inf  # until it begins
    found: Candidates | None = None
    waiters: set[asyncio.Future[Candidates]] = field(default_factory=set)
    task: asyncio.Task[None] = field(init=False)

    def serves(self, now: float, deadline: float) -> bool:
        if self.found or self.serves_until == math.inf:
            return now < self.serves_until
        return now < self.serves_until and deadline <= self.deadline + limits.LOOKUP_SECONDS


class Finder:
    def __init__(self, walk: Callable[[Query, float], Awaitable[Candidates]]) -> None:
        self._walk = walk
        self._loop = asyncio.get_running_loop()
        self._slots = asyncio.Semaphore(max(limits.REGION_QUERIES // 2, 1))
        self._latest: dict[Hashable, _SharedWalk] = {}

    async def find(self, query: Query, here: Position, deadline: float) -> Candidates:
        key: Hashable = query if query.filter.tags is None else repr(query), here
        if query.k is None:  # a partial answer is of use, and comes only at the walk's deadline
            key = key, round(deadline, 2)
        shared = self._latest.get(key)
        if shared is None or not shared.serves(monotonic(), deadline):
            shared = self._latest[key] = _SharedWalk(deadline)
            shared.task = self._loop.create_task(self._run(key, query, shared))
        return shared.found or await self._wait(key, shared, deadline)

    async def _wait(self, key: Hashable, shared: _SharedWalk, deadline: float) -> Candidates:
        waiter: asyncio.Future[Candidates] = self._loop.create_future()
        shared.waiters.add(waiter)
        if shared.serves_until == math.inf:
            shared.deadline = max(shared.deadline, deadline)
        timer = self._loop.call_at(deadline + _LATENESS_SECONDS, _expire, waiter)
        try:
            return await waiter
        finally:
            timer.cancel()
            shared.waiters.discard(waiter)
            if not shared.waiters and shared.task.cancel():
                self._forget(key, shared)

    async def _run(self, key: Hashable, query: Query, shared: _SharedWalk) -> None:
        try:
            async with self._slots:
                shared.serves_until = monotonic() + limits.LOOKUP_SECONDS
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
            if found.peers and not found.problem:
                shared.found = found
        finally:
            if shared.found:
                self._loop.call_later(limits.LOOKUP_SECONDS, self._forget, key, shared)
            else:
                self._forget(key, shared)

    def _forget(self, key: Hashable, shared: _SharedWalk) -> None:
        if self._latest.get(key) is shared:
            del self._latest[key]


def _expire(waiter: asyncio.Future[Candidates]) -> None:
    if not waiter.done():
        waiter.set_exception(QueryTimeout("the overlay did not name a peer to ask in time"))
