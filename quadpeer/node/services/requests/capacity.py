"""The slots of one service's handler, and the reservations that wait for one.

A request that finds every slot taken is refused, and waits at its sender. The sender queues a
reservation here in its place, and sends the request when a slot is held for it (Sparrow's late
binding). So one request can wait for several instances at once, and none of them polls.
"""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Callable, Collection
from statistics import median_low
from time import monotonic

from quadpeer import limits

_RUNS_REMEMBERED = 32
_OUTLIER_MEDIANS = 8
_MARGIN = 1.1


def time_needed(runs: Collection[float]) -> float:
    """The least time with which a request that has waited is worth starting, given recent runs.

    Under overload the oldest request always has about this much left. So it is the 90th percentile
    and not the mean, or half of all runs would be cut off. One outlier among few does not set it.
    """
    if not (ordered := sorted(runs)):
        return 0.0
    return _MARGIN * min(ordered[len(ordered) * 9 // 10], _OUTLIER_MEDIANS * median_low(ordered))


class Slots:
    """`capacity` gives the present number of slots, or None for no limit."""

    def __init__(self, capacity: Callable[[], int | None]) -> None:
        self._capacity = capacity
        self._running = 0
        self._waiting: OrderedDict[int, asyncio.Event] = OrderedDict()  # by ticket
        self._held: dict[int, asyncio.Event] = {}
        self._became_idle: asyncio.Event | None = None  # made when someone waits for it
        self._runs: deque[float] = deque(maxlen=_RUNS_REMEMBERED)

    @property
    def is_unused(self) -> bool:
        return not (self._running or self._waiting or self._held)

    def take(self, ticket: int | None) -> float | None:
        """The time, for `release`; or None if no slot is free, and none is held for the ticket."""
        if ticket is not None and (used := self._held.pop(ticket, None)):
            used.set()
        else:
            self._grant()  # the capacity may have been raised
            if not self._has_room():
                return None
        self._running += 1
        return monotonic()

    def release(self, taken_at: float) -> None:
        self._running -= 1
        self._runs.append(monotonic() - taken_at)
        self._grant()
        if self._became_idle and not self._running:
            self._became_idle.set()
            self._became_idle = None

    async def until_idle(self) -> None:
        if self._running:
            self._became_idle = self._became_idle or asyncio.Event()
            await self._became_idle.wait()

    async def reserve(self, ticket: int, on_held: Callable[[float], None]) -> None:
        """Waits for a slot, calls `on_held` with the time needed, and holds it for the ticket."""
        changed = self._waiting[ticket] = asyncio.Event()
        try:
            self._grant()
            await changed.wait()
            if ticket in self._held:
                changed.clear()
                on_held(time_needed(self._runs))
                async with asyncio.timeout(limits.RESERVATION_SECONDS):
                    await changed.wait()
        except TimeoutError:
            pass
        finally:
            self._waiting.pop(ticket, None)
            self._held.pop(ticket, None)
            self._grant()

    def end_reservations(self) -> None:
        for changed in (*self._waiting.values(), *self._held.values()):
            changed.set()
        self._waiting.clear()
        self._held.clear()

    def _has_room(self) -> bool:
        capacity = self._capacity()
        return capacity is None or self._running + len(self._held) < capacity

    def _grant(self) -> None:
        while self._waiting and self._has_room():
            ticket, changed = self._waiting.popitem(last=False)
            self._held[ticket] = changed
            changed.set()
