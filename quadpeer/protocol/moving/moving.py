"""One incarnation's part in a move: ask for a successor, or take over, then linger and leave.

The driver must do two things. At `AnchorDue`, start a core at that anchor and call its `succeed`.
After `move` and at `TookOver`, look at the alarm of each of the peer's cores.
"""

import math
from collections.abc import Callable

from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import AnchorDue, State, TookOver
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import Linearize
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.membership.joining import Joining
from quadpeer.protocol.membership.leaving import Leaving
from quadpeer.protocol.moving.journey import Journey
from quadpeer.protocol.moving.markers import MoveMarkers


@struct
class _Travels:
    journey: Journey | None = None  # until the peer's first move


class Moving(Mechanism):
    def __init__(
        self,
        links: Links,
        joining: Joining,
        leaving: Leaving,
        markers: MoveMarkers,
        is_busy: Callable[[], bool],
    ) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._joining = joining
        self._leaving = leaving
        self._markers = markers
        self._is_busy = is_busy
        self._travels = links.context.own.part(_Travels)
        self._ready_at = self._leave_at = math.inf

    @property
    def journey(self) -> Journey | None:
        return self._travels.journey

    @property
    def has_moved(self) -> bool:
        return self.journey is not None

    @property
    def is_current(self) -> bool:
        return self.journey is None or self.journey.current is self._context

    def move(self, space: Space, position: Position, done: Callable[[], None] | None) -> None:
        self._travels.journey = journey = self.journey or Journey(space, self._context)
        journey.move(position, done)
        self._context.wake_by(self._context.now)

    def succeed(self, old: "Moving") -> None:
        """Join at this core's anchor, for the peer whose current incarnation is `old`."""
        journey = self.journey
        assert journey, "only a peer that has moved needs a new anchor"
        if old._context.state is State.READY:
            journey.enter(self._context)
            # Spares and contacts are left out. They do not tell this peer when they leave.
            edges = [*old._table.quad.values(), *filter(None, old._table.neighbours)]
            self._joining.begin_beside(old._context.me, edges)
        else:  # no one knows the old one, so there is nothing to hand over
            self._joining.resume(old._joining)
            journey.replace_all(self._context)
            old._context.wake_by(old._context.now)
            self._context.events.append(TookOver())

    def tick(self) -> None:
        if self.journey and self.journey.is_preparing(self._context):
            self._joining.lean_on(self.journey.current.me)
        if self.journey is None or self.is_current:
            self._leave_at = math.inf
        elif self._leave_at != math.inf:
            self._leave_at = self._context.no_later(self._leave_at, self._linger())
            successor = self.journey.current
            if self._joining.lost or successor.state is State.ISOLATED:
                self._introduce(successor.me)

    def poll(self) -> None:
        context, journey = self._context, self._travels.journey
        if journey is None or context.is_leaving:
            return
        if journey.is_preparing(context):
            if context.state is not State.READY or not self._is_indexed():
                return
            if journey.hand_over():
                context.events.append(TookOver())
        if not self.is_current:
            self._retire(journey)
        elif (context.state is State.READY or self._table.alone) and (due := journey.anchor_due()):
            context.events.append(AnchorDue(due))

    def _retire(self, journey: Journey) -> None:
        context = self._context
        context.is_superseded = True
        # Once the journey has dropped it, it no longer knows where the peer is, and must not stay.
        may_stay = context in journey.incarnations
        if self._leave_at == math.inf:
            linger = self._linger() if may_stay else 0.0
            self._leave_at = context.now + linger
            self._markers.mark_own_move(linger)
        if context.is_due(self._leave_at) or not may_stay:
            patience_ends = self._leave_at + timing.LINGER_WHILE_BUSY * context.period
            if may_stay and self._is_busy() and not context.is_due(patience_ends):
                context.wake_by(context.now + context.retry)
            else:
                if may_stay:
                    self._introduce(journey.current.me)
                self._leaving.begin()

    def _introduce(self, successor: Ref) -> None:
        """The two incarnations may be all that joins two parts of the overlay. So hand the
        successor to the list neighbours, which stay, and can delegate it until it is placed."""
        neighbours = [*filter(None, self._table.neighbours)]
        if successor not in neighbours:
            for neighbour in neighbours:
                self._reliable.deliver(neighbour, Linearize(successor))

    def _is_indexed(self) -> bool:
        """Whether the index has had time to list its services at the new anchor. Until then, a
        query for one of them would skip that area."""
        context = self._context
        self._ready_at = min(context.now, self._ready_at)  # in this order it mends a NaN too
        return not context.own.services or context.is_due(self._ready_at + self._spreading())

    def _linger(self) -> float:
        """Longer than most queries take. With services, it also covers a slow index."""
        return self._spreading() * (
            timing.LINGER_WITH_SERVICES if self._context.own.services else 1
        )

    def _spreading(self) -> float:
        context = self._context
        return max(
            timing.LINGER_AFTER_MOVE * context.period,
            timing.LINGER_AFTER_MOVE_RETRIES * context.retry,
        )
