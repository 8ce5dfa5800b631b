"""The coordinator's half of a region query: sending visits and subqueries, and repeating them.

A peer that cannot vouch for an area yet is asked again. If one stays silent or leaves, a careful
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
from quadpeer.protocol.base.messages import Ask, Found, Lease, Report, Results, Visit
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.frontier import Entry, Need, Obstacle
from quadpeer.protocol.queries.lookups import Lookups
from quadpeer.protocol.queries.region_query import OnAnswer, RegionQuery
from quadpeer.protocol.queries.subqueries import Subqueries
from quadpeer.query.question import Question

_ASK_BYTES = limits.MESSAGE_BYTES - 128
_NARROWEST_WINDOW = 16
_POPULATION_FOR_A_SUBQUERY = 16
_ISOLATED = State.ISOLATED  # slow to look up, at each report


@struct
class _Walk:
    id: int
    query: RegionQuery
    deadline: float
    done: OnAnswer
    began: float
    poll_at: float = 0.0
    open: "dict[int, _OpenVisit]" = field(default_factory=dict)  # by the next_hop's instance
    subqueries: dict[int, Entry] = field(default_factory=dict)
    earlier: RegionQuery | None = None  # before it started again
    prompt: int = 0  # visits sent once, and not yet overdue
    overdue: int = 0
    on_progress: Callable[[], None] | None = None  # of an attempt
    pruned_at: float = -1.0  # the reach for which the open visits were last looked over


@struct
class _OpenVisit:
    id: int
    walk: _Walk
    next_hop: Ref
    depth: int
    entries: list[Entry]
    sent_at: float = 0.0
    retry_at: float = 0.0
    tries: int = 0
    lookup: int | None = None
    due_at: float = -math.inf  # of the reply to its first try
    has_obstacle: bool = False

    @property
    def is_optional(self) -> bool:
        return all(entry.is_optional for entry in self.entries)


class Awaited(NamedTuple):
    """What a walk waits for: a next_hop's report, or with no next_hop a subquery."""

    next_hop: Ref | None
    entries: list[Entry]
    due_at: float
    is_doubtful: bool  # there is other evidence that no useful reply will come
    is_silent: bool  # as opposed to unable to prove a gap


class Visits(Mechanism):
    def __init__(self, links: Links, lookups: Lookups, subqueries: Subqueries) -> None:
        self._context = links.context
        self._detector = links.detector
        self._tombstones = links.tombstones
        self._gap_proof = links.gap_proof
        self._round_trips = links.round_trips
        self._lookups = lookups
        self._subqueries = subqueries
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
        """Coordinate from here."""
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
        due_at = walk.began + timing.SUBQUERY_OVERDUE * self._context.retry
        awaited = [
            Awaited(None, [entry], due_at, False, True) for entry in walk.subqueries.values()
        ]
        for visit in walk.open.values():
            next_hop, is_silent = visit.next_hop, not visit.has_obstacle
            is_doubtful = not is_silent or self._is_known_silent(next_hop)
            # A peer that was given up some time ago may be back, and gets its one timeout.
            is_hopeless = is_doubtful and not (is_silent and next_hop in self._tombstones)
            due_at = -math.inf if is_hopeless else visit.due_at
            awaited.append(Awaited(next_hop, visit.entries, due_at, is_doubtful, is_silent))
        return awaited

    def add_entries(self, walk_id: int, entries: list[Entry]) -> None:
        self._walks[walk_id].query.resume(entries)
        self._advance(self._walks[walk_id])

    def cancel(self, walk_id: int) -> None:
        self._own.discard(walk_id)
        if walk := self._walks.pop(walk_id, None):
            for visit in list(walk.open.values()):
                self._close(visit)
            for subquery_id in walk.subqueries:
                self._subqueries.cancel(subquery_id)

    def on_report(self, report: Report) -> None:
        visit = self._open.get(report.id)
        if visit and same(visit.next_hop, report.peer):
            if visit.tries == 1 and self._round_trips.is_curious_about(visit.next_hop):
                self._round_trips.note(visit.next_hop, visit.sent_at)
            if self._window < limits.VISITS_IN_FLIGHT:
                self._window += 1
            self._close(visit)
            visit.walk.query.absorb(visit.depth, report)
            visit.walk.query.resume(visit.entries)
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
        if self._gap_proof.is_in_touch and (need := walk.query.next_need()):
            routed = self._send_subquery(walk, need.entry, None)
            walk.query.resume([] if routed else [need.entry])
        self._advance(walk)

    def _advance(self, walk: _Walk) -> None:
        query = walk.query
        if walk.pruned_at != query.reach:
            self._prune(walk)
        # A silent next_hop holds up no other area, within a bound. Every walk may have one visit.
        room = min(self._window - self._prompt, limits.VISITS_IN_FLIGHT - walk.overdue)
        room = max(room, not walk.prompt and walk.overdue < limits.VISITS_IN_FLIGHT)
        guesses = query.guesses(is_wide=self._round_trips.is_wide) - walk.prompt
        for entry in walk.subqueries.values():
            guesses -= entry.population
        while room > 0 and (need := query.next_need(guessing=guesses > 0)):
            if self._is_worth_a_subquery(walk, need, guesses) and self._send_subquery(
                walk, need.entry, need.entry.next_hop
            ):
                guesses -= need.entry.population
            elif self._meet(walk, need):
                room, guesses = room - 1, guesses - 1
        # An isolated peer cannot tell whether the others died or it was cut off.
        isolated = self._context.state is _ISOLATED and query.visited
        has_ended = not walk.subqueries and (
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
        context, query, caught_up_at = self._context, walk.query, self._gap_proof.caught_up_at
        if query.call_on_monitors():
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
            if not any(map(query.matters, visit.entries)):
                self._close(visit)
        for subquery_id, entry in list(walk.subqueries.items()):
            if not query.matters(entry):
                del walk.subqueries[subquery_id]
                self._subqueries.cancel(subquery_id)

    def _is_worth_a_subquery(self, walk: _Walk, need: Need, guesses: float) -> bool:
        entry = need.entry
        return (
            _POPULATION_FOR_A_SUBQUERY <= entry.population <= guesses
            and self._round_trips.is_wide
            and entry.area.holds(entry.next_hop.key)
            and not walk.on_progress
            and self._subqueries.can_coordinate(entry.next_hop, walk.query.question)
        )

    def _send_subquery(self, walk: _Walk, entry: Entry, to: Ref | None) -> bool:
        context, question = self._context, walk.query.question
        target = entry.area.first if to else question.region.centre_key
        lease = walk.query.lease
        size = context.me.size + question.size + (10 + lease.watcher.size if lease else 0)
        if target is None or size > _ASK_BYTES:
            return False
        reach = walk.query.reach
        ask = Ask(context.new_id(), context.me, question, target, entry.area.depth, not to, reach)
        ask.lease, walk.subqueries[ask.id] = lease, entry
        on_results, on_end = partial(self._on_results, walk), partial(self._on_end, walk, ask.id)
        if not self._subqueries.start(ask, to, walk.deadline, on_results, on_end):
            del walk.subqueries[ask.id]
        return ask.id in walk.subqueries

    def _on_results(self, walk: _Walk, results: Results) -> None:
        walk.query.adopt(results)
        if walk.query.is_full():
            self._finish(walk, complete=False)

    def _on_end(self, walk: _Walk, subquery_id: int, visited: int | None) -> None:
        entry = walk.subqueries.pop(subquery_id)
        if visited is None:
            self._context.counters["errands_failed"] += 1
            entry.population = 0
            walk.query.resume([entry])
        else:
            walk.query.visited_by_others += visited
        self._advance(walk)

    def _meet(self, walk: _Walk, need: Need) -> bool:
        """Returns whether that took a message."""
        context, next_hop = self._context, need.entry.next_hop
        if need.obstacle and need.entry.is_optional:  # this way leads no further
            return False
        if visit := walk.open.get(next_hop.incarnation):
            visit.entries.append(need.entry)
            if visit.tries == 0:
                visit.depth = min(visit.depth, need.depth)
            return False
        visit = _OpenVisit(context.new_id(), walk, next_hop, need.depth, [need.entry])
        self._open[visit.id] = walk.open[next_hop.incarnation] = visit
        if need.obstacle is None:
            self._try(visit)
            return True
        visit.has_obstacle = True
        self._rest(visit, need.entry.waits)
        if need.obstacle is Obstacle.LEAVING:
            self._rest(visit, timing.VISITS_TO_GIVE_UP)
            self._look_for_a_next_hop(visit)
        return False

    def _rest(self, visit: _OpenVisit, tries: int) -> None:
        wait = timing.backoff(tries) * self._round_trips.timeout(visit.next_hop)
        visit.retry_at = self._context.now + wait
        visit.walk.poll_at = min(visit.walk.poll_at, visit.retry_at)
        self._context.wake_by(visit.retry_at)

    def _try(self, visit: _OpenVisit) -> None:
        context, next_hop = self._context, visit.next_hop
        self._count(visit, -1)
        visit.tries += 1
        self._count(visit, 1)
        visit.sent_at = context.now
        self._rest(visit, visit.tries)
        query = visit.walk.query
        first_page, service = not query.has_met(next_hop), query.question.filter.service
        context.send(
            next_hop, Visit(visit.id, context.me, visit.depth, first_page, service, query.lease)
        )
        if visit.tries == 1:
            visit.due_at = visit.retry_at
        elif visit.tries == 2:
            self._window = max(self._window * 9 // 10, _NARROWEST_WINDOW)
        if visit.is_optional:  # its silence holds nothing up
            return
        if visit.tries > timing.TRIES_TO_SUSPECT:
            self._detector.suspect(next_hop)
        # Many peers may still have an edge to one that crashed, and each would lead here again.
        patience = 1 if self._is_known_silent(next_hop) else timing.VISITS_TO_GIVE_UP
        if visit.tries > patience and not same(next_hop, context.me):
            self._look_for_a_next_hop(visit)

    def _is_known_silent(self, next_hop: Ref) -> bool:
        if same(next_hop, self._context.me):
            return self._context.state is State.JOINING
        return self._detector.is_unreachable(next_hop) or next_hop in self._tombstones

    def _count(self, visit: _OpenVisit, change: int) -> None:
        if visit.tries == 1:
            visit.walk.prompt += change
            self._prompt += change
        elif visit.tries:
            visit.walk.overdue += change

    def _look_for_a_next_hop(self, visit: _OpenVisit) -> None:
        # Half the room for searches is kept for the application's own.
        if visit.lookup is None and len(self._lookups) < limits.QUERIES // 2:
            area = min(visit.entries, key=lambda entry: (entry.is_optional, entry.best_rank)).area
            visit.lookup = self._lookups.start(
                area.first,
                area.depth,
                visit.walk.deadline - self._context.now,
                partial(self._on_next_hop_found, visit),
                avoid=(visit.next_hop.incarnation,),
            )

    def _on_next_hop_found(
        self, visit: _OpenVisit, outcome: tuple[Found | None, list[Ref]]
    ) -> None:
        found, _path = outcome
        if found:
            self._close(visit)
            for entry in visit.entries:
                entry.next_hop, entry.population = found.peer, 0
            visit.walk.query.distrust_the_way()
            visit.walk.query.resume(visit.entries)
            self._advance(visit.walk)

    def _close(self, visit: _OpenVisit) -> None:
        del self._open[visit.id], visit.walk.open[visit.next_hop.incarnation]
        self._count(visit, -1)
        if visit.lookup is not None:
            self._lookups.cancel(visit.lookup)

    def _finish(self, walk: _Walk, *, complete: bool) -> None:
        was_asked = walk.id in self._own and not walk.query.lease
        self._context.counters["answers_incomplete"] += was_asked and not complete
        self.cancel(walk.id)
        fullest = walk.query if complete else walk.earlier or walk.query
        walk.done(fullest.answer(complete=complete))
