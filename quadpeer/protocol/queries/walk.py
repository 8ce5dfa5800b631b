"""One walk: a best-first traversal of an area of the quadtree, which feeds a collector.

The walk takes the nearest entry of its frontier, and visits that entry's next hop, or hands the
entry's whole area to another peer as a subquery. Each report goes to the collector, and splits the
area into smaller entries. An entry beyond the collector's reach is skipped. When no entry is left,
the answer is complete. If one is still open at the deadline, the answer says that it is incomplete.

A walk is *outdated* if it may have missed a peer although it covered every area. That is so if this
peer lost touch with the overlay meanwhile, or if a report limits the age of walks (`max_walk_age`)
and this one is older. An outdated walk starts again, or is incomplete.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, TypeVar

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import Ask, Report, Results, Visit
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries import pacing
from quadpeer.protocol.queries.collector import Answer, Collector, OnAnswer
from quadpeer.protocol.queries.frontier import Entry, Frontier
from quadpeer.protocol.queries.subqueries import Subqueries
from quadpeer.protocol.queries.visits import OpenVisit, Visitor, Visits

C = TypeVar("C", bound=Collector, covariant=True)

_ASK_BYTES = limits.MESSAGE_BYTES - 128
_ISOLATED = State.ISOLATED  # looking up an enum's member is slow, and each report needs this one


class Walk(Visitor, Generic[C]):
    """Get one from `Walks.new`, set any of its options, and call `start`."""

    # Options
    restarts = False  # when it is outdated, it starts again with a fresh collector
    routes = True  # it may hand its whole area to the peer at the question's centre
    delegates = True  # it may hand parts of its area to peers inside them
    is_eager = False  # it opens every area within reach at once, whatever `pacing` says

    def __init__(
        self,
        links: Links,
        visits: Visits,
        subqueries: Subqueries,
        running: "dict[int, Walk[Collector]]",
        collector: C,
        area: Area,
        timeout: float,
    ) -> None:
        self._context = context = links.context
        super().__init__(context.now + timeout)
        self._links = links
        self._visits = visits
        self._subqueries = subqueries
        self._running = running
        self._area = area
        self._done: OnAnswer | None = None
        self._on_progress: Callable[[], None] | None = None
        self._earlier: Answer | None = None  # what it had found when it last started again
        self._pruned_at = -1.0  # the reach against which the open work was last checked
        self.id = context.new_id()
        self.delegated: dict[int, Entry] = {}  # by the subquery's id
        self.is_covered = False  # it ended with no area left open, although it may be outdated
        self.collector = collector
        self._reset()

    def _reset(self) -> None:
        context = self._context
        self.began = context.now
        self.matches_came_at = context.now  # when a subquery last sent some, or else the start
        self.frontier = Frontier(context.bits, self.collector.question.region, self.collector.ties)
        self.frontier.push(Entry(0.0, self._area, context.me))
        self._visited_by_others = 0
        self._valid_from = -math.inf  # a walk that began before this is outdated

    # For its owner

    def start(self, done: OnAnswer, on_progress: Callable[[], None] | None = None) -> None:
        """`done` is called once, perhaps before this returns, unless the walk is cancelled.
        `on_progress` is called after each step that does not end it."""
        self._done, self._on_progress = done, on_progress
        self._running[self.id] = self
        self._context.wake_by(self.deadline)
        self._set_out()

    def cancel(self) -> None:
        self._done = self._on_progress = None  # they refer to the owner, which refers to this walk
        if self._running.pop(self.id, None):
            for visit in list(self.open.values()):
                self._visits.close(visit)
            for subquery_id in self.delegated:
                self._subqueries.cancel(subquery_id)

    def add_entries(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self.frontier.push(entry)
        if self.id in self._running:
            self._advance()

    def add_peers(self, peers: Iterable[Ref]) -> None:
        """Visit these directly, wherever they are."""
        self.add_entries(Entry.for_peer(peer, self._context.bits) for peer in peers)

    def answer(self, *, complete: bool = False) -> Answer:
        return Answer(sorted(self.collector.matches), complete, self.visited)

    @property
    def is_running(self) -> bool:
        return self.id in self._running

    @property
    def visited(self) -> int:
        return len(self.frontier.met) + self._visited_by_others

    @property
    def max_walk_age(self) -> float | None:
        """The strictest limit that its reports have set, as of now."""
        return self._context.now - self._valid_from if self._valid_from > -math.inf else None

    # For `Walks` and `Visits`

    def poll(self) -> None:
        if not self._context.is_due(self.poll_at) or not self.is_running:
            return
        self.poll_at = self.deadline
        if self._context.is_due(self.deadline):
            self._finish(complete=False)
        else:
            self._visits.retry_overdue(self)
            self._advance()

    def message_for(self, visit: OpenVisit) -> Visit:
        is_first = visit.peer.incarnation not in self.frontier.met
        message = Visit(visit.id, self._context.me, visit.depth, is_first)
        self.collector.prepare_visit(message)
        return message

    def on_report(self, visit: OpenVisit, report: Report) -> None:
        if report.max_walk_age is not None:
            self._limit_age(report.max_walk_age)
        if report.peer.incarnation not in self.frontier.met:
            self.collector.on_report(report)
        self.frontier.absorb(visit.depth, report)
        self.add_entries(visit.entries)

    def on_rerouted(self, entries: list[Entry]) -> None:
        self.frontier.forget_reports()  # their edges might lead back to the peer that was given up
        self.add_entries(entries)

    # Steps

    def _set_out(self) -> None:
        # The others may have evicted a peer that is out of touch, and would leave it out.
        may_route = self.routes and self._links.placement.is_in_touch
        need = self.frontier.next_need(self.collector.reach) if may_route else None
        if need and not self._send_subquery(need.entry, None):
            self.frontier.push(need.entry)
        self._advance()

    def _advance(self) -> None:
        """Send as much as the window and the pacing allow, and see whether the walk has ended."""
        collector, frontier, visits = self.collector, self.frontier, self._visits
        if self._pruned_at != collector.reach:
            self._prune()
        room, spare = visits.room_for(self), self._spare_parallelism()
        ties = self._spare_ties() if collector.ties else math.inf
        while room > 0 and (spare > 0 or ties > 0):
            if (need := frontier.next_need(collector.reach, only_ties=spare <= 0)) is None:
                break
            entry = need.entry
            if self._should_delegate(entry, spare) and self._send_subquery(entry, entry.next_hop):
                spare -= entry.population
            elif visits.request(self, need):
                room, spare, ties = room - 1, spare - 1, ties - (entry.population or 1)
        # An isolated peer cannot tell whether the others died or it was cut off.
        if (self._context.state is _ISOLATED and self.visited) or self._is_full():
            self._finish(complete=False)
        elif not self.delegated and (not self.open or (room > 0 and self._awaits_nothing_needed())):
            self._conclude()
        elif self._on_progress:
            self._on_progress()

    def _spare_parallelism(self) -> float:
        if self.is_eager:
            return math.inf
        spare = pacing.parallelism(
            self.collector.question.k,
            len(self.collector.matches),
            self.visited,
            is_wide=self._links.round_trips.is_wide,
            is_indexed=self.collector.is_indexed,
        )
        for entry in self.delegated.values():
            spare -= entry.population
        return spare - self.in_flight

    def _spare_ties(self) -> float:
        """Only visits that are in time count, so that a silent peer holds up no others."""
        awaited = (e for v in self.open.values() if v.timer.tries == 1 for e in v.entries)
        at_once = self.collector.ties.at_once if self.collector.ties else math.inf
        return at_once - sum(entry.population or 1 for entry in awaited)

    def _awaits_nothing_needed(self) -> bool:
        """An optional visit is waited for only until it is overdue."""
        return not self.in_flight and all(visit.is_optional for visit in self.open.values())

    def _is_full(self) -> bool:
        held = max(len(self.frontier.met), len(self.collector.records))
        return held + len(self.frontier) > limits.MATCHES

    def _prune(self) -> None:
        """Stop waiting for the areas that have fallen out of reach."""
        reach = self._pruned_at = self.collector.reach
        self.frontier.reconsider()
        for visit in list(self.open.values()):
            if not any(entry.best_rank <= reach for entry in visit.entries):
                self._visits.close(visit)
        for subquery_id, entry in list(self.delegated.items()):
            if entry.best_rank > reach:
                del self.delegated[subquery_id]
                self._subqueries.cancel(subquery_id)

    def _limit_age(self, max_walk_age: float) -> None:
        self._valid_from = max(self._valid_from, self._context.now - max_walk_age)

    def _conclude(self) -> None:
        context, caught_up_at = self._context, self._links.placement.caught_up_at
        is_current = max(self._valid_from, caught_up_at) <= self.began
        met = self.frontier.met
        if follow_ups := [w for w in self.collector.take_follow_ups() if w.incarnation not in met]:
            self.add_peers(follow_ups)
        elif is_current or not self.restarts:
            self.is_covered = True
            self._finish(complete=is_current)
        elif not context.is_due(caught_up_at):
            self.poll_at = min(self.poll_at, caught_up_at)
        else:
            context.counters["walks_restarted"] += 1
            self._earlier, self.collector = self.answer(), self.collector.fresh()
            self._reset()
            self._set_out()

    def _finish(self, *, complete: bool) -> None:
        done = self._done
        self.cancel()
        if done:
            # An earlier pass covered every area, so it found more than one that was cut short.
            earlier = None if complete else self._earlier
            done(earlier or self.answer(complete=complete))

    # Subqueries

    def _should_delegate(self, entry: Entry, spare: float) -> bool:
        return (
            pacing.should_delegate(entry.population, spare, is_wide=self._links.round_trips.is_wide)
            and self.delegates
            and entry.area.holds(entry.next_hop.key)
            and self._subqueries.can_coordinate(entry.next_hop)
        )

    def _send_subquery(self, entry: Entry, to: Ref | None) -> bool:
        """With no recipient, it is routed to the question's centre, or to the area if the centre
        lies outside that. Returns whether it was sent."""
        context, collector, area = self._context, self.collector, entry.area
        question = collector.question
        target = area.first if to else question.region.centre_key
        if target is None or context.me.size + question.size + collector.ask_bytes > _ASK_BYTES:
            return False
        if not area.holds(target):
            target = area.first
        subquery_id = context.new_id()
        ask = Ask(subquery_id, context.me, question, target, area.depth, not to, collector.reach)
        collector.prepare_ask(ask)
        self.delegated[subquery_id] = entry
        on_end = partial(self._on_subquery_end, subquery_id)
        if not self._subqueries.start(ask, to, self.deadline, self._on_results, on_end):
            del self.delegated[subquery_id]
        return subquery_id in self.delegated

    def _on_results(self, results: Results) -> None:
        if results.max_walk_age is not None:
            self._limit_age(results.max_walk_age)
        if results.matches:
            self.matches_came_at = self._context.now
        self.collector.on_results(results)
        if self._is_full():
            self._finish(complete=False)

    def _on_subquery_end(self, subquery_id: int, visited: int | None) -> None:
        entry = self.delegated.pop(subquery_id)
        if visited is None:
            self._context.counters["errands_failed"] += 1
            entry.population = 0  # so that it is walked from here, and not delegated again
            self.frontier.push(entry)
        else:
            self._visited_by_others += visited
        self._advance()
