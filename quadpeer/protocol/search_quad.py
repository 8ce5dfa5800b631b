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
        context, quad = self._context, self._table.quad
        if search.hops >= limits.HOPS:
            context.counters["searches_over_hop_limit"] += 1
            return
        if search.trace:
            context.send(search.origin, Hop(search.id, context.me, search.hops))
        height = (context.me.key ^ search.target).bit_length()
        level = context.bits - height
        w = quad.get(level) if level < search.depth else None
        # The paper checks all of Q here. Only the edge about to be used matters.
        if w and (w.key ^ search.target).bit_length() >= height:
            self._quad_tree.consistency_check()
            w = quad.get(level)
        if w:
            self._delegate(search, w, level)
        else:
            self._terminate(search, level)

    def plain_hop(self, search: Search) -> Ref | None:
        """The edge that `search` would forward over, if it would do nothing else. A driver may
        then count the hop and pass the message on itself, which is far quicker."""
        height = (self._key ^ search.target).bit_length()
        level = self._bits - height
        w = self._table.quad.get(level)
        if w is None or search.trace or search.careful or search.avoid:
            return None
        is_sound = level < search.depth and (w.key ^ search.target).bit_length() < height
        return w if is_sound and search.hops < limits.HOPS else None

    def _delegate(self, s: Search, w: Ref, level: int) -> None:
        self._context.send(w, Search(s.id, s.origin, s.target, s.depth, s.hops + 1, s.trace))

    def _terminate(self, search: Search, level: int) -> None:
        context = self._context
        in_area = level >= search.depth or level >= self._table.depth
        context.send(
            search.origin, Found(search.id, context.me, context.tags, search.hops, in_area)
        )
