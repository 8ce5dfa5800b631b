"""SearchQuad, for an overlay where peers come and go.

The usual path is the paper's, at one datagram a hop. Two things are added:

- A peer that has no edge towards the target, and is unsure whether that area is empty, does not
  answer. The origin then retries, so a join or a repair delays a search and never falsifies it.
- A retry is *careful*: each hop is acknowledged, so it finds a dead edge and goes round it. The
  lost message may have been the answer, so that is sent twice, and its sender probes the origin.
"""

from dataclasses import replace

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base.messages import Found, Search
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree
from quadpeer.protocol.paper.search_quad import SearchQuad, found_by


class CarefulSearch(SearchQuad):
    def __init__(self, links: Links, quad_tree: BuildQuadTree) -> None:
        super().__init__(links.context, links.table, quad_tree)
        self.reliable = links.reliable
        self._router = links.router
        self._detector = links.detector
        self._placement = links.placement

    def search(self, search: Search) -> None:
        context = self.context
        if search.careful and (search.trace or not self.edge_for(search.target, search.depth)):
            self._detector.suspect(search.origin)
        if self._placement.has_given_up_waiting and same(search.origin, context.me):
            # It can only name itself. The others may be alive, so it claims only its own position.
            own = self.table.level(search.target) >= search.depth
            context.send(context.me, found_by(context, search.id, context.me, 0, own))
        else:
            super().search(search)

    def ends_here(self, level: int, depth: int) -> bool:
        table, placement = self.table, self._placement
        if (is_leaving := self.context.is_leaving) or level >= depth:
            return not is_leaving
        if table.ref_at(level) or table.doubts >> level & 1 or placement.phase.joins:
            return False
        side = table.side_of_level(level)
        return not (placement.is_in_doubt(side) and placement.areas_in_gap(side) >> level & 1)

    def reply(self, search: Search, found: Found) -> None:
        for _ in range(1 + search.careful):
            self.context.send(search.origin, found)

    def delegate(self, s: Search, w: Ref) -> None:
        if not s.careful:
            SearchQuad.delegate(self, s, w)
        elif self._router.usable(w, s.avoid):
            self.reliable.deliver(w, replace(s, hops=s.hops + 1))
        else:
            avoid = s.avoid if w.incarnation in s.avoid else (*s.avoid, w.incarnation)
            self._go_round(replace(s, avoid=avoid[-limits.AVOIDED_PEERS :]))

    def get_past(self, search: Search) -> None:
        level = self.table.level(search.target)
        if level < search.depth and level in self.table.quad:
            super().get_past(search)
        elif search.avoid and not (self._placement.phase.joins or self.context.is_leaving):
            self._go_round(search)

    def _go_round(self, search: Search) -> None:
        context = self.context
        area = Area.beside(context.me.key, self.table.level(search.target), context.bits)
        if hop := self._router.towards(area, search.avoid):
            self.reliable.deliver(hop, replace(search, hops=search.hops + 1))
