"""The messages of region queries: sending and repeating visits, and reporting to others' visits.

If an area's guide stays silent, or there is none, a careful search finds another peer there or
shows that the area is vacant. An area that is still open at the deadline makes the answer
incomplete, so an answer is never silently short.
"""

from dataclasses import dataclass, field
from functools import partial

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.geometry.regions import Region
from quadpeer.protocol import timing
from quadpeer.protocol.context import Context
from quadpeer.protocol.events import State
from quadpeer.protocol.lookups import Lookups
from quadpeer.protocol.messages import Found, Report, Visit
from quadpeer.protocol.refs import ANYONE, Ref, Tags, fitting, same, tags_size
from quadpeer.protocol.region_query import Lead, OnAnswer, RegionQuery
from quadpeer.protocol.table import Table

_REPORT_BYTES = limits.MESSAGE_BYTES - 30


@dataclass(slots=True)
class _Walk:
    id: int
    query: RegionQuery
    deadline: float
    done: OnAnswer
    open: "dict[int, _OpenVisit]" = field(default_factory=dict)


@dataclass(slots=True)
class _OpenVisit:
    id: int
    walk: _Walk
    lead: Lead
    retry_at: float = 0.0
    tries: int = 0
    lookup: int | None = None


class Visits:
    def __init__(self, context: Context, table: Table, lookups: Lookups) -> None:
        self._context = context
        self._table = table
        self._lookups = lookups
        self._walks: dict[int, _Walk] = {}
        self._open: dict[int, _OpenVisit] = {}

    def __len__(self) -> int:
        return len(self._walks) + len(self._open)

    def start(
        self, region: Region, tags: Tags, k: int | None, timeout: float, done: OnAnswer
    ) -> int:
        context = self._context
        if len(self._walks) >= limits.REGION_QUERIES:
            raise Overloaded(
                f"this peer already has {limits.REGION_QUERIES} region queries in flight"
            )
        query = RegionQuery(context.me, context.bits, region, tags, k)
        walk = _Walk(context.new_id(), query, context.now + timeout, done)
        self._walks[walk.id] = walk
        context.wake_by(walk.deadline)
        self._advance(walk)
        return walk.id

    def cancel(self, walk_id: int) -> None:
        if walk := self._walks.pop(walk_id, None):
            for visit in list(walk.open.values()):
                self._close(visit)

    def on_visit(self, visit: Visit) -> None:
        context, table = self._context, self._table
        if context.state is State.JOINING:
            return
        me = context.me
        tags = context.tags if visit.first_page and context.state is not State.LEAVING else None
        inside = sorted(
            (level, w) for level, w in (table.contacts | table.quad).items() if level >= visit.depth
        )
        room = _REPORT_BYTES - me.size - tags_size(tags or {}) - table.doubts.bit_length() // 8
        edges = fitting((w for _, w in inside), room)
        rest = inside[len(edges)][0] if len(edges) < len(inside) else None
        context.send(
            visit.origin, Report(visit.id, me, tags, context.now, edges, table.doubts, rest)
        )

    def on_report(self, report: Report) -> None:
        visit = self._open.get(report.id)
        if visit and same(visit.lead.guide, report.peer):
            self._close(visit)
            visit.walk.query.absorb(visit.lead, report)
            self._advance(visit.walk)

    def poll(self) -> None:
        context = self._context
        for walk in list(self._walks.values()):
            if context.is_due(walk.deadline):
                self._finish(walk, complete=False)
                continue
            for visit in list(walk.open.values()):
                if context.is_due(visit.retry_at):
                    self._try(visit)
            self._advance(walk)

    def _advance(self, walk: _Walk) -> None:
        query = walk.query
        for visit in [visit for visit in walk.open.values() if not query.matters(visit.lead)]:
            self._close(visit)
        # A silent guide holds up no other area, within a bound.
        prompt = sum(visit.tries == 1 for visit in walk.open.values())
        room = min(query.window - prompt, 2 * limits.VISITS_IN_FLIGHT - len(walk.open))
        while room > 0 and query.has_leads():
            room -= 1
            visit = _OpenVisit(self._context.new_id(), walk, query.next_lead())
            self._open[visit.id] = walk.open[visit.id] = visit
            self._try(visit)
        if query.is_full() or not walk.open:
            # An isolated peer cannot tell whether the others died or it was cut off.
            self._finish(walk, complete=not walk.open and self._context.state is not State.ISOLATED)

    def _try(self, visit: _OpenVisit) -> None:
        context, lead = self._context, visit.lead
        visit.tries += 1
        visit.retry_at = context.now + timing.backoff(visit.tries) * context.retry
        context.wake_by(visit.retry_at)
        if lead.guide:
            context.send(lead.guide, Visit(visit.id, context.me, lead.area.depth, lead.first_page))
        silent = visit.tries > timing.VISITS_TO_GIVE_UP and not same(lead.guide, context.me)
        if (silent or lead.guide is None) and visit.lookup is None:
            self._look_for_a_guide(visit)

    def _look_for_a_guide(self, visit: _OpenVisit) -> None:
        area, guide = visit.lead.area, visit.lead.guide
        if len(self._lookups) < limits.QUERIES:
            visit.lookup = self._lookups.start(
                area.first,
                area.depth,
                visit.walk.deadline - self._context.now,
                partial(self._on_guide_found, visit),
                avoid=(guide.instance if guide else ANYONE,),
            )

    def _on_guide_found(self, visit: _OpenVisit, outcome: tuple[Found | None, list[Ref]]) -> None:
        found, _path = outcome
        if found is None:
            return
        lead = visit.lead
        if lead.area.holds(found.peer.key):
            lead.first_page |= not same(lead.guide, found.peer)
            lead.guide, visit.tries, visit.lookup = found.peer, 0, None
            self._try(visit)
        else:
            self._close(visit)
            self._advance(visit.walk)

    def _close(self, visit: _OpenVisit) -> None:
        del self._open[visit.id], visit.walk.open[visit.id]
        if visit.lookup is not None:
            self._lookups.cancel(visit.lookup)

    def _finish(self, walk: _Walk, *, complete: bool) -> None:
        self.cancel(walk.id)
        self._context.counters["answers_incomplete"] += not complete
        walk.done(walk.query.answer(complete=complete))
