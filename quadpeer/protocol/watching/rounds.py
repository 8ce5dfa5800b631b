"""One round of a watch: a walk of its region, and *refreshes* while that is held up.

A walk waits for a peer that is joining, or has crashed unnoticed. A released peer tells of its
changes only when it is visited, and those should not wait with it. A refresh is the same walk with
a short timeout. It goes straight to the peers that have sent an invalidation, as the way to them
may lead through the silent peer. If it is complete, it ends the round.
"""

from collections.abc import Callable
from functools import partial

from quadpeer.geometry.regions import Region
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.messages import Lease
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.queries.collector import Answer
from quadpeer.protocol.queries.walk import Walk
from quadpeer.protocol.queries.walks import Walks
from quadpeer.protocol.watching.cache import Cache
from quadpeer.protocol.watching.collector import LeaseCollector
from quadpeer.query.question import Question


class Round:
    """It puts each answer in the cache. `on_answer` then gets it, and whether the round is over."""

    def __init__(
        self,
        context: Context,
        walks: Walks,
        region: Region,
        lease: Lease,
        cache: Cache,
        changed: dict[int, Ref],
        on_answer: Callable[[Answer, bool], None],
    ) -> None:
        self._context = context
        self._walks = walks
        self._changed = changed
        self._on_answer = on_answer
        self._question, self._lease = Question(region), lease
        self._cache = cache
        self._began = self._looked_at = context.now
        self._refresh: Walk[LeaseCollector] | None = None
        self._walk = self._last = self._new_walk(self._timeout())

    def start(self) -> None:
        self._walk.start(partial(self._end, self._cache.begin_generation()))

    @property
    def is_leased(self) -> bool:
        return self._last.collector.is_leased

    @property
    def is_running(self) -> bool:
        return self._walk.is_running

    def end_if_overdue(self) -> None:
        """A walk that began while replies were slow has long waits, which no longer fit."""
        if self._context.now > self._began + self._timeout() + self._context.period:
            self._end(0, Answer([], False, 0))

    def cancel(self) -> None:
        self._walk.cancel()
        if self._refresh is not None:
            self._refresh.cancel()

    def refresh_if_held_up(self, rest: float, changed_since: dict[int, Ref]) -> None:
        context = self._context
        timeout = timing.REFRESH_RETRIES * context.retry
        if self._refresh is None and context.is_due(self._looked_at + rest + timeout):
            self._looked_at = context.now
            changed = (self._changed | changed_since).values()
            self._refresh = self._new_walk(timeout)
            self._refresh.add_peers(changed)
            self._refresh.start(partial(self._on_refresh, self._cache.begin_generation()))

    def _new_walk(self, timeout: float) -> Walk[LeaseCollector]:
        walk = self._walks.new(LeaseCollector(self._question, self._lease), timeout)
        walk.restarts = True
        return walk

    def _timeout(self) -> float:
        context = self._context
        return timing.WATCH_TIMEOUT * context.period + timing.WATCH_TIMEOUT_RETRIES * context.retry

    def _on_refresh(self, generation: int, answer: Answer) -> None:
        refresh, self._refresh = self._refresh, None
        if refresh and answer.complete:
            self._last = refresh
            self._end(generation, answer)
        else:
            self._context.wake_by(self._context.now)
            self._store(generation, answer)
            self._on_answer(answer, False)

    def _end(self, generation: int, answer: Answer) -> None:
        self.cancel()
        self._store(generation, answer)
        self._on_answer(answer, True)

    def _store(self, generation: int, answer: Answer) -> None:
        for match in answer.matches:
            self._cache.put(match)
        if answer.complete:
            self._cache.drop_older_than(generation)
