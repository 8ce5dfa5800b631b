"""The steering peer's half of a region query: sending visits and errands, and repeating them.

A guide that cannot vouch for an area yet is asked again. If one stays silent or leaves, a careful
search finds another. An area that is still open at the deadline makes the answer incomplete, so an
answer is never silently short.

All of a peer's walks share one window of visits in flight, which their reports must fit in the
socket's buffer. Each loss narrows it by a tenth, and each report widens it by one.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import field
from functools import partial
from typing import NamedTuple

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Ask, Findings, Found, Lease, Report, Visit
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.errands import Errands
from quadpeer.protocol.queries.leads import Lead, Need, Obstacle
from quadpeer.protocol.queries.lookups import Lookups
from quadpeer.protocol.queries.region_query import OnAnswer, RegionQuery
from quadpeer.query.question import Question

_ASK_BYTES = limits.MESSAGE_BYTES - 128
_NARROWEST_WINDOW = 16
_CROWD_FOR_AN_ERRAND = 16
_ISOLATED = State.ISOLATED  # slow to look up, at each report


@struct
class _Walk:
    id: int
    query: RegionQuery
    deadline: float
    done: OnAnswer
    began: float
    poll_at: float = 0.0
    open: "dict[int, _OpenVisit]" = field(default_factory=dict)  # by the guide's instance
    errands: dict[int, Lead] = field(default_factory=dict)
    earlier: RegionQuery | None = None  # before it started again
    prompt: int = 0  # visits sent once, and not yet overdue
    overdue: int = 0
    on_progress: Callable[[], None] | None = None  # of an attempt
    pruned_at: float = -1.0  # the reach for which the open visits were last looked over


@struct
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
    due_at: float = -math.inf  # of the reply to its first try
    has_obstacle: bool = False

    @property
    def is_optional(self) -> bool:
        return all(lead.is_optional for lead in self.leads)


class Awaited(NamedTuple):
    """What a walk waits for: a guide's report, or with no guide an errand."""

    guide: Ref | None
    leads: list[Lead]
    due_at: float
    is_doubtful: bool  # there is other evidence that no useful reply will come
    is_silent: bool  # as opposed to unable to prove a gap


class Visits(Mechanism):
    def __init__(self, links: Links, lookups: Lookups, errands: Errands) -> None:
        self._context = links.context
        self._detector = links.detector
        self._graveyard = links.graveyard
        self._witness = links.witness
        self._round_trips = links.round_trips
        self._lookups = lookups
        self._errands = errands
        self._walks: dict[int, _Walk] = {}
        self._own: set[int] = set()  # the walks for this peer's application
        self._open: dict[int, _OpenVisit] = {}
        self._prompt = 0
        self._window = limits.VISITS_IN_FLIGHT

    def __len__(self) -> int:
        return len(self._walks) + len(self._open)

    def handlers(self) -> Handlers:
        return {Report: self.on_report}

    def start(
        self,
        question: Question,
        timeout: float,
        done: OnAnswer,
        lease: Lease | None = None,
        also: Iterable[Ref] = (),
    ) -> int:
        """This peer's own question. It goes to the peer at its centre, if that is another. The
        peers in `also` are visited directly as well."""
        if len(self._own) >= limits.REGION_QUERIES and not lease:  # watches have their own limit
            raise Overloaded(
                f"this peer already has {limits.REGION_QUERIES} region queries in flight"
            )
        walk = self._begin(RegionQuery(self._context, question, lease), timeout, done)
        walk.query.call_on(also)
        self._own.add(walk.id)
        self._set_out(walk)
        return walk.id

    @property
    def is_busy(self) -> bool:
        return bool(self._own)

    def is_running(self, walk_id: int) -> bool:
        return walk_id in self._walks

    def walk(self, query: RegionQuery, timeout: float, done: OnAnswer) -> int:
        """Steer from here."""
        walk = self._begin(query, timeout, done)
        self._advance(walk)
        return walk.id

    def attempt(self, query: RegionQuery, done: OnAnswer, on_progress: Callable[[], None]) -> int:
        """A walk that its caller follows and ends. It never starts again by itself, and gives no
        part of its work to another peer, whose waiting the caller could not see."""
        walk = self._begin(query, limits.TIMEOUT_SECONDS_MAX, done)
        walk.on_progress = on_progress
        self._set_out(walk)
        return walk.id

    def awaited(self, walk_id: int) -> list[Awaited]:
        walk = self._walks[walk_id]
        due_at = walk.began + timing.ERRAND_OVERDUE * self._context.retry
        awaited = [Awaited(None, [lead], due_at, False, True) for lead in walk.errands.values()]
        for visit in walk.open.values():
            guide, is_silent = visit.guide, not visit.has_obstacle
            is_doubtful = not is_silent or self._is_known_silent(guide)
            # A peer that was given up some time ago may be back, and gets its one timeout.
            is_hopeless = is_doubtful and not (is_silent and guide in self._graveyard)
            due_at = -math.inf if is_hopeless else visit.due_at
            awaited.append(Awaited(guide, visit.leads, due_at, is_doubtful, is_silent))
        return awaited

    def add_leads(self, walk_id: int, leads: list[Lead]) -> None:
        self._walks[walk_id].query.resume(leads)
        self._advance(self._walks[walk_id])

    def cancel(self, walk_id: int) -> None:
        self._own.discard(walk_id)
        if walk := self._walks.pop(walk_id, None):
            for visit in list(walk.open.values()):
                self._close(visit)
            for errand_id in walk.errands:
                self._errands.cancel(errand_id)

    def on_report(self, report: Report) -> None:
        visit = self._open.get(report.id)
        if visit and same(visit.guide, report.peer):
            if visit.tries == 1 and self._round_trips.is_curious_about(visit.guide):
                self._round_trips.note(visit.guide, visit.sent_at)
            if self._window < limits.VISITS_IN_FLIGHT:
                self._window += 1
            self._close(visit)
            visit.walk.query.absorb(visit.depth, report)
            visit.walk.query.resume(visit.leads)
            self._advance(visit.walk)

    def tick(self) -> None:
        self._own &= self._walks.keys()
        self._prompt = sum(walk.prompt for walk in self._walks.values())
        if not self._walks or not _NARROWEST_WINDOW <= self._window <= limits.VISITS_IN_FLIGHT:
            self._window = limits.VISITS_IN_FLIGHT

    def poll(self) -> None:
        context = self._context
        for walk in list(self._walks.values()):
            if not context.is_due(walk.poll_at) or walk.id not in self._walks:
                continue
            walk.poll_at = walk.deadline
            if context.is_due(walk.deadline):
                self._finish(walk, complete=False)
                continue
            for visit in list(walk.open.values()):
                if context.is_due(visit.retry_at):
                    if visit.tries >= timing.OPTIONAL_VISIT_TRIES and visit.is_optional:
                        self._close(visit)
                        continue
                    self._try(visit)
                walk.poll_at = min(walk.poll_at, visit.retry_at)
            self._advance(walk)

    def _begin(self, query: RegionQuery, timeout: float, done: OnAnswer) -> _Walk:
        context = self._context
        deadline = context.now + timeout
        walk = _Walk(context.new_id(), query, deadline, done, context.now, poll_at=deadline)
        self._walks[walk.id] = walk
        context.wake_by(deadline)
        return walk

    def _set_out(self, walk: _Walk) -> None:
        # The others may have closed over a peer that is out of touch, and would leave it out.
        if self._witness.is_in_touch and (need := walk.query.next_need()):
            routed = self._send_errand(walk, need.lead, None)
            walk.query.resume([] if routed else [need.lead])
        self._advance(walk)

    def _advance(self, walk: _Walk) -> None:
        query = walk.query
        if walk.pruned_at != query.reach:
            self._prune(walk)
        # A silent guide holds up no other area, within a bound. Every walk may have one visit.
        room = min(self._window - self._prompt, limits.VISITS_IN_FLIGHT - walk.overdue)
        room = max(room, not walk.prompt and walk.overdue < limits.VISITS_IN_FLIGHT)
        guesses = query.guesses(is_wide=self._round_trips.is_wide) - walk.prompt
        for lead in walk.errands.values():
            guesses -= lead.crowd
        while room > 0 and (need := query.next_need(guessing=guesses > 0)):
            if self._is_worth_an_errand(walk, need, guesses) and self._send_errand(
                walk, need.lead, need.lead.guide
            ):
                guesses -= need.lead.crowd
            elif self._meet(walk, need):
                room, guesses = room - 1, guesses - 1
        # An isolated peer cannot tell whether the others died or it was cut off.
        isolated = self._context.state is _ISOLATED and query.visited
        has_ended = not walk.errands and (
            not walk.open
            or (room > 0 and not walk.prompt and all(v.is_optional for v in walk.open.values()))
        )
        if isolated or query.is_full():
            self._finish(walk, complete=False)
        elif has_ended:
            self._conclude(walk)
        elif walk.on_progress:
            walk.on_progress()

    def _conclude(self, walk: _Walk) -> None:
        """A walk starts again if a mover has passed it, or this peer was out of touch meanwhile."""
        context, query, caught_up_at = self._context, walk.query, self._witness.caught_up_at
        if query.call_on_lookouts():
            self._advance(walk)
        elif (is_current := max(query.moved_at, caught_up_at) <= walk.began) or walk.on_progress:
            self._finish(walk, complete=is_current)
        elif walk.id not in self._own:  # the asker judges that
            self._finish(walk, complete=True)
        elif not context.is_due(caught_up_at):
            walk.poll_at = min(walk.poll_at, caught_up_at)
        else:
            context.counters["walks_restarted"] += 1
            walk.earlier = query
            walk.query, walk.began = RegionQuery(context, query.question, query.lease), context.now
            self._set_out(walk)

    def _prune(self, walk: _Walk) -> None:
        query = walk.query
        walk.pruned_at = query.reach
        for visit in list(walk.open.values()):
            if not any(map(query.matters, visit.leads)):
                self._close(visit)
        for errand_id, lead in list(walk.errands.items()):
            if not query.matters(lead):
                del walk.errands[errand_id]
                self._errands.cancel(errand_id)

    def _is_worth_an_errand(self, walk: _Walk, need: Need, guesses: float) -> bool:
        lead = need.lead
        return (
            _CROWD_FOR_AN_ERRAND <= lead.crowd <= guesses
            and self._round_trips.is_wide
            and lead.area.holds(lead.guide.key)
            and not walk.on_progress
            and self._errands.can_steer(lead.guide, walk.query.question)
        )

    def _send_errand(self, walk: _Walk, lead: Lead, to: Ref | None) -> bool:
        context, question = self._context, walk.query.question
        target = lead.area.first if to else question.region.centre_key
        lease = walk.query.lease
        size = context.me.size + question.size + (10 + lease.watcher.size if lease else 0)
        if target is None or size > _ASK_BYTES:
            return False
        reach = walk.query.reach
        ask = Ask(context.new_id(), context.me, question, target, lead.area.depth, not to, reach)
        ask.lease, walk.errands[ask.id] = lease, lead
        on_findings, on_end = partial(self._on_findings, walk), partial(self._on_end, walk, ask.id)
        if not self._errands.start(ask, to, walk.deadline, on_findings, on_end):
            del walk.errands[ask.id]
        return ask.id in walk.errands

    def _on_findings(self, walk: _Walk, findings: Findings) -> None:
        walk.query.adopt(findings)
        if walk.query.is_full():
            self._finish(walk, complete=False)

    def _on_end(self, walk: _Walk, errand_id: int, visited: int | None) -> None:
        lead = walk.errands.pop(errand_id)
        if visited is None:
            self._context.counters["errands_failed"] += 1
            lead.crowd = 0
            walk.query.resume([lead])
        else:
            walk.query.visited_by_others += visited
        self._advance(walk)

    def _meet(self, walk: _Walk, need: Need) -> bool:
        """Returns whether that took a message."""
        context, guide = self._context, need.lead.guide
        if need.obstacle and need.lead.is_optional:  # this way leads no further
            return False
        if visit := walk.open.get(guide.instance):
            visit.leads.append(need.lead)
            if visit.tries == 0:
                visit.depth = min(visit.depth, need.depth)
            return False
        visit = _OpenVisit(context.new_id(), walk, guide, need.depth, [need.lead])
        self._open[visit.id] = walk.open[guide.instance] = visit
        if need.obstacle is None:
            self._try(visit)
            return True
        visit.has_obstacle = True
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
        self._count(visit, -1)
        visit.tries += 1
        self._count(visit, 1)
        visit.sent_at = context.now
        self._rest(visit, visit.tries)
        query = visit.walk.query
        first_page, service = not query.has_met(guide), query.question.filter.service
        context.send(
            guide, Visit(visit.id, context.me, visit.depth, first_page, service, query.lease)
        )
        if visit.tries == 1:
            visit.due_at = visit.retry_at
        elif visit.tries == 2:
            self._window = max(self._window * 9 // 10, _NARROWEST_WINDOW)
        if visit.is_optional:  # its silence holds nothing up
            return
        if visit.tries > timing.TRIES_TO_SUSPECT:
            self._detector.suspect(guide)
        # Many peers may still have an edge to one that crashed, and each would lead here again.
        patience = 1 if self._is_known_silent(guide) else timing.VISITS_TO_GIVE_UP
        if visit.tries > patience and not same(guide, context.me):
            self._look_for_a_guide(visit)

    def _is_known_silent(self, guide: Ref) -> bool:
        if same(guide, self._context.me):
            return self._context.state is State.JOINING
        return self._detector.shuns(guide) or guide in self._graveyard

    def _count(self, visit: _OpenVisit, change: int) -> None:
        if visit.tries == 1:
            visit.walk.prompt += change
            self._prompt += change
        elif visit.tries:
            visit.walk.overdue += change

    def _look_for_a_guide(self, visit: _OpenVisit) -> None:
        # Half the room for searches is kept for the application's own.
        if visit.lookup is None and len(self._lookups) < limits.QUERIES // 2:
            area = min(visit.leads, key=lambda lead: (lead.is_optional, lead.best_rank)).area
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
                lead.guide, lead.crowd = found.peer, 0
            visit.walk.query.distrust_the_way()
            visit.walk.query.resume(visit.leads)
            self._advance(visit.walk)

    def _close(self, visit: _OpenVisit) -> None:
        del self._open[visit.id], visit.walk.open[visit.guide.instance]
        self._count(visit, -1)
        if visit.lookup is not None:
            self._lookups.cancel(visit.lookup)

    def _finish(self, walk: _Walk, *, complete: bool) -> None:
        was_asked = walk.id in self._own and not walk.query.lease
        self._context.counters["answers_incomplete"] += was_asked and not complete
        self.cancel(walk.id)
        fullest = walk.query if complete else walk.earlier or walk.query
        walk.done(fullest.answer(complete=complete))
