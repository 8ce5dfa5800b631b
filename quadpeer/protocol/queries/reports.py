"""The visited peer's half of a region query: itself, its edges, and the gaps that it vouches for.

A peer that is joining or has lost touch stays silent, so that the walk waits or goes round it.
"""

from quadpeer import limits
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Report, Visit
from quadpeer.protocol.base.refs import Ref, fitting, same, tags_size
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links

_REPORT_BYTES = limits.MESSAGE_BYTES - 32


class Reports(Mechanism):
    def __init__(self, links: Links) -> None:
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
        inside = sorted((level, w) for level, w in guides.items() if level >= visit.depth)
        room = _REPORT_BYTES - me.size - tags_size(tags or {}) - 2 * context.bits // 8
        edges = fitting((w for _, w in inside), room)
        rest = inside[len(edges)][0] if len(edges) < len(inside) else None
        report = Report(visit.id, me, tags, context.now, edges, table.doubts, rest, vacant)
        context.send(visit.origin, report)

    def _may_report_to(self, origin: Ref) -> bool:
        state = self._context.state
        if state is State.JOINING or state is State.ISOLATED:
            return state is State.ISOLATED and same(origin, self._context.me)
        # The first release takes every area without an edge for empty.
        return origin.edition > 0 or not any(map(self._witness.is_unsure, SIDES))
