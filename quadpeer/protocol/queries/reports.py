"""The visited peer's half of a region query: itself, its edges, and the gaps that it vouches for.

A peer that is joining or has lost touch stays silent, so that the walk waits or goes round it.
"""

from collections.abc import Callable

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Lease, Report, Visit
from quadpeer.protocol.base.refs import Ref, Tags, fitting, same, tags_size
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.moving.markers import MoveMarkers
from quadpeer.protocol.services.index import Index
from quadpeer.query.services import Services, services_size

_REPORT_BYTES = limits.MESSAGE_BYTES - 44


def room_for_edges(
    me: Ref, bits: int, tags: Tags, services: Services, position: Position | None = None
) -> int:
    """In bytes. A peer must keep this from falling below zero."""
    masks, moved = 2 * bits // 8, 3 + 9 * len(position) if position else 0
    return _REPORT_BYTES - masks - me.size - tags_size(tags) - services_size(services) - moved


class Reports(Mechanism):
    def __init__(self, links: Links, index: Index, markers: MoveMarkers) -> None:
        self._context = links.context
        self._table = links.table
        self._gap_proof = links.gap_proof
        self._index = index
        self._markers = markers
        self.grant: Callable[[Lease], bool] = lambda lease: False

    def handlers(self) -> Handlers:
        return {Visit: self.on_visit}

    def on_visit(self, visit: Visit) -> None:
        context, table, origin = self._context, self._table, visit.origin
        is_ready = context.state is State.READY
        if not (is_ready and origin.edition) and not self._may_report_to(origin):
            return
        next_hops = table.contacts | table.quad if table.contacts else table.quad
        vacant, inside, size = self._gap_proof.proven_empty(), [], 0
        for level in sorted(next_hops):
            if vacant >> level & 1:
                vacant ^= 1 << level
            if level >= visit.depth:
                inside.append(next_hop := next_hops[level])
                size += next_hop.size
        if visit.service:
            vacant |= self._index.areas_without(visit.service)
        edges = tuple(inside)
        report = Report(visit.id, context.me, None, context.now, edges, table.doubts, None, vacant)
        report.moved_ago = self._markers.moved_ago()
        # The first release would take an old anchor for a second peer.
        is_double = context.is_superseded and not origin.edition
        if visit.first_page and (is_ready or not context.is_leaving) and not is_double:
            report.tags, report.services = context.tags, context.services or None
            report.position = context.position
        if visit.lease:
            self._lease(visit.lease, visit.first_page, report)
        if edges and size > (room := self._room_in(report)):
            report.edges = fitting(edges, room)
            report.rest = sorted(next_hops)[len(report.edges) - len(edges)]
        context.send(origin, report)

    def _lease(self, lease: Lease, is_first_page: bool, report: Report) -> None:
        report.is_leased = self.grant(lease) if is_first_page else True
        key, neighbours = self._context.me.key, filter(None, self._table.neighbours)
        monitor = min(neighbours, key=lambda w: w.key ^ key, default=None)
        if is_first_page and monitor and monitor.size <= self._room_in(report):
            report.monitor = monitor

    def _room_in(self, report: Report) -> int:
        tags, services = report.tags or {}, report.services or {}
        room = room_for_edges(report.peer, self._context.bits, tags, services, report.position)
        return room - report.monitor.size if report.monitor else room

    def _may_report_to(self, origin: Ref) -> bool:
        state = self._context.state
        if state is State.JOINING or state is State.ISOLATED:
            return state is State.ISOLATED and same(origin, self._context.me)
        # The first release takes every area without an edge for empty.
        return origin.edition > 0 or not any(map(self._gap_proof.is_unsure, SIDES))
