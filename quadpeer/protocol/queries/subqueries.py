"""The origin's half of a subquery: have another peer walk an area, and collect the results.

That peer, the *coordinator*, is closer to the area, so its round trips are shorter. A subquery is
sent to one peer, or is routed towards the question's centre. It changes an answer's speed and never
its content: if it fails in any way, the origin walks the area itself.

The origin remembers recent coordinators, so that a repeated question takes one round trip. A
remembered one is only a starting point, and passes the question on if it knows a better one. If
either peer has evicted anyone since, a partition may lie between them, so the memory is not used.
"""

from collections.abc import Callable, Sequence
from dataclasses import field, replace

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Ask, Progress, Results
from quadpeer.protocol.base.refs import INSTANCES_EDITION, Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries import pacing
from quadpeer.protocol.queries.extension import Extension


@struct
class _Subquery:
    ask: Ask
    deadline: float
    on_results: Callable[[Results], None]
    on_end: Callable[[int | None], None]  # the peers visited, or None if it failed
    coordinator: Ref | None
    run: int | None = None  # the id of the coordinator's walk, once it has answered
    cursor: int = 0  # all matches of the run before this one have come
    pages: dict[int, int] = field(default_factory=dict)  # those that came early, as start: end
    retry_at: float = 0.0
    silences: int = 0  # timeouts in a row
    polls: int = 0  # timeouts in all


class Subqueries(Mechanism):
    def __init__(self, links: Links, extensions: Sequence[Extension]) -> None:
        self._extensions = extensions
        self._context = links.context
        self._table = links.table
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._subqueries: dict[int, _Subquery] = {}
        self._coordinators: dict[int, tuple[Ref, float]] = {}  # by incarnation, oldest first

    def __len__(self) -> int:
        return len(self._subqueries)

    def handlers(self) -> Handlers:
        return {Results: self.on_results}

    def next_hop(self, ask: Ask) -> Ref | None:
        """The edge that a routed question takes from here. None if it should stay here."""
        me, question = self._context.me, ask.question
        level = self._table.level(ask.target)
        if level >= self._context.position_bits or ask.hops >= limits.HOPS:
            return None
        if question.k is None and question.region.rank(me.position) is not None:
            return None
        if any(each.areas_without_match(question) >> level & 1 for each in self._extensions):
            return None
        if self._table.newly_settled() >> level & 1:
            return None
        edge = self._table.quad.get(level)
        leads_on = edge and (edge.key ^ ask.target) < 1 << (self._context.bits - level - 1)
        return edge if edge and leads_on and self.can_coordinate(edge) else None

    def remembers(self, peer: Ref) -> bool:
        return peer.incarnation in self._coordinators

    def can_coordinate(self, peer: Ref) -> bool:
        """A released peer would leave out the instances that it cannot read, and say nothing."""
        return peer.edition >= INSTANCES_EDITION and not self._detector.is_unreachable(peer)

    def start(
        self,
        ask: Ask,
        to: Ref | None,
        deadline: float,
        on_results: Callable[[Results], None],
        on_end: Callable[[int | None], None],
    ) -> bool:
        """With no recipient it is routed. Returns False if there is no one to send it to."""
        if to is None:
            hop = self.next_hop(ask)
            if hop is None:
                return False
            if not pacing.should_route(
                ask.question.k, is_lan=self._round_trips.is_lan_towards(hop)
            ):
                return False
            to = self._remembered(ask, better_than=hop)
            ask.remembered = (
                self._context.now - self._coordinators[to.incarnation][1] if to else None
            )
        self._subqueries[ask.id] = subquery = _Subquery(ask, deadline, on_results, on_end, to)
        self._send(subquery)
        return True

    def cancel(self, subquery_id: int) -> None:
        self._subqueries.pop(subquery_id, None)

    def on_results(self, results: Results) -> None:
        subquery = self._subqueries.get(results.id)
        if subquery is None:
            return
        if not results.run and self._drop_remembered(subquery):  # it was refused
            self._send(subquery)
            return
        if results.run != subquery.run:  # it was started again, or a second peer has taken it up
            if subquery.run is not None and not results.coordinator:
                return
            subquery.run, subquery.cursor, subquery.pages = results.run, 0, {}
        if results.coordinator:
            subquery.coordinator = results.coordinator
        end = results.start + len(results.matches)
        if end > results.start:
            subquery.pages[results.start] = max(end, subquery.pages.get(results.start, 0))
        while starts := [start for start in subquery.pages if start <= subquery.cursor]:
            subquery.cursor = max(subquery.cursor, *map(subquery.pages.pop, starts))
        subquery.silences = 0
        subquery.on_results(results)
        if results.id not in self._subqueries:
            return
        if results.progress is not Progress.WORKING and subquery.cursor >= results.total:
            self._end(subquery, results.visited if results.progress is Progress.DONE else None)
        elif results.ends_burst and subquery.cursor < results.total:
            self._send(subquery)
        else:
            self._wait(subquery)

    def tick(self) -> None:
        table = self._table
        table.evicted_at = self._context.no_later(table.evicted_at)
        for incarnation, (coordinator, at) in list(self._coordinators.items()):
            if incarnation != coordinator.incarnation or not at <= self._context.now:
                del self._coordinators[incarnation]

    def poll(self) -> None:
        for subquery_id, subquery in list(self._subqueries.items()):
            if subquery_id not in self._subqueries or not self._context.is_due(subquery.retry_at):
                continue
            subquery.silences += 1
            subquery.polls += 1
            self._drop_remembered(subquery)
            most = (
                timing.SILENT_SUBQUERIES
                if subquery.coordinator
                else timing.SILENT_ROUTED_SUBQUERIES
            )
            if subquery.silences >= most:
                self._end(subquery, None)
            else:
                self._send(subquery)

    def _drop_remembered(self, subquery: _Subquery) -> bool:
        """If it went to a remembered coordinator, forget that one, so that it is routed instead."""
        if subquery.ask.routed and subquery.run is None and subquery.coordinator:
            self._coordinators.pop(subquery.coordinator.incarnation, None)
            subquery.coordinator, subquery.ask.remembered = None, None
            return True
        return False

    def _remembered(self, ask: Ask, better_than: Ref) -> Ref | None:
        target = ask.target
        best, height = None, (better_than.key ^ target).bit_length()
        for coordinator, at in self._coordinators.values():
            is_usable = at > self._table.evicted_at and coordinator.edition >= INSTANCES_EDITION
            if is_usable and (coordinator.key ^ target).bit_length() <= height:
                best, height = coordinator, (coordinator.key ^ target).bit_length()
        return best

    def _send(self, subquery: _Subquery) -> None:
        context = self._context
        to = subquery.coordinator or self.next_hop(subquery.ask)
        if to is None:
            self._end(subquery, None)
            return
        # The coordinator gives up a little earlier, so that what it has found still arrives.
        left = subquery.deadline - context.now
        seconds = left - min(left / 4, context.retry)
        # Only a burst's first page names the coordinator. Without it, the route leads there again.
        taken_up = subquery.run is not None and subquery.coordinator is not None
        ask = replace(
            subquery.ask,
            routed=subquery.ask.routed and not taken_up,
            seconds=seconds,
            cursor=subquery.cursor,
            again=subquery.silences > 0,
        )
        context.send(to, ask)
        self._wait(subquery)

    def _wait(self, subquery: _Subquery) -> None:
        context, round_trips = self._context, self._round_trips
        if subquery.coordinator is None:
            wait = timing.SEARCH_RETRY * context.retry
        else:
            # A coordinator sends a first page, even an empty one, within `pace`.
            wait = round_trips.timeout(subquery.coordinator) + 2 * round_trips.pace
            if subquery.run is None and subquery.ask.routed:
                wait += context.retry  # it may pass the question on
            elif not subquery.silences:
                wait *= timing.backoff(subquery.polls)
        subquery.retry_at = context.now + wait
        context.wake_by(subquery.retry_at)

    def _end(self, subquery: _Subquery, visited: int | None) -> None:
        del self._subqueries[subquery.ask.id]
        if subquery.ask.routed and (coordinator := subquery.coordinator):
            self._coordinators.pop(coordinator.incarnation, None)
            if visited is not None:
                if len(self._coordinators) >= limits.COORDINATORS_REMEMBERED:
                    del self._coordinators[next(iter(self._coordinators))]
                self._coordinators[coordinator.incarnation] = coordinator, self._context.now
        subquery.on_end(visited)
