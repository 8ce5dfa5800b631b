"""The sender's queues of requests that wait for a slot, one for each instance that is full.

A request stands in the queues of all the instances that could serve it, and takes the first slot
that any holds for it. `capacity.py` is the other end.
"""

import asyncio
import random
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.errors import Overloaded, QuadpeerError
from quadpeer.node.asking.choosing import Candidate
from quadpeer.rpc.errors import AtCapacity

_PAUSE_SECONDS = 0.25  # after an instance had no room even for a reservation

Reserve: TypeAlias = Callable[[str, Candidate, int, Callable[[float], None]], Awaitable[None]]


class Turn(NamedTuple):
    """An instance to ask now. It holds a slot for the ticket until the reservation is cancelled."""

    candidate: Candidate
    ticket: int | None = None
    reservation: asyncio.Task[None] | None = None

    def end(self) -> None:
        if self.reservation:
            self.reservation.cancel()


@dataclass(slots=True, eq=False)
class _Queued:
    turn: asyncio.Future[Turn]
    deadline: float
    on_needed: Callable[[float], None]


@dataclass(slots=True)
class _Queue:
    key: Hashable
    service: str
    candidate: Candidate
    waiters: OrderedDict[_Queued, Candidate] = field(default_factory=OrderedDict)
    reservations: dict[int, asyncio.Task[None]] = field(default_factory=dict)  # with no slot yet


class Queues:
    def __init__(self, reserve: Reserve) -> None:
        self._reserve = reserve
        self._loop = asyncio.get_running_loop()
        self._queues: dict[Hashable, _Queue] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._tickets = random.Random()

    def refusal(self, service: str, candidate: Candidate) -> AtCapacity | None:
        """What asking an instance would come to, if others already wait for it."""
        if self._queues and _key(service, candidate) in self._queues:
            return AtCapacity(f"{service!r} is at its capacity on {candidate.peer.name}")
        return None

    async def wait(
        self,
        service: str,
        full: Iterable[Candidate],
        deadline: float,
        turn: asyncio.Future[Turn] | None = None,
        on_needed: Callable[[float], None] = lambda _: None,
    ) -> Turn:
        """The first turn at any of these. Whoever gives `turn` may set it to end the wait.

        `on_needed` is told the time that a handler needs, when its slot is offered to this request.
        """
        waiter = _Queued(turn or self._loop.create_future(), deadline, on_needed)
        queues = [self._join(service, candidate, waiter) for candidate in full]
        try:
            async with asyncio.timeout_at(deadline):
                return await waiter.turn
        except BaseException as error:
            if not waiter.turn.cancelled() and not waiter.turn.exception():
                waiter.turn.result().end()
            if not isinstance(error, TimeoutError):
                raise
            where = queues[0].candidate.peer.name if len(queues) == 1 else f"{len(queues)} peers"
            raise Overloaded(
                f"{service!r} stayed at its capacity on {where}, so the request was not started"
            ) from None
        finally:
            for queue in queues:
                queue.waiters.pop(waiter, None)
                self._adjust(queue)

    def fail_all(self, error: QuadpeerError) -> None:
        for queue in self._queues.values():
            for waiter in queue.waiters:
                if not waiter.turn.done():
                    waiter.turn.set_exception(type(error)(*error.args))

    def _join(self, service: str, candidate: Candidate, waiter: _Queued) -> _Queue:
        if (queue := self._queues.get(key := _key(service, candidate))) is None:
            queue = self._queues[key] = _Queue(key, service, candidate)
        queue.waiters[waiter] = candidate
        self._adjust(queue)
        return queue

    def _adjust(self, queue: _Queue) -> None:
        """Keeps a reservation for each of the first waiters, and drops a queue that has none."""
        wanted = min(len(queue.waiters), limits.RESERVATIONS)
        while len(queue.reservations) > wanted:
            queue.reservations.popitem()[1].cancel()
        while len(queue.reservations) < wanted:
            ticket = self._tickets.getrandbits(63)
            task = queue.reservations[ticket] = self._loop.create_task(self._stand(queue, ticket))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        if not wanted and self._queues.get(queue.key) is queue:
            del self._queues[queue.key]

    async def _stand(self, queue: _Queue, ticket: int) -> None:
        try:
            await self._reserve(
                queue.service,
                queue.candidate,
                ticket,
                lambda needed: self._call_next(queue, ticket, needed),
            )
        except Overloaded:
            await asyncio.sleep(_PAUSE_SECONDS)
            queue.reservations.pop(ticket, None)
        except QuadpeerError:
            pass
        if queue.reservations.pop(ticket, None):
            # The instance has left or failed. Each waiter learns which by asking it.
            for waiter, candidate in queue.waiters.items():
                if not waiter.turn.done():
                    waiter.turn.set_result(Turn(candidate))
            queue.waiters.clear()
        self._adjust(queue)

    def _call_next(self, queue: _Queue, ticket: int, needed: float) -> None:
        """Passes over those with less time than the handler needs: they would waste the slot."""
        if (reservation := queue.reservations.pop(ticket, None)) is None:
            return
        done_at = self._loop.time() + needed
        while queue.waiters:
            waiter, candidate = queue.waiters.popitem(last=False)
            waiter.on_needed(needed)
            if not waiter.turn.done() and waiter.deadline > done_at:
                waiter.turn.set_result(Turn(candidate, ticket, reservation))
                break
        else:
            reservation.cancel()
        self._adjust(queue)


def _key(service: str, candidate: Candidate) -> Hashable:
    peer = candidate.peer
    return service, peer.address, candidate.incarnation or (peer.name, *peer.position)
