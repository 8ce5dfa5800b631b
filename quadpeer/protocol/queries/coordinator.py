"""The coordinator's half of a subquery: route it on towards its centre, or walk for its origin.

Matches go back in numbered pages, a burst at a time. A walk that ends at once costs one datagram,
and leaves no state. A longer one tells the origin that it is working, and is kept for a while after
it ends, so that the origin can fetch any pages that were lost.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Ask, PeerRecord, Progress, Results
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries import pacing
from quadpeer.protocol.queries.collector import Answer, Collector
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.queries.subqueries import Subqueries
from quadpeer.protocol.queries.walk import Walk
from quadpeer.protocol.queries.walks import Walks

_PAGE_BYTES = limits.MESSAGE_BYTES - 60


@struct
class _Run:
    """One walk for another peer."""

    ask: Ask
    walk: Walk[Collector]
    speak_at: float | None  # when the first page is due, until that has been sent
    asked_at: float
    sent: int = 0  # records
    progress: Progress = Progress.WORKING


class Coordinator(Mechanism):
    def __init__(
        self, links: Links, subqueries: Subqueries, walks: Walks, extensions: Sequence[Extension]
    ) -> None:
        self._context = links.context
        self._placement = links.placement
        self._table = links.table
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._subqueries = subqueries
        self._walks = walks
        self._extensions = extensions
        self._runs: dict[tuple[int, int], _Run] = {}  # by the origin's incarnation and its id

    def __len__(self) -> int:
        return len(self._runs)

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
            run.asked_at, run.sent = context.now, min(ask.cursor, len(run.walk.collector.records))
            self._send_pages(run)
        elif self._placement.phase.vouches and not self._is_a_bottleneck(ask) and self._make_room():
            self._take_up(ask)
        else:
            self._refuse(ask)

    def tick(self) -> None:
        context = self._context
        for key, run in list(self._runs.items()):
            patience = timing.COORDINATOR_LIFE * (self._round_trips.timeout(run.ask.origin))
            if not 0 <= context.now - run.asked_at <= max(patience, 2 * context.period):
                self._runs.pop(key).walk.cancel()

    def poll(self) -> None:
        for run in self._runs.values():
            if run.speak_at is not None and self._context.is_due(run.speak_at):
                self._send_pages(run)

    def _refuse(self, ask: Ask) -> None:
        self._context.send(ask.origin, Results(ask.id, 0, self._context.me, Progress.GAVE_UP))

    def _is_a_bottleneck(self, ask: Ask) -> bool:
        if not ask.routed:
            return False
        working = sum(run.progress is Progress.WORKING for run in self._runs.values())
        return not pacing.should_coordinate(working, is_wide=self._round_trips.is_wide)

    def _make_room(self) -> bool:
        runs = self._runs
        if len(runs) >= limits.COORDINATED_QUERIES:
            ended = (key for key, run in runs.items() if run.progress is not Progress.WORKING)
            runs.pop(next(ended, (0, 0)), None)
        return len(runs) < limits.COORDINATED_QUERIES

    def _take_up(self, ask: Ask) -> None:
        context = self._context
        special = next(filter(None, (each.collector_for(ask) for each in self._extensions)), None)
        collector = special or Collector(ask.question)
        collector.reach = ask.reach
        area = Area.around(ask.target, ask.depth, context.bits)
        walk = self._walks.new(collector, min(ask.seconds, limits.TIMEOUT_SECONDS_MAX), area)
        walk.routes = False
        if not context.knows_instances(ask.origin):
            collector.is_for_a_released_peer = True
            # Another coordinator's k best might be instances that the origin cannot be told of.
            walk.delegates = not (ask.question.k and ask.question.filter.service)
        walk.is_eager = ask.depth > 0  # the origin has judged the whole area worth opening
        speak_at = context.now + self._round_trips.pace
        run = self._runs[ask.origin.incarnation, ask.id] = _Run(ask, walk, speak_at, context.now)
        context.wake_by(speak_at)
        walk.start(partial(self._on_answer, run))

    def _on_answer(self, run: _Run, _answer: Answer) -> None:
        """Whether a move has outdated the walk is for the origin to judge, from the results."""
        was_quick = run.speak_at is not None
        run.progress = Progress.DONE if run.walk.is_covered else Progress.GAVE_UP
        if was_quick:
            run.walk.collector.drop_outranked_records()
        if self._send_pages(run) == 1 and was_quick:  # if that is lost, walking again is cheap
            del self._runs[run.ask.origin.incarnation, run.ask.id]

    def _send_pages(self, run: _Run) -> int:
        """Send a burst of what has been found since the last. Returns the number of pages."""
        context, walk, found = self._context, run.walk, run.walk.collector.records
        run.speak_at, pages, ends_burst = None, 0, False
        while not ends_burst:
            coordinator = None if pages else context.me
            page = _fitting(found, run.sent, _PAGE_BYTES - (coordinator.size if coordinator else 0))
            start, run.sent, pages = run.sent, run.sent + len(page), pages + 1
            ends_burst = run.sent == len(found) or pages == limits.PAGES_IN_FLIGHT
            results = Results(
                run.ask.id,
                walk.id,
                coordinator,
                run.progress,
                walk.visited,
                len(found),
                start,
                page,
                ends_burst,
                walk.max_walk_age,
            )
            walk.collector.prepare_results(results)
            context.send(run.ask.origin, results)
        return pages


def _fitting(found: list[PeerRecord], start: int, room: int) -> tuple[PeerRecord, ...]:
    stop = start
    while stop < len(found) and (room := room - found[stop].size) >= 0:
        stop += 1
    return tuple(found[start:stop])
