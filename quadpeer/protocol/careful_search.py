"""SearchQuad, for an overlay where peers come and go.

The usual path is the paper's, at one datagram a hop. Two things are added:

- A peer that cannot vouch for a dead end stays silent, and the origin tries again. So a search
  that meets a join or a repair is delayed, where it would otherwise get a wrong answer.
- A retry is *careful*: each hop is acknowledged, so it finds a dead edge and goes round it.
"""

from dataclasses import replace

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.build_quad_tree import BuildQuadTree
from quadpeer.protocol.context import Context
from quadpeer.protocol.courier import Courier
from quadpeer.protocol.events import State
from quadpeer.protocol.messages import Search
from quadpeer.protocol.refs import Ref
from quadpeer.protocol.router import Router
from quadpeer.protocol.search_quad import SearchQuad
from quadpeer.protocol.table import Table


class CarefulSearch(SearchQuad):
    def __init__(
        self,
        context: Context,
        table: Table,
        quad_tree: BuildQuadTree,
        courier: Courier,
        router: Router,
    ) -> None:
        super().__init__(context, table, quad_tree)
        self._courier = courier
        self._router = router

    def _is_dead_end(self, level: int) -> bool:
        table = self._table
        may_be_inhabited = table.ref_at(level) or table.doubts >> level & 1
        return not may_be_inhabited and self._context.state is not State.JOINING

    def _delegate(self, s: Search, w: Ref) -> None:
        if not s.careful:
            SearchQuad._delegate(self, s, w)
        elif self._router.usable(w, s.avoid):
            self._courier.deliver(w, replace(s, hops=s.hops + 1))
        else:
            avoid = s.avoid if w.instance in s.avoid else (*s.avoid, w.instance)
            self._go_round(replace(s, avoid=avoid[-limits.AVOIDED_PEERS :]))

    def _get_past(self, search: Search) -> None:
        level = self._table.level(search.target)
        if level < search.depth and level in self._table.quad:
            super()._get_past(search)
        elif search.avoid and self._context.state not in (State.JOINING, State.LEAVING):
            self._go_round(search)

    def _go_round(self, search: Search) -> None:
        context = self._context
        area = Area.beside(context.me.key, self._table.level(search.target), context.bits)
        if hop := self._router.towards(area, search.avoid):
            self._courier.deliver(hop, replace(search, hops=search.hops + 1))
