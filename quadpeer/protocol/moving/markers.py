"""Move markers, which make sure that no walk misses a peer that moves.

A walk could pass the new anchor before the peer has joined there, and the old anchor after it has
left. So the old incarnation leaves a *marker* with its list neighbours, which says when the new one
took over. A peer that holds markers copies them to each new list neighbour. Once the old one has
gone, the holder's reports limit the age of a walk to the time since the takeover, and an older walk
starts again. That is rare, because the old incarnation stays for longer than most walks take.
"""

from typing import NamedTuple

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers
from quadpeer.protocol.base.messages import MoveMarker, Report, Visit
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.extension import Extension


class Marker(NamedTuple):
    took_over_at: float  # the new incarnation
    leaves_at: float  # the old one


class MoveMarkers(Extension):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._markers: list[Marker] = []
        self._told: list[Ref | None] = [None, None]  # the neighbours that have the markers
        self._was_leaving = False

    def handlers(self) -> Handlers:
        return {MoveMarker: self.on_marker}

    def mark_own_move(self, linger: float) -> None:
        """A new incarnation has just taken over, and this one will leave in `linger` seconds."""
        self._keep(Marker(self._context.now, self._context.now + linger))
        self._told = [None, None]
        self.poll()

    def on_visit(self, visit: Visit, report: Report) -> None:
        if self._markers:
            report.max_walk_age = self._max_walk_age()
        # Release 0.1.0 knows no moves, and would list the old incarnation as a second peer.
        if self._context.is_superseded and not visit.origin.edition:
            report.tags = report.services = report.position = None

    def on_marker(self, message: MoveMarker) -> None:
        now = self._context.now
        # A message that could not be delivered comes back to its sender, which must ignore it.
        if message.recipient == self._context.me.incarnation:
            for ago, leaves_in in message.moves:
                self._keep(Marker(now - max(ago, 0.0), now + leaves_in))
            # A leaver passes markers on, but only away from their sender. Two leavers side by side
            # would otherwise pass them back and forth, and each copy would make two more.
            if self._context.is_leaving and (sender := self._reliable.latest_sender):
                self._told[1 - self._table.side(sender.key)] = None
                self.poll()

    def tick(self) -> None:
        context = self._context
        life = timing.MOVE_MARKER_LIFE * context.period
        self._markers = [
            Marker(took_over_at, context.no_later(leaves_at, life))
            for took_over_at, leaves_at in self._markers
            if 0 <= context.now - took_over_at <= life
        ]

    def poll(self) -> None:
        context, neighbours = self._context, self._table.neighbours
        if not self._markers:
            return
        if context.is_leaving and not self._was_leaving:
            self._was_leaving, self._told = True, [None, None]
        for neighbour, told in zip(neighbours, self._told, strict=True):
            if neighbour and neighbour is not told and neighbour.edition:
                now = context.now
                moves = tuple((now - m.took_over_at, m.leaves_at - now) for m in self._markers)
                self._reliable.deliver(neighbour, MoveMarker(neighbour.incarnation, moves))
        self._told = list(neighbours)

    def _max_walk_age(self) -> float | None:
        now, retry = self._context.now, self._context.retry
        # A marker's times are late by however long it took to arrive, so allow one retry for that.
        gone = [m.took_over_at for m in self._markers if m.leaves_at - retry <= now]
        return max(now - max(gone), 0.0) if gone else None

    def _keep(self, new: Marker) -> None:
        markers = self._markers
        if not markers:
            self._told = list(self._table.neighbours)
        if not any(self._covers(marker, new) for marker in markers):
            markers[:] = [marker for marker in markers if not self._covers(new, marker)]
            markers.append(new)
        if len(markers) > limits.MOVE_MARKERS:  # merge the two oldest into one that covers both
            a, b = markers[:2]
            took_over_at = max(a.took_over_at, b.took_over_at)
            markers[:2] = [Marker(took_over_at, min(a.leaves_at, b.leaves_at))]

    def _covers(self, one: Marker, other: Marker) -> bool:
        """Whether `one` restarts every walk that `other` would, from now on."""
        applies_in_time = one.leaves_at <= max(other.leaves_at, self._context.now)
        return applies_in_time and one.took_over_at >= other.took_over_at
