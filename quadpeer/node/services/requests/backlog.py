"""Admission control for the requests that choose by one question.

To learn that every instance is full costs a request a walk and a refusal for each. If a whole burst
did that at once, slots would be idle while this peer was busy with it. So requests set out at a
limited pace, and only as many look for a slot as could soon use one. The others wait here in order.
"""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass

from quadpeer import limits
from quadpeer.errors import Overloaded, QuadpeerError
from quadpeer.node.asking.choosing import Chosen

_TICK_SECONDS = 0.005
_STARTS_PER_TICK = 16  # besides one for each request that ends
_FOUND_SECONDS = 0.25  # for which the requests that waited through a walk may use its result
_RUNS_OF_TIME = 2  # that a request needs on leaving the backlog: one in a queue, and its own


@dataclass(slots=True, eq=False)
class Job:
    made_at: float
    deadline: float
    is_counted: bool = False  # it has been given one of the places of those that seek a slot


class Backlog:
    def __init__(self, service: str) -> None:
        self._service = service
        self._loop = asyncio.get_running_loop()
        self._queued: OrderedDict[Job, asyncio.Future[None]] = OrderedDict()
        self._seeking: set[Job] = set()  # looking for a slot, as an instance is full
        self._sent: set[Job] = set()
        self._running: set[Job] = set()  # those of the sent that had sought a slot
        self._starts_left = 0
        self._tick_at = self._needed = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._found: tuple[Chosen, float] | None = None  # with the time at which its walk began
        self.full_instances = 0  # that requests have met, since the last time that none waited
        self.users = 0

    async def enter(self, entry: Job) -> None:
        if not self._queued and not self._seeking:
            self.full_instances = 0
        if not self._queued and self._room() > 0:
            return self._start(entry)
        await self._wait(entry, at_the_front=False)

    async def _wait(self, entry: Job, *, at_the_front: bool) -> None:
        turn = self._queued[entry] = self._loop.create_future()
        self._queued.move_to_end(entry, last=not at_the_front)
        self._timer = self._timer or self._loop.call_later(_TICK_SECONDS, self._tick)
        try:
            async with asyncio.timeout_at(entry.deadline):
                await turn
        except TimeoutError:
            raise Overloaded(
                f"others for {self._service!r} were ahead, so the request was not started"
            ) from None

    def note_sent(self, entry: Job) -> None:
        self._seeking.discard(entry)
        self._sent.add(entry)
        if entry.is_counted:
            self._running.add(entry)

    async def come_back(self, entry: Job, full_instances: int) -> None:
        """After a refusal. One that set out before any instance was known to be full may wait."""
        self._sent.discard(entry)
        self._running.discard(entry)
        if full_instances:
            if full_instances > self.full_instances:  # so that walk looked for too few
                self.full_instances, self._found = full_instances, None
            if not entry.is_counted and self._places() <= 0:
                await self._wait(entry, at_the_front=True)
            self._seek(entry)

    def note_found(self, chosen: Chosen, began: float) -> None:
        if self.full_instances and chosen.groups and not chosen.problem:
            self._found = chosen, began

    def found_since(self, made_at: float) -> Chosen | None:
        """The result of a recent walk that began after a request was made, while it waited here."""
        if self._found and max(made_at, self._loop.time() - _FOUND_SECONDS) < self._found[1]:
            return self._found[0]
        return None

    def note_needed(self, seconds: float) -> None:
        """The time that a handler is likely to take."""
        self._needed = seconds

    def leave(self, entry: Job) -> None:
        self._queued.pop(entry, None)
        self._seeking.discard(entry)
        if entry in self._sent:
            self._sent.remove(entry)
            self._running.discard(entry)
            self._starts_left += 1
            self._admit()

    def fail_all(self, error: QuadpeerError) -> None:
        for turn in self._queued.values():
            if not turn.done():
                turn.set_exception(type(error)(*error.args))

    def _room(self) -> int:
        if (now := self._loop.time()) >= self._tick_at:
            self._tick_at, self._starts_left = now + _TICK_SECONDS, _STARTS_PER_TICK
            # Those with too little time for a slot wait only for their deadlines.
            self._seeking = {e for e in self._seeking if e.deadline > now + self._needed}
        return min(self._starts_left, self._places())

    def _places(self) -> int:
        return limits.CHOOSING_REQUESTS + len(self._running) - len(self._seeking)

    def _seek(self, entry: Job) -> None:
        entry.is_counted = True
        self._seeking.add(entry)

    def _start(self, entry: Job) -> None:
        self._starts_left -= 1
        if self.full_instances:
            self._seek(entry)

    def _admit(self) -> None:
        too_late = self._loop.time() + _RUNS_OF_TIME * self._needed * bool(self.full_instances)
        while self._queued and self._room() > 0:
            entry, turn = self._queued.popitem(last=False)
            if not turn.done() and entry.deadline > too_late:
                self._start(entry)
                turn.set_result(None)

    def _tick(self) -> None:
        self._admit()
        self._timer = self._loop.call_later(_TICK_SECONDS, self._tick) if self._queued else None
