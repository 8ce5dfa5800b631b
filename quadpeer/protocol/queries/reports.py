"""The visited peer's half of a walk: answering a visit with a report.

A report describes the peer, lists its edges inside the area that was asked about, and names the
areas that it can prove to be empty. Edges that do not fit one datagram are left for another visit.
A peer that is joining or alone does not answer others, so the walk waits for it or goes round it.
"""

from collections.abc import Sequence

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Report, Visit
from quadpeer.protocol.base.refs import Ref, Tags, fitting, tags_size
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.extension import Extension
from quadpeer.query.services import Services, services_size

_REPORT_BYTES = limits.MESSAGE_BYTES - 44


def room_for_edges(
    me: Ref, bits: int, tags: Tags, services: Services, position: Position | None = None
) -> int:
    """The bytes left in a report. A peer must refuse tags and services that make this negative."""
    masks, moved = 2 * bits // 8, 3 + 9 * len(position) if position else 0
    return _REPORT_BYTES - masks - me.size - tags_size(tags) - services_size(services) - moved


def room_in(report: Report, bits: int) -> int:
    """The bytes that this report has for its edges, given all else that it holds."""
    tags, services = report.tags or {}, report.services or {}
    return room_for_edges(report.peer, bits, tags, services, report.position) - report.added_size


class Reports(Mechanism):
    def __init__(self, links: Links, extensions: Sequence[Extension]) -> None:
        self._context = links.context
        self._table = links.table
        self._placement = links.placement
        self._extensions = extensions

    def handlers(self) -> Handlers:
        return {Visit: self.on_visit}

    def on_visit(self, visit: Visit) -> None:
        context, table, origin = self._context, self._table, visit.origin
        if not self._placement.may_answer(origin):
            return
        next_hops = table.contacts | table.quad if table.contacts else table.quad
        vacant, inside, size = self._placement.proven_empty(), [], 0
        for level in sorted(next_hops):
            if vacant >> level & 1:
                vacant ^= 1 << level
            if level >= visit.depth:
                inside.append(next_hop := next_hops[level])
                size += next_hop.size
        edges = tuple(inside)
        report = Report(visit.id, context.me, None, context.now, edges, table.doubts, None, vacant)
        if visit.first_page and not context.is_leaving:
            report.tags, report.services = context.own.tags, context.services_for(origin)
            report.position = context.position
        for extension in self._extensions:
            extension.on_visit(visit, report)
        if edges and size > (room := room_in(report, context.bits)):
            report.edges = fitting(edges, room)
            report.rest = sorted(next_hops)[len(report.edges) - len(edges)]
        context.send(origin, report)
