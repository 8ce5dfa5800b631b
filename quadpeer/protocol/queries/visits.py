"""The steering peer's half of a region query: sending visits, and repeating them.

A guide that cannot vouch for an area yet is asked again. If one stays silent or leaves, a careful
search finds another. An area that is still open at the deadline makes the answer incomplete, so an
answer is never silently short.
"""

from dataclasses import dataclass, field
from functools import partial

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Found, Report, Visit
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.lookups import Lookups
from quadpeer.protocol.queries.region_query import Lead, Need, Obstacle, OnAnswer, RegionQuery
from quadpeer.query.question import Question


@dataclass(slots=True)
class _Walk:
    id: int
    query: RegionQuery
    deadline: float
    done: OnAnswer
    poll_at: float = 0.0
    open: "dict[int, _OpenVisit]" = field(default_factory=dict)  # by the guide's instance


@dataclass(slots=True)
class _OpenVisit:
    id: int
    walk: _Walk
    guide: Ref
    depth: int
    leads: list[Lead]
    sent_at: float = 0.0
    retry_at: float = 0.0
    tries: int = 0
    lookup: int | None = None


class Visits(Mechanism):
    def __init__(self, links: Links, lookups: Lookups) -> None:
        self._context = links.context
        self._lookups = lookups
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._walks: dict[int, _Walk] = {}
        self._open: dict[int, _OpenVisit] = {}

    def __len__(self) -> int:
        return len(self._walks) + len(self._open)

    def handlers(self) -> Handlers:
        return {Report: self.on_report}

    def start(self, question: Question, timeout: float, done: OnAnswer) -> int:
        context = self._context
        if len(self._walks) >= limits.REGION_QUERIES:
            raise Overloaded(
                f"this peer already has {limits.REGION_QUERIES} region queries in flight"
            )
        query = RegionQuery(context.me, context.bits, question)
        walk = _Walk(context.new_id(), query, context.now + timeout, done)
        self._walks[walk.id] = walk
        context.wake_by(walk.deadline)
        self._advance(walk)
        return walk.id

    def cancel(self, walk_id: int) -> None:
        if walk := self._walks.pop(walk_id, None):
            for visit in list(walk.open.values()):
                self._close(visit)

    def on_report(self, report: Report) -> None:
        visit = self._open.get(report.id)
        if visit and same(visit.guide, report.peer):
            if visit.tries == 1 and not same(visit.guide, self._context.me):
                self._round_trips.note(visit.guide, visit.sent_at)
            self._close(visit)
            visit.walk.query.absorb(visit.depth, report)
            visit.walk.query.resume(visit.leads)
            self._advance(visit.walk)

    def poll(self) -> None:
        context = self._context
        for walk in list(self._walks.values()):
            if not context.is_due(walk.poll_at):
                continue
            walk.poll_at = walk.deadline
            if context.is_due(walk.deadline):
                self._finish(walk, complete=False)
                continue
            for visit in list(walk.open.values()):
                if context.is_due(visit.retry_at):
                    self._try(visit)
                walk.poll_at = min(walk.poll_at, visit.retry_at)
            self._advance(walk)

    def _advance(self, walk: _Walk) -> None:
        query = walk.query
        for visit in list(walk.open.values()):
            if not any(map(query.matters, visit.leads)):
                self._close(visit)
        # A silent guide holds up no other area, within a bound.
        tries = [visit.tries for visit in walk.open.values() if visit.tries]
        room = min(query.window - tries.count(1), 2 * limits.VISITS_IN_FLIGHT - len(tries))
        while room > 0 and (need := query.next_need()):
            room -= self._meet(walk, need)
        # An isolated peer cannot tell whether the others died or it was cut off.
        isolated = self._context.state is State.ISOLATED and query.visited
        if isolated or query.is_full() or not walk.open:
            self._finish(walk, complete=not walk.open and not isolated)

    def _meet(self, walk: _Walk, need: Need) -> bool:
        """Returns whether that took a message."""
        context, guide = self._context, need.lead.guide
        if visit := walk.open.get(guide.instance):
            visit.leads.append(need.lead)
            if visit.tries == 0:
                visit.depth = min(visit.depth, need.depth)
            return False
        visit = _OpenVisit(context.new_id(), walk, guide, need.depth, [need.lead])
        self._open[visit.id] = walk.open[guide.instance] = visit
        if need.obstacle is Obstacle.UNASKED:
            self._try(visit)
            return True
        self._rest(visit, need.lead.waits)
        if need.obstacle is Obstacle.LEAVING:
            self._rest(visit, timing.VISITS_TO_GIVE_UP)
            self._look_for_a_guide(visit)
        return False

    def _rest(self, visit: _OpenVisit, tries: int) -> None:
        wait = timing.backoff(tries) * self._round_trips.timeout(visit.guide)
        visit.retry_at = self._context.now + wait
        visit.walk.poll_at = min(visit.walk.poll_at, visit.retry_at)
        self._context.wake_by(visit.retry_at)

    def _try(self, visit: _OpenVisit) -> None:
        context, guide = self._context, visit.guide
        visit.tries += 1
        visit.sent_at = context.now
        self._rest(visit, visit.tries)
        first_page = not visit.walk.query.has_met(guide)
        context.send(guide, Visit(visit.id, context.me, visit.depth, first_page))
        if visit.tries > timing.TRIES_TO_SUSPECT:
            self._detector.suspect(guide)
        if visit.tries > timing.VISITS_TO_GIVE_UP and not same(guide, context.me):
            self._look_for_a_guide(visit)

    def _look_for_a_guide(self, visit: _OpenVisit) -> None:
        # Half the room for searches is kept for the application's own.
        if visit.lookup is None and len(self._lookups) < limits.QUERIES // 2:
            area = min(visit.leads).area
            visit.lookup = self._lookups.start(
                area.first,
                area.depth,
                visit.walk.deadline - self._context.now,
                partial(self._on_guide_found, visit),
                avoid=(visit.guide.instance,),
            )

    def _on_guide_found(self, visit: _OpenVisit, outcome: tuple[Found | None, list[Ref]]) -> None:
        found, _path = outcome
        if found:
            self._close(visit)
            for lead in visit.leads:
                lead.guide = found.peer
            visit.walk.query.distrust_the_way()
            visit.walk.query.resume(visit.leads)
            self._advance(visit.walk)

    def _close(self, visit: _OpenVisit) -> None:
        del self._open[visit.id], visit.walk.open[visit.guide.instance]
        if visit.lookup is not None:
            self._lookups.cancel(visit.lookup)

    def _finish(self, walk: _Walk, *, complete: bool) -> None:
        self.cancel(walk.id)
        self._context.counters["answers_incomplete"] += not complete
        walk.done(walk.query.answer(complete=complete))
