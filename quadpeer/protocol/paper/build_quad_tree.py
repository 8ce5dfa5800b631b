"""BuildQuadTree (Algorithm 3 of the paper): one edge into each inhabited area of Q(v).

A peer asks its list neighbours for the areas it lacks, and keeps the first answer for good. It
also offers its edges to BuildList in turn, which connects a graph held only by quad edges.
"""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import QLinearize, Step
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.paper.build_list import BuildList


class BuildQuadTree(Mechanism):
    def __init__(self, context: Context, table: Table, build_list: BuildList) -> None:
        self._context = context
        self._table = table
        self._list = build_list
        self._last_offered = self._last_asked = -1

    def handlers(self) -> Handlers:
        return {QLinearize: self.q_linearize}

    def quad_timeout(self) -> None:
        self.consistency_check()
        table = self._table
        if table.quad:
            self._last_offered = _next_in_turn(list(table.quad), self._last_offered)
            self._list.linearize(table.quad[self._last_offered])
        area = 0
        if lacking := [level for level in range(table.depth) if level not in table.quad]:
            self._last_asked = _next_in_turn(lacking, self._last_asked)
            area = 1 << self._last_asked
        for neighbour in filter(None, table.neighbours):
            self._context.send(neighbour, QLinearize(Step.ASK, self._context.me, area))

    def q_linearize(self, message: QLinearize) -> None:
        self.consistency_check()
        w = message.peer
        if w is None:
            return
        self._list.linearize(w)
        self._take_if_lacking(w)
        if message.areas and (answer := self._peer_in(message.areas.bit_length() - 1, of=w)):
            self._context.send(w, QLinearize(Step.ANSWER, answer))

    def consistency_check(self) -> None:
        """Leave one edge to an area, under its own level, and none inside A(v)."""
        table = self._table
        for level, w in list(table.quad.items()):
            if table.level(w.key) != level or w.key == self._context.me.key:
                del table.quad[level]
                self._list.linearize(w)
                self._take_if_lacking(w)
            elif table.is_closer(w):
                self._list.linearize(w)

    def _take_if_lacking(self, w: Ref) -> None:
        level = self._table.level(w.key)
        if level < self._table.depth and level not in self._table.quad:
            self._table.add_edge(level, w)

    def _peer_in(self, level: int, of: Ref) -> Ref | None:
        """This peer or one of its edges, if it lies in that level's area of Q(of)."""
        height = self._context.bits - level
        candidates = self._context.me, *self._table.quad.values()
        return next((w for w in candidates if (w.key ^ of.key).bit_length() == height), None)


def _next_in_turn(levels: list[int], last: int) -> int:
    return min((level for level in levels if level > last), default=min(levels))
