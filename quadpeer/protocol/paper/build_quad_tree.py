"""BuildQuadTree (Algorithm 3 of the paper): one edge into each inhabited area of Q(v).

A peer asks its list neighbours for the areas it lacks, and keeps the first answer for good. It
also offers its edges to BuildList in turn, which connects a graph held only by quad edges.
"""

from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import EdgeChanged
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import QLinearize, Step
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.paper.build_list import BuildList


class BuildQuadTree(Mechanism):
    """Every name here is public, because a variant of these rules may use or override it."""

    def __init__(self, context: Context, table: Table, build_list: BuildList) -> None:
        self.context = context
        self.table = table
        self.build_list = build_list
        self.last_offered = self.last_asked = -1

    def handlers(self) -> Handlers:
        return {QLinearize: self.q_linearize}

    def quad_timeout(self) -> None:
        self.consistency_check()
        table = self.table
        if table.quad:
            self.last_offered = self.next_in_turn(list(table.quad), self.last_offered)
            self.build_list.linearize(table.quad[self.last_offered])
        area = 0
        if lacking := [level for level in range(table.depth) if level not in table.quad]:
            self.last_asked = self.next_in_turn(lacking, self.last_asked)
            area = 1 << self.last_asked
        for neighbour in filter(None, table.neighbours):
            self.context.send(neighbour, QLinearize(Step.ASK, self.context.me, area))

    def q_linearize(self, message: QLinearize) -> None:
        self.consistency_check()
        w = message.peer
        if w is None:
            return
        self.build_list.linearize(w)
        self.consider_edge(w)
        if message.areas and (answer := self.peer_in(message.areas.bit_length() - 1, of=w)):
            self.context.send(w, QLinearize(Step.ANSWER, answer))

    def consistency_check(self) -> None:
        """Leave one edge to an area, under its own level, and none inside A(v)."""
        table = self.table
        for level, w in list(table.quad.items()):
            if table.level(w.key) != level or w.key == self.context.me.key:
                del table.quad[level]
                self.context.events.append(EdgeChanged("quad", w, None))
                self.build_list.linearize(w)
                self.consider_edge(w)
            elif table.is_closer(w):
                self.build_list.linearize(w)

    def consider_edge(self, w: Ref) -> None:
        """Take w as a quad edge if it lies in an area of Q(v) that has none yet."""
        level = self.table.level(w.key)
        if level < self.table.depth and level not in self.table.quad:
            self.table.add_edge(level, w)

    def peer_in(self, level: int, of: Ref) -> Ref | None:
        """This peer or one of its edges, if it lies in that level's area of Q(of)."""
        height = self.context.bits - level
        candidates = self.context.me, *self.table.quad.values()
        return next((w for w in candidates if (w.key ^ of.key).bit_length() == height), None)

    def next_in_turn(self, levels: list[int], last: int) -> int:
        return min((level for level in levels if level > last), default=min(levels))
