"""Routing over everything a peer knows, round the peers that have fallen silent.

Outside an area, a message only ever moves along the list towards it, never past it. So it cannot
loop, and it ends either inside the area or at the gap in the list where the area would be.
"""

from collections.abc import Iterable

from quadpeer.geometry.keys import Area
from quadpeer.protocol import timing
from quadpeer.protocol.context import Context
from quadpeer.protocol.detector import Detector
from quadpeer.protocol.refs import Ref
from quadpeer.protocol.table import Table


class Router:
    def __init__(self, context: Context, table: Table, detector: Detector) -> None:
        self._context = context
        self._table = table
        self._detector = detector

    def usable(self, peer: Ref, avoid: tuple[int, ...] = ()) -> bool:
        if peer.instance in avoid:
            self._detector.suspect(peer)  # another peer's word is a reason to look, no more
            return False
        return not self._detector.shuns(peer)

    def closest_before(self, goal: int, avoid: tuple[int, ...] = ()) -> Ref | None:
        """The usable peer that lies between this one and the key `goal`, closest to the goal."""
        return self._best_between(self._table.routes(), goal, avoid)

    def towards(self, area: Area, avoid: tuple[int, ...]) -> Ref | None:
        """The next hop to an area of Q(v). Spares are second-hand, so they come last."""
        table = self._table
        for candidates in (table.routes(), table.flanks[table.side(area.first)].spares):
            inside = (w for w in candidates if area.holds(w.key) and self.usable(w, avoid))
            if hop := next(inside, None) or self._best_between(candidates, area.first, avoid):
                return hop
        return None

    def is_gapless(self, side: int) -> bool:
        """Whether this peer can vouch that no one lies between it and its neighbour there."""
        context, table = self._context, self._table
        if neighbour := table.neighbours[side]:
            return table.flanks[side].confirmed and not self._detector.shuns(neighbour)
        # No one can confirm the end of the list, but the other neighbour would have objected.
        other = 1 - side
        calm = context.is_due(table.flanks[side].changed_at + timing.CALM * context.period)
        return calm and (table.neighbours[other] is None or table.flanks[other].confirmed)

    def is_vacant(self, area: Area) -> bool:
        """Whether an area of Q(v) lies wholly in the gap beside this peer."""
        table = self._table
        side = table.side(area.first)
        neighbour = table.neighbours[side]
        beyond = neighbour is None or table.level(neighbour.key) < area.depth - 1
        return beyond and self.is_gapless(side)

    def _best_between(
        self, candidates: Iterable[Ref], goal: int, avoid: tuple[int, ...]
    ) -> Ref | None:
        best, low, high = None, *sorted((self._context.me.key, goal))
        rightwards = goal == high
        for w in candidates:
            if low < w.key < high and self.usable(w, avoid):
                best = w
                low, high = (w.key, high) if rightwards else (low, w.key)
        return best
