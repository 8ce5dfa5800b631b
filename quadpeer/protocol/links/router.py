"""Picks the next hop towards a key or an area from all known peers, avoiding unreachable ones.

A message for an area only ever moves along the list towards that area, and never past it. So it
cannot loop, and it ends either inside the area or at the gap in the list where the area would be.
"""

from collections.abc import Iterable

from quadpeer.geometry.keys import Area
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.links.detector import Detector


class Router:
    def __init__(self, context: Context, table: Table, detector: Detector) -> None:
        self._context = context
        self._table = table
        self._detector = detector

    def usable(self, peer: Ref, avoid: tuple[int, ...] = ()) -> bool:
        if peer.incarnation in avoid:
            self._detector.suspect(peer)  # another peer found it silent, so probe it too
            return False
        return not self._detector.is_unreachable(peer)

    def closest_before(self, goal: int, avoid: tuple[int, ...] = ()) -> Ref | None:
        """The usable peer that lies between this one and the key `goal`, closest to the goal."""
        return self._best_between(self._table.routes(), goal, avoid)

    def towards(self, area: Area, avoid: tuple[int, ...]) -> Ref | None:
        """The next hop to an area of Q(v). Spares are not probed, so they are tried last."""
        table = self._table
        for candidates in (table.routes(), table.neighbour_states[table.side(area.first)].spares):
            inside = (w for w in candidates if area.holds(w.key) and self.usable(w, avoid))
            if hop := next(inside, None) or self._best_between(candidates, area.first, avoid):
                return hop
        return None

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
