"""One round of a watch: a walk of its region, and *refreshes* while that is held up.

A walk waits for a peer that is joining, or has crashed unnoticed, and the others' changes should
not wait with it. A refresh is the same walk with a short timeout. It tells only what peers have
said of themselves, unless it is complete, and then it ends the round. It goes straight to those
that have changed, as the way to them may lead through the silent peer.
"""

from collections.abc import Callable

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.messages import Lease
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.queries.collector import Answer, Match
from quadpeer.protocol.queries.walk import Walk
from quadpeer.protocol.queries.walks import Walks
from quadpeer.protocol.watching.collector import LeaseCollector
from quadpeer.query.question import Question


class Round:
    """`on_answer` gets the latest word of each peer, and whether the round is over."""

    def __init__(
        self,
        context: Context,
        walks: Walks,
        question: Question,
        lease: Lease,
        changed: dict[int, Ref],
        on_answer: Callable[[Answer, bool], None],
    ) -> None:
        self._context = context
        self._walks = walks
        self._changed = changed
        self._on_answer = on_answer
        self._question, self._lease = question, lease
        self._latest: dict[int, Match] = {}  # by incarnation
        self._departed: set[int] = set()
        self._began = self._looked_at = context.now
        self._refresh: Walk[LeaseCollector] | None = None
        self._walk = self._last = self._new_walk(self._timeout())

    def start(self) -> None:
        self._walk.start(self._end)

    @property
    def is_leased(self) -> bool:
        return self._last.collector.is_leased

    @property
    def is_running(self) -> bool:
        return self._walk.is_running

    def end_if_overdue(self) -> None:
        """A walk that began while replies were slow has long waits, which no longer fit."""
        if self._context.now > self._began + self._timeout() + self._context.period:
            self._end(Answer([], False, 0))

    def cancel(self) -> None:
        self._walk.cancel()
        if self._refresh is not None:
            self._refresh.cancel()

    def note_departure(self, incarnation: int) -> None:
        """A walk may have met it before it left."""
        self._departed.add(incarnation)

    def refresh_if_held_up(self, rest: float, changed_since: dict[int, Ref]) -> None:
        context = self._context
        timeout = timing.REFRESH_RETRIES * context.retry
        if self._refresh is None and context.is_due(self._looked_at + rest + timeout):
            self._looked_at = context.now
            changed = (self._changed | changed_since).values()
            self._refresh = self._new_walk(timeout)
            self._refresh.add_peers(changed)
            self._refresh.start(self._on_refresh)

    def _new_walk(self, timeout: float) -> Walk[LeaseCollector]:
        walk = self._walks.new(LeaseCollector(self._question, self._lease), timeout)
        walk.restarts = True
        return walk

    def _timeout(self) -> float:
        context = self._context
        return timing.WATCH_TIMEOUT * context.period + timing.WATCH_TIMEOUT_RETRIES * context.retry

    def _on_refresh(self, answer: Answer) -> None:
        refresh, self._refresh = self._refresh, None
        if refresh and answer.complete:
            self._last = refresh
            self._latest.clear()
            self._end(answer)
        else:
            self._context.wake_by(self._context.now)
            self._on_answer(self._merged(answer), False)

    def _end(self, answer: Answer) -> None:
        self.cancel()
        self._on_answer(self._merged(answer), True)

    def _merged(self, answer: Answer) -> Answer:
        latest = self._latest
        for match in answer.matches:
            if match.stamp >= latest.get(match.peer.incarnation, match).stamp:
                latest[match.peer.incarnation] = match
        staying = [match for number, match in latest.items() if number not in self._departed]
        return answer._replace(matches=staying)
