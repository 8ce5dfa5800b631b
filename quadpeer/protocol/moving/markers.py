"""Making sure that no walk misses a peer that moves.

A walk could pass the new anchor before the peer has joined there, and the old one after it has
left. So an old instance leaves a *marker* with its list neighbours, who pass it on to their next
ones. A peer's report says how long ago the latest mover beside it, that has now gone, took its new
anchor. If that is since the walk began, the walk starts again. Lingering makes this rare.
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import MoveMarker
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.links.links import Links


class MoveMarkers(Mechanism):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._markers: list[tuple[float, float]] = []  # when it took over, and when it goes
        self._told: list[Ref | None] = [None, None]
        self._was_leaving = False

    def handlers(self) -> Handlers:
        return {MoveMarker: self.on_marker}

    def moved_ago(self) -> float | None:
        if not self._markers:
            return None
        context = self._context
        # A marker's times are late by its own delay.
        gone = [at for at, goes_at in self._markers if goes_at - context.retry <= context.now]
        return max(context.now - max(gone), 0.0) if gone else None

    def leave_one(self, linger: float) -> None:
        self._keep(self._context.now, self._context.now + linger)
        self._told = [None, None]
        self.poll()

    def on_marker(self, marker: MoveMarker) -> None:
        now = self._context.now
        if marker.recipient == self._context.me.incarnation:  # or it has bounced
            for ago, goes_in in marker.moves:
                self._keep(now - max(ago, 0.0), now + goes_in)
            if self._context.is_leaving:
                self._told = [None, None]
                self.poll()

    def tick(self) -> None:
        context = self._context
        life = timing.MOVE_MARKER_LIFE * context.period
        self._markers = [
            (at, context.no_later(goes_at, life))
            for at, goes_at in self._markers
            if 0 <= context.now - at <= life
        ]

    def poll(self) -> None:
        context, neighbours = self._context, self._table.neighbours
        if not self._markers:
            return
        if context.is_leaving and not self._was_leaving:
            self._was_leaving, self._told = True, [None, None]
        for neighbour, told in zip(neighbours, self._told, strict=True):
            if neighbour and neighbour is not told and neighbour.edition:
                moves = tuple((context.now - at, goes - context.now) for at, goes in self._markers)
                self._reliable.deliver(neighbour, MoveMarker(neighbour.incarnation, moves))
        self._told = list(neighbours)

    def _keep(self, at: float, goes_at: float) -> None:
        """One that took over no earlier and goes no later says all that another does."""
        now, markers = self._context.now, self._markers
        if not markers:
            self._told = list(self._table.neighbours)
        if not any(a >= at and g <= max(goes_at, now) for a, g in markers):
            markers[:] = [(a, g) for a, g in markers if a > at or max(g, now) < goes_at]
            markers.append((at, goes_at))
        if len(markers) > limits.MOVE_MARKERS:
            (a, g), (b, h) = markers.pop(0), markers.pop(0)
            markers.insert(0, (max(a, b), min(g, h)))
