"""Steering a walk for another peer: pass its question on towards the centre, or take it up.

A walk that ends at once costs one datagram, and leaves no state. A longer one says that it is at
work, and is kept for a while, so that the asker can fetch the pages that it has missed.
"""

import math
from dataclasses import replace
from functools import partial

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Ask, PeerRecord, Progress, Results
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.region_query import Answer, RegionQuery
from quadpeer.protocol.queries.subqueries import Subqueries
from quadpeer.protocol.queries.visits import Visits

_PAGE_BYTES = limits.MESSAGE_BYTES - 60
_RUNS_ON_A_LAN = 4


@struct
class _Run:
    id: int
    ask: Ask
    query: RegionQuery
    speak_at: float | None
    asked_at: float
    walk: int = 0
    sent: int = 0
    progress: Progress = Progress.WORKING


class Coordinator(Mechanism):
    def __init__(self, links: Links, subqueries: Subqueries, visits: Visits) -> None:
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._subqueries = subqueries
        self._visits = visits
        self._runs: dict[tuple[int, int], _Run] = {}  # by the asker's instance and its id

    def __len__(self) -> int:
        return len(self._runs)

    @property
    def is_at_work(self) -> bool:
        return any(run.progress is Progress.WORKING for run in self._runs.values())

    def handlers(self) -> Handlers:
        return {Ask: self.on_ask}

    def on_ask(self, ask: Ask) -> None:
        context = self._context
        run = self._runs.get((ask.origin.incarnation, ask.id))
        if not run and context.now - self._table.evicted_at < (ask.remembered or 0):
            self._refuse(ask)
            return
        if not run and ask.routed and (hop := self._subqueries.next_hop(ask)):
            context.send(hop, replace(ask, hops=ask.hops + 1, remembered=None))
            return
        if ask.again:
            self._detector.suspect(ask.origin)  # the way back may need a detour
        if run:
            run.asked_at, run.sent = context.now, min(ask.cursor, len(run.query.found))
            self._tell(run)
        elif context.state is State.READY and not self._is_a_bottleneck(ask) and self._make_room():
            self._take_up(ask)
        else:
            self._refuse(ask)

    def tick(self) -> None:
        context = self._context
        for key, run in list(self._runs.items()):
            patience = timing.COORDINATOR_LIFE * (self._round_trips.timeout(run.ask.origin))
            if not 0 <= context.now - run.asked_at <= max(patience, 2 * context.period):
                self._visits.cancel(self._runs.pop(key).walk)

    def poll(self) -> None:
        for run in self._runs.values():
            if run.speak_at is not None and self._context.is_due(run.speak_at):
                self._tell(run)

    def _refuse(self, ask: Ask) -> None:
        self._context.send(ask.origin, Results(ask.id, 0, self._context.me, Progress.GAVE_UP))

    def _is_a_bottleneck(self, ask: Ask) -> bool:
        """Walks here share one window. On a LAN the asker is faster by itself than in a queue."""
        if not ask.routed or self._round_trips.is_wide:
            return False
        working = sum(run.progress is Progress.WORKING for run in self._runs.values())
        return working >= _RUNS_ON_A_LAN

    def _make_room(self) -> bool:
        runs = self._runs
        if len(runs) >= limits.COORDINATED_QUERIES:
            ended = (key for key, run in runs.items() if run.progress is not Progress.WORKING)
            runs.pop(next(ended, (0, 0)), None)
        return len(runs) < limits.COORDINATED_QUERIES

    def _take_up(self, ask: Ask) -> None:
        context = self._context
        query, speak_at = RegionQuery.asked_for(context, ask), context.now + self._round_trips.pace
        run = _Run(context.new_id(), ask, query, speak_at, context.now)
        self._runs[ask.origin.incarnation, ask.id] = run
        context.wake_by(speak_at)
        seconds = min(ask.seconds, limits.TIMEOUT_SECONDS_MAX)
        run.walk = self._visits.walk(query, seconds, partial(self._on_answer, run))

    def _on_answer(self, run: _Run, answer: Answer) -> None:
        was_quick = run.speak_at is not None
        run.progress = Progress.DONE if answer.complete else Progress.GAVE_UP
        if was_quick:
            run.query.forget_the_outranked()
        if self._tell(run) == 1 and was_quick:  # if that is lost, walking again is cheap
            del self._runs[run.ask.origin.incarnation, run.ask.id]

    def _tell(self, run: _Run) -> int:
        """Send a burst of what has been found since the last. Returns the number of pages."""
        context, found = self._context, run.query.found
        run.speak_at, pages, ends_burst = None, 0, False
        while not ends_burst:
            coordinator = None if pages else context.me
            page = _fitting(found, run.sent, _PAGE_BYTES - (coordinator.size if coordinator else 0))
            start, run.sent, pages = run.sent, run.sent + len(page), pages + 1
            ends_burst = run.sent == len(found) or pages == limits.PAGES_IN_FLIGHT
            results = Results(
                run.ask.id,
                run.id,
                coordinator,
                run.progress,
                run.query.visited,
                len(found),
                start,
                page,
                ends_burst,
                context.now - run.query.moved_at if run.query.moved_at > -math.inf else None,
                run.query.is_leased,
            )
            context.send(run.ask.origin, results)
        return pages


def _fitting(found: list[PeerRecord], start: int, room: int) -> tuple[PeerRecord, ...]:
    stop = start
    while stop < len(found) and (room := room - found[stop].size) >= 0:
        stop += 1
    return tuple(found[start:stop])
