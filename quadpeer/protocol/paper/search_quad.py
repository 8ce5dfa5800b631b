"""SearchQuad (Algorithm 4 of the paper): follow the quad edge whose area holds the target.

Each hop lengthens the prefix shared with the target. A search carries all that it needs, so the
peers on its way keep no state for it.
"""

from quadpeer import limits
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Found, Hop, Search
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree


def found_by(context: Context, search_id: int, origin: Ref, hops: int, in_area: bool) -> Found:
    services = context.services_for(origin) if context.own.services else None
    return Found(search_id, context.me, context.own.tags, hops, in_area, services, context.position)


class SearchQuad(Mechanism):
    """Every name here is public, because a variant of these rules may use or override it."""

    def __init__(self, context: Context, table: Table, quad_tree: BuildQuadTree) -> None:
        self.context = context
        self.key, self.bits = context.me.key, context.bits
        self.table = table
        self.quad_tree = quad_tree

    def handlers(self) -> Handlers:
        return {Search: self.search}

    def search(self, search: Search) -> None:
        context = self.context
        if search.hops >= limits.HOPS:
            context.counters["searches_over_hop_limit"] += 1
            return
        if search.trace:
            context.send(search.origin, Hop(search.id, context.me, search.hops))
        if w := self.edge_for(search.target, search.depth):
            self.delegate(search, w)
        elif found := self.answer(
            search.id, search.origin, search.target, search.depth, search.hops
        ):
            self.reply(search, found)
        else:
            self.get_past(search)

    # The next two change no state, so `wire.express` calls them to serve a plain search in place.

    def edge_for(self, target: int, depth: int) -> Ref | None:
        """The quad edge whose area holds the target."""
        height = (self.key ^ target).bit_length()
        level = self.bits - height
        w = self.table.quad.get(level)
        return w if w and level < depth and (w.key ^ target).bit_length() < height else None

    def answer(
        self, search_id: int, origin: Ref, target: int, depth: int, hops: int
    ) -> Found | None:
        """This peer's answer, if the search ends here."""
        context, level = self.context, self.table.level(target)
        if not self.ends_here(level, depth):
            return None
        in_area = level >= depth or level >= self.table.depth
        return found_by(context, search_id, origin, hops, in_area)

    def ends_here(self, level: int, depth: int) -> bool:
        return level >= depth or level not in self.table.quad

    def reply(self, search: Search, found: Found) -> None:
        self.context.send(search.origin, found)

    def delegate(self, s: Search, w: Ref) -> None:
        self.context.send(w, Search(s.id, s.origin, s.target, s.depth, s.hops + 1, s.trace))

    def get_past(self, search: Search) -> None:
        # The paper checks all of Q for every search. Only the edge about to be used matters.
        self.quad_tree.consistency_check()
        self.search(search)
