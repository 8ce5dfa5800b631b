"""A peer's queries: start the work in the core, and await its callback."""

import asyncio
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from quadpeer.api.results import PeerInfo, PeersResult, SearchResult, SendResult
from quadpeer.errors import QueryTimeout, paper_lacks
from quadpeer.geometry.keys import name_hash
from quadpeer.geometry.notation import format_position
from quadpeer.node.describing import describe, describe_match
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import Found
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core, FastCore
from quadpeer.protocol.payloads.sending import Sent
from quadpeer.protocol.queries.collector import Answer, Match
from quadpeer.query.query import HERE, PositionLike, Query, to_place
from quadpeer.query.question import Question

T = TypeVar("T")
C = TypeVar("C", bound=Core)

_LEAST_TIMEOUT = 0.001
_BACKSTOP_SECONDS = 0.02  # past the deadline, so that a partial answer from the core comes first


class _CoreReplaced(Exception):
    """The core that had the work is gone."""


class Queries:
    """`why_outside` says why the peer is not in the overlay, if that is known."""

    def __init__(
        self, shared: Shared, incarnations: Incarnations, why_outside: Callable[[], str | None]
    ) -> None:
        self._space = shared.space
        self._incarnations = incarnations
        self._active = incarnations.active
        self._why_outside = why_outside
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[asyncio.Future[Any], tuple[Core, float]] = {}  # with its deadline
        self._backstops: dict[asyncio.Future[Any], asyncio.TimerHandle] = {}

    async def search(self, position: PositionLike, trace: bool, timeout: float) -> SearchResult:
        space = self._space
        if isinstance(position, str) and to_place(position) == HERE:
            position = self._active().core.context.whereabouts
        target = space.position(position)
        # Not by way of `outcome`, whose closures would slow a search down.
        future: asyncio.Future[tuple[Found | None, list[Ref]]] = self._loop.create_future()
        with self._active() as core:
            began, key, done = core.context.now, space.point_key(target), partial(_resolve, future)
            search_id = core.searches.start(key, space.position_bits, timeout, done, trace)
        try:
            found, path = await self._await_work(
                future, core, _cancel_search, search_id, began + timeout
            )
        except _CoreReplaced:
            return await self.search(target, trace, _left_until(began + timeout))
        if found is None:
            raise QueryTimeout(self._why_no_answer(format_position(target), timeout))
        peer = describe(found.peer, found.tags.copy(), found.services, found.position)
        return SearchResult(
            peer, found.hops, found.in_area, [*map(describe, path)] if trace else None
        )

    async def answer(self, query: Query, seconds: float) -> PeersResult:
        question = self.placed(query)
        answer: Answer = await self.outcome(
            lambda core, left, done: core.walks.start(question, left, done),
            lambda core, walk_id: core.walks.cancel(walk_id),
            seconds,
        )
        problem = None if answer.complete else self.why_incomplete()
        return PeersResult(_peers(answer.matches, query), answer.complete, answer.visited, problem)

    async def deliver(
        self, query: Query, payload: bytes, id: str | None, seconds: float
    ) -> SendResult:
        question, rng = self.placed(query), self._active().core.context.rng
        payload_id = rng.getrandbits(64) if id is None else name_hash(id)
        try:
            sent: Sent = await self.outcome(
                lambda core, left, done: core.sending.start(
                    question, payload_id, payload, left, done
                ),
                lambda core, send_id: core.sending.cancel(send_id),
                seconds,
                repeatable=False,  # another peer might be the nearest by now, and get it too
            )
        except _CoreReplaced:
            cause = "the sender changed its address or anchor, and cannot tell who had the payload"
            return SendResult([], [], False, cause)
        reached, silent, found_all = sent
        problems = []
        if not found_all:
            outcome = (
                "nothing was sent, as the nearest is unknown" if query.k else "some may be missing"
            )
            problems.append(f"{outcome}: {self.why_incomplete()}")
        if silent:
            problems.append(f"{len(silent):,} of the recipients did not acknowledge in time")
        return SendResult(
            _peers(reached, query), _peers(silent, query), not problems, "; ".join(problems) or None
        )

    def placed(self, query: Query) -> Question:
        context = self._active().core.context
        return query.placed_in(self._space, context.whereabouts, context.me.address)

    def on_core_ended(self, core: Core) -> None:
        """What that core was working on starts again in the current one, where that is safe."""
        self.interrupt(_CoreReplaced(), core)

    def interrupt(self, error: Exception, only: Core | None = None) -> None:
        for future, (core, _) in self._waiting.items():
            if not future.done() and only in (None, core):
                future.set_exception(error)

    def enforce_timeouts(self) -> None:
        """The core keeps the timeouts, but after an internal error it may have lost some."""
        for future, (_, deadline) in self._waiting.items():
            if future not in self._backstops:
                delay = deadline - monotonic() + _BACKSTOP_SECONDS
                self._backstops[future] = self._loop.call_later(delay, _time_out, future)

    async def outcome(
        self,
        start: Callable[[FastCore, float, Callable[[T], None]], int],
        cancel: Callable[[FastCore, int], None],
        timeout: float,
        *,
        repeatable: bool = True,
    ) -> T:
        while True:
            future: asyncio.Future[T] = self._loop.create_future()
            with self._active() as current:
                core = current.fast_for("region queries or services")
                deadline = core.context.now + timeout
                work_id = start(core, timeout, partial(_resolve, future))
            try:
                return await self._await_work(future, core, cancel, work_id, deadline)
            except _CoreReplaced:
                if not repeatable:
                    raise
                timeout = _left_until(deadline)

    async def _await_work(
        self,
        future: asyncio.Future[T],
        core: C,
        cancel: Callable[[C, int], None],
        work_id: int,
        deadline: float,
    ) -> T:
        self._waiting[future] = core, deadline
        try:
            return await future
        except (asyncio.CancelledError, QueryTimeout):
            cancel(core, work_id)
            raise
        finally:
            del self._waiting[future]
            if self._backstops and (backstop := self._backstops.pop(future, None)):
                backstop.cancel()

    def why_incomplete(self) -> str:
        return self.own_trouble() or "part of the region could not be reached in time"

    def _why_no_answer(self, target: str, timeout: float) -> str:
        if isinstance(self._incarnations.current.core, FastCore):
            guess = "a peer on the way is down, or the overlay is being repaired"
        else:
            guess = f"a peer on the way may have stopped, and {paper_lacks('crashes or leaves')}"
        cause = self.own_trouble() or guess
        return f"no answer to the search for {target} within {timeout:.2g} s: {cause}"

    def own_trouble(self) -> str | None:
        incarnations = self._incarnations
        state = incarnations.current.core.context.state if incarnations.is_active else State.LEAVING
        if state is State.READY:
            return None
        trouble = "is joining, and has not joined yet" if state is State.JOINING else f"is {state}"
        return ": ".join(filter(None, (f"the peer that was asked {trouble}", self._why_outside())))


def _cancel_search(core: Core, search_id: int) -> None:
    core.searches.cancel(search_id)


def _left_until(deadline: float) -> float:
    return max(deadline - monotonic(), _LEAST_TIMEOUT)


def _resolve(future: asyncio.Future[T], value: T) -> None:
    if not future.done():
        future.set_result(value)


def _time_out(future: asyncio.Future[Any]) -> None:
    if not future.done():
        cause = "the peer that was asked had an internal error, which is in its log"
        future.set_exception(QueryTimeout(f"no answer in time: {cause}"))


def _peers(matches: list[Match], query: Query) -> list[PeerInfo]:
    return [describe_match(match, query) for match in matches]
