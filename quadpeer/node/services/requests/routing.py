"""A peer's requests: find an instance over the overlay, and then ask it directly.

A request goes to another instance, or to the same one again, only after an error in `NOT_RUN`. So
a handler does its work at most once. docs/reference/requests.md has the rules.
"""

import asyncio
import contextlib
import itertools
import random
from collections.abc import Hashable, Iterator
from dataclasses import replace

from quadpeer import limits
from quadpeer.api.requests import Failure, Order, RepliesResult, Reply
from quadpeer.errors import (
    NoSuchService,
    Overloaded,
    QuadpeerError,
    QueryTimeout,
    Refused,
    Unreachable,
)
from quadpeer.node.asking.choosing import Candidate, Chooser
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.services.requests.backlog import Backlog, Job
from quadpeer.node.services.requests.failover import NOT_RUN, Failover, Unresponsive, pause_before
from quadpeer.node.services.requests.handling import Handlers
from quadpeer.node.services.requests.sending import Sender
from quadpeer.node.services.requests.waiting import Queues, Turn
from quadpeer.query.query import Query
from quadpeer.rpc.errors import AtCapacity, TcpBlocked, WasDeclined

_FINDING_SHARE = 0.5  # of the time of `request_all`, so that those found can still be asked
_LEAST_SECONDS = 0.001
_TELLING_PATIENCE_SECONDS = 0.2  # a shorter wait for a connection says nothing of the instance
_LAST_WORD_SECONDS = 0.1  # before a leave ends, for telling queued requests that they did not run


class Requests:
    def __init__(
        self,
        incarnations: Incarnations,
        chooser: Chooser,
        handlers: Handlers,
        sender: Sender,
    ) -> None:
        self._incarnations = incarnations
        self._chooser = chooser
        self._loop = asyncio.get_running_loop()
        self.handlers = handlers
        self._sender = sender
        self._queues = Queues(self._sender.reserve)
        self._backlogs: dict[Hashable, Backlog] = {}  # by question
        self._pending = self._gathered_bytes = 0

    async def one(self, order: Order, seconds: float) -> Reply:
        self._admit()
        try:
            deadline = self._loop.time() + seconds
            if order.to:
                return await self._ask_only(order, Candidate(order.to, 0), deadline)
            if order.exact:
                return await self._ask_the_nearest(order, deadline)
            return await self._ask_any(order, seconds, deadline)
        finally:
            self._pending -= 1

    async def one_for_a_client(self, order: Order, seconds: float) -> Reply:
        """Only to a member, so that a client cannot make this peer connect wherever it likes."""
        if (to := order.to) and not self._sender.knows(to.address):
            deadline = self._loop.time() + seconds
            there = Query.of("nearest", {"position": to.position, "name": to.name})  # it may move
            found = await self._chooser.choose(there, None, seconds)
            if not any(member.peer.address == to.address for member in found.candidates):
                problem = found.problem
                absent = f"{to.name} ({to.address}) was not found in the overlay"
                raise QueryTimeout(f"{absent}: {problem}") if problem else Unreachable(absent)
            seconds = self._left(deadline)
        return await self.one(order, seconds)

    async def all(self, order: Order, seconds: float) -> RepliesResult:
        self._admit()
        try:
            deadline = self._loop.time() + seconds
            found = await self._chooser.choose(order.query, None, seconds * _FINDING_SHARE)
            outcomes = await self._ask_each(order, found.candidates, deadline)
        finally:
            self._pending -= 1
        failed = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
        problems = [f"some may be missing: {found.problem}"] if found.problem else []
        if failed:
            problems.append(f"{len(failed):,} of {len(outcomes):,} peers gave no reply")
        replies = [outcome for outcome in outcomes if isinstance(outcome, Reply)]
        return RepliesResult(replies, failed, not problems, "; ".join(problems) or None)

    async def close(self, deadline: float) -> None:
        """Requests that this peer handles, or passes on for clients, have until the deadline."""
        gone = Unreachable("this peer has left the overlay, and the request was not started")
        timer = self._loop.call_at(deadline - _LAST_WORD_SECONDS, self._fail_waiting, gone)
        try:
            await self.handlers.finish(deadline)
        finally:
            timer.cancel()
            self._fail_waiting(gone)
            await self._sender.close()

    def _fail_waiting(self, error: QuadpeerError) -> None:
        self._queues.fail_all(error)
        for backlog in self._backlogs.values():
            backlog.fail_all(error)

    def _admit(self) -> None:
        self._incarnations.fast_for("requests")
        if self._pending >= limits.PENDING_REQUESTS:
            raise Overloaded(f"this peer already waits for {limits.PENDING_REQUESTS} requests")
        self._pending += 1

    def _left(self, deadline: float) -> float:
        return max(deadline - self._loop.time(), _LEAST_SECONDS)

    async def _ask_any(self, order: Order, seconds: float, deadline: float) -> Reply:
        query, entry = order.query, Job(self._loop.time(), deadline)
        key = query if query.filter.tags is None else repr(query), order.spread  # tags have no hash
        if (backlog := self._backlogs.get(key)) is None:
            backlog = self._backlogs[key] = Backlog(order.service)
        backlog.users += 1
        try:
            await backlog.enter(entry)
            failover = Failover(order, seconds, backlog.full_instances)
            if chosen := backlog.found_since(entry.made_at):
                failover.found(chosen)
                self._note_those_waited_for(order, failover)
            while True:
                if failover.full:
                    turn = await self._wait_or_find(order, failover, deadline, backlog)
                else:
                    turn = Turn(await self._find(order, failover, deadline, backlog))
                backlog.note_sent(entry)
                try:
                    return await self._ask(order, turn, deadline)
                except NOT_RUN as error:
                    self._note(failover, turn.candidate, error)
                    self._note_those_waited_for(order, failover)
                    await backlog.come_back(entry, len(failover.full))
                    failover.likely_full = backlog.full_instances
        finally:
            backlog.leave(entry)
            backlog.users -= 1
            if not backlog.users:
                del self._backlogs[key]

    async def _find(
        self, order: Order, failover: Failover, deadline: float, backlog: Backlog
    ) -> Candidate:
        """The nearest instance that has not been tried, and to which a connection is open."""
        chooser, spread = self._chooser, order.spread or 0.0
        while True:
            if (candidate := failover.next(chooser.pick)) is None and (k := failover.wanted()):
                query = order.query if k == 1 else replace(order.query, k=k)
                left, tried = self._left(deadline), frozenset(failover.tried)
                began = self._loop.time()
                failover.found(chosen := await chooser.choose(query, spread, left, tried))
                if not tried and k > backlog.full_instances:
                    backlog.note_found(chosen, began)
                candidate = failover.next(chooser.pick)
            left = deadline - self._loop.time()
            if candidate is None and (pause := failover.start_over(left)):
                await asyncio.sleep(pause)
            elif candidate is None or not failover.has_time(left):
                raise failover.error()
            elif await self._connects(candidate, failover, deadline):
                return candidate

    async def _connects(self, candidate: Candidate, failover: Failover, deadline: float) -> bool:
        address = candidate.peer.address
        patience = failover.patience(candidate, self._left(deadline))
        try:
            if patience is None or await self._sender.reaches(address, deadline, patience):
                return True
        except NOT_RUN as error:
            self._note(failover, candidate, error)
        else:
            failover.failed(candidate, Unresponsive(f"{address} does not answer over TCP"))
            # A silent connection costs no further wait, and is used again once it answers.
            if patience >= _TELLING_PATIENCE_SECONDS and not self._sender.knows(address):
                self._skip(candidate)
        return False

    async def _wait_or_find(
        self, order: Order, failover: Failover, deadline: float, backlog: Backlog
    ) -> Turn:
        """A slot at an instance that was full, or another instance, whichever comes first."""
        turn: asyncio.Future[Turn] = self._loop.create_future()

        def on_found(finding: asyncio.Task[Candidate]) -> None:
            # If it failed, as it does once this peer has left, a slot may still come.
            if not finding.cancelled() and not finding.exception() and not turn.done():
                turn.set_result(Turn(finding.result()))

        finding = self._loop.create_task(self._find(order, failover, deadline, backlog))
        finding.add_done_callback(on_found)
        try:
            return await self._queues.wait(
                order.service, failover.full.values(), deadline, turn, backlog.note_needed
            )
        finally:
            finding.cancel()

    def _note(self, failover: Failover, candidate: Candidate, error: QuadpeerError) -> None:
        failover.failed(candidate, error.with_traceback(None))
        if isinstance(error, Unreachable | Refused):
            self._skip(candidate)

    def _note_those_waited_for(self, order: Order, failover: Failover) -> None:
        while (candidate := failover.next(self._chooser.pick)) and (
            error := self._queues.refusal(order.service, candidate)
        ):
            failover.failed(candidate, error)

    def _skip(self, candidate: Candidate) -> None:
        with contextlib.suppress(Unreachable):  # this peer has left, and chooses no more
            self._chooser.skip(candidate.incarnation)

    async def _ask_the_nearest(self, order: Order, deadline: float) -> Reply:
        retries = itertools.count()
        while True:
            chooser, left = self._chooser, self._left(deadline)
            groups, problem = await chooser.choose(order.query, None, left)
            if problem:
                raise QueryTimeout(f"no one was asked, as the nearest is unknown: {problem}")
            if not groups:
                raise NoSuchService(order.why_no_one())
            try:
                return await self._ask_only(order, groups[0][0], deadline)
            except TcpBlocked:
                raise
            except (NoSuchService, Unreachable) as error:
                if not await self._back_off(next(retries), deadline):
                    raise QueryTimeout(f"no one took the request in time: {error}") from None

    async def _ask_each(
        self, order: Order, peers: list[Candidate], deadline: float
    ) -> list[Reply | Failure]:
        outcomes: dict[int, Reply | Failure] = {}

        async def work(turns: Iterator[int]) -> None:
            for turn in turns:
                outcomes[turn] = await self._gather(order, peers[turn], deadline)

        turns = iter(range(len(peers)))
        # Every call has one worker. More count as pending, which bounds those of all calls.
        spare = max(limits.PENDING_REQUESTS // 2 - self._pending, 0)
        more = min(max(len(peers) - 1, 0), limits.FAN_OUT - 1, spare)
        self._pending += more
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(1 + more):
                    workers.create_task(work(turns))
        finally:
            self._pending -= more
            replies = (outcome for outcome in outcomes.values() if isinstance(outcome, Reply))
            self._gathered_bytes -= sum(len(reply.payload) for reply in replies)
        return [outcomes[turn] for turn in range(len(peers))]

    async def _gather(self, order: Order, candidate: Candidate, deadline: float) -> Reply | Failure:
        peer = candidate.peer
        if self._loop.time() >= deadline:
            return Failure(peer, "the time was up before it was asked")
        try:
            reply = await self._ask_only(order, candidate, deadline)
        except QuadpeerError as error:
            return Failure(peer, str(error))
        if self._gathered_bytes + len(reply.payload) > (most := limits.HELD_REPLY_BYTES):
            return Failure(peer, f"its reply was dropped: the limit for all is {most} bytes")
        self._gathered_bytes += len(reply.payload)
        return reply

    async def _ask_only(self, order: Order, candidate: Candidate, deadline: float) -> Reply:
        turn, retry = Turn(candidate), 0
        while True:
            try:
                return await self._ask(order, turn, deadline)
            except AtCapacity:
                turn = await self._queues.wait(order.service, [candidate], deadline)
            except WasDeclined as error:
                raise Overloaded(str(error)) from None
            except Overloaded:
                if not await self._back_off(retry, deadline):
                    raise
                turn, retry = Turn(candidate), retry + 1

    async def _back_off(self, retry: int, deadline: float) -> bool:
        """Whether there is time for another try."""
        if pause := pause_before(retry, deadline - self._loop.time()):
            await asyncio.sleep(pause * random.uniform(0.5, 1))
        return bool(pause)

    async def _ask(self, order: Order, turn: Turn, deadline: float) -> Reply:
        candidate = turn.candidate
        if turn.ticket is None and (error := self._queues.refusal(order.service, candidate)):
            raise error
        try:
            return await self._sender.ask(order, candidate, turn.ticket, deadline)
        finally:
            turn.end()
