"""SearchQuad (Algorithm 4 of the paper): follow the quad edge whose area holds the target.

Each hop lengthens the prefix shared with the target. A search carries all that it needs, so the
peers on its way keep no state for it.
"""

from quadpeer import limits
from quadpeer.protocol.build_quad_tree import BuildQuadTree
from quadpeer.protocol.context import Context
from quadpeer.protocol.messages import Found, Hop, Search
from quadpeer.protocol.refs import Ref
from quadpeer.protocol.table import Table


class SearchQuad:
    def __init__(self, context: Context, table: Table, quad_tree: BuildQuadTree) -> None:
        self._context = context
        self._key, self._bits = context.me.key, context.bits
        self._table = table
        self._quad_tree = quad_tree

    def search(self, search: Search) -> None:
        context = self._context
        if search.hops >= limits.HOPS:
            context.counters["searches_over_hop_limit"] += 1
            return
        if search.trace:
            context.send(search.origin, Hop(search.id, context.me, search.hops))
        level = self._bits - (self._key ^ search.target).bit_length()
        if level >= search.depth or level not in self._table.quad:
            self._terminate(search, level)
        elif w := self.edge_for(search.target, search.depth):
            self._delegate(search, w, level)
        else:
            # The paper checks all of Q for every search. Only the edge about to be used matters.
            self._quad_tree.consistency_check()
            self.search(search)

    def edge_for(self, target: int, depth: int) -> Ref | None:
        """The quad edge whose area holds the target. Forwarding over it is all that there is to
        do for a search that is neither traced nor careful, so a driver may do that itself."""
        height = (self._key ^ target).bit_length()
        level = self._bits - height
        w = self._table.quad.get(level)
        return w if w and level < depth and (w.key ^ target).bit_length() < height else None

    def _delegate(self, s: Search, w: Ref, level: int) -> None:
        self._context.send(w, Search(s.id, s.origin, s.target, s.depth, s.hops + 1, s.trace))

    def _terminate(self, search: Search, level: int) -> None:
        context = self._context
        in_area = level >= search.depth or level >= self._table.depth
        context.send(
            search.origin, Found(search.id, context.me, context.tags, search.hops, in_area)
        )
