"""The visited peer's half of a region query: itself, its edges, and the gaps that it vouches for.

A peer that is joining or has lost touch stays silent, so that the walk waits or goes round it.
"""

from quadpeer import limits
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Report, Visit
from quadpeer.protocol.base.refs import Ref, Tags, fitting, same, tags_size
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.services.index import Index
from quadpeer.query.services import Services, services_size

_REPORT_BYTES = limits.MESSAGE_BYTES - 32


def room_for_edges(me: Ref, bits: int, tags: Tags, services: Services) -> int:
    """In bytes. A peer must keep this from falling below zero."""
    masks = 2 * bits // 8
    return _REPORT_BYTES - masks - me.size - tags_size(tags) - services_size(services)


class Reports(Mechanism):
    def __init__(self, links: Links, index: Index) -> None:
        self._index = index
        self._context = links.context
        self._table = links.table
        self._witness = links.witness

    def handlers(self) -> Handlers:
        return {Visit: self.on_visit}

    def on_visit(self, visit: Visit) -> None:
        context, table, me = self._context, self._table, self._context.me
        if not self._may_report_to(visit.origin):
            return
        tags = context.tags if visit.first_page and context.state is not State.LEAVING else None
        guides = table.contacts | table.quad
        vacant = self._witness.vouched() & ~sum(1 << level for level in guides)
        if visit.service:
            vacant |= self._index.barren(visit.service)
        services = (context.services or None) if tags is not None else None
        inside = sorted((level, w) for level, w in guides.items() if level >= visit.depth)
        room = room_for_edges(me, context.bits, tags or {}, services or {})
        edges = fitting((w for _, w in inside), room)
        rest = inside[len(edges)][0] if len(edges) < len(inside) else None
        report = Report(
            visit.id, me, tags, context.now, edges, table.doubts, rest, vacant, services
        )
        context.send(visit.origin, report)

    def _may_report_to(self, origin: Ref) -> bool:
        state = self._context.state
        if state is State.JOINING or state is State.ISOLATED:
            return state is State.ISOLATED and same(origin, self._context.me)
        # The first release takes every area without an edge for empty.
        return origin.edition > 0 or not any(map(self._witness.is_unsure, SIDES))
