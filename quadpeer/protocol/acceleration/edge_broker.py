"""Finds the best quad edge for a peer in one area, or shows that the area is empty.

The peer's request, a QLinearize with the step CHOOSE, travels to the area, and then on to the peer
whose key is closest to the asker's by XOR. The edges then resemble a hypercube's, which spreads
searches evenly. Real positions are clustered, so a peer that already has several in-neighbours
from the asker's side passes the request on.

If the area is empty, the request ends at the list neighbour beside it. That peer answers VACANT,
provided that it can prove the gap (see `Placement`).
"""

from dataclasses import replace

from quadpeer.geometry.keys import Area
from quadpeer.protocol.base.messages import QLinearize, Step
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.paper.build_list import BuildList

CROWD = 2  # in-neighbours from one area, at which a peer passes a request on
PASSES = 6  # at most, for one request


class EdgeBroker:
    def __init__(self, links: Links, build_list: BuildList) -> None:
        self._context = links.context
        self._table = links.table
        self._list = build_list
        self._reliable = links.reliable
        self._router = links.router
        self._placement = links.placement
        self._reverse_edges = links.reverse_edges
        self._tombstones = links.tombstones

    def request(self, level: int, *, careful: bool) -> None:
        """As with a search, a careful request has every hop acknowledged."""
        me = self._context.me
        avoid = self._tombstones.latest_in(Area.beside(me.key, level, self._context.bits))
        self.route(me, QLinearize(Step.CHOOSE, me, 1 << level, careful=careful, avoid=avoid))

    def route(self, asker: Ref, request: QLinearize) -> None:
        level, shared = request.areas.bit_length() - 1, self._table.level(asker.key)
        if shared == level:
            self._route_inside(asker, level, request)
        elif 0 <= level < shared:
            self._route_towards(asker, level, request)
        else:
            self._list.linearize(asker)

    def _route_towards(self, asker: Ref, level: int, request: QLinearize) -> None:
        me, table = self._context.me, self._table
        area = Area.beside(me.key, level, self._context.bits)
        if hop := self._router.towards(area, request.avoid):
            self._send(hop, request, request)
        elif asker.incarnation != me.incarnation and self._is_vacant(level):
            across = table.neighbours[table.side(area.first)]
            vacant = QLinearize(Step.VACANT, me, hints=(across,) if across else ())
            self._send(asker, vacant, request)
        else:
            self._list.linearize(asker)  # the list is being repaired here; it will ask again

    def _is_vacant(self, level: int) -> bool:
        side = self._table.side_of_level(level)
        return bool(self._placement.areas_in_gap(side) >> level & 1) and self._placement.is_proven(
            side
        )

    def _route_inside(self, asker: Ref, level: int, request: QLinearize) -> None:
        context, table = self._context, self._table
        deeper = {
            depth: w
            for depth, w in (table.quad | table.contacts).items()
            if depth > level and depth == table.level(w.key) < context.bits
        }
        if request.passes == 0:
            differing = context.me.key ^ asker.key
            for depth in sorted(deeper):
                closer = differing >> (context.bits - depth - 1) & 1
                if closer and self._router.usable(deeper[depth], request.avoid):
                    self._send(deeper[depth], request, request)
                    return
        if request.passes < PASSES and self._reverse_edges.count_beside(asker) >= CROWD:
            others = [w for w in deeper.values() if self._router.usable(w, request.avoid)]
            if others:
                passed_on = replace(request, passes=request.passes + 1)
                self._send(context.rng.choice(others), passed_on, request)
                return
        if table.alone:  # it must have a neighbour, and know of its doubts, before it is an edge
            self._list.linearize(asker)
        self._reverse_edges.register(asker)
        self._send(asker, QLinearize(Step.ANSWER, context.me), request)

    def _send(self, to: Ref, message: QLinearize, request: QLinearize) -> None:
        if request.careful:
            self._reliable.deliver(to, message)
        else:
            self._context.send(to, message)
