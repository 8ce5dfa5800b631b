"""The crawl: ask every peer that edges lead to for its status, over TCP."""

import asyncio
import contextlib
from collections.abc import Awaitable, Sequence
from typing import NamedTuple, Protocol

from quadpeer import limits
from quadpeer.api.results import PeerInfo, Status
from quadpeer.errors import QuadpeerError, Unreachable
from quadpeer.rpc.errors import KeyRefused, TcpBlocked

_VISITS_AT_ONCE = 32  # not counting those that are slow
_GO_BETWEENS = 3
_SLOW_SECONDS = 0.5
_NAMES_SHOWN = 5
REFUSES = "is running, but has no line for this client's key"


class StatusAt(Protocol):
    def __call__(self, address: str, *, through: str | None = None) -> Awaitable[Status]: ...


class Crawled(NamedTuple):
    """The first status is that of the peer at which the crawl began."""

    statuses: list[Status]
    failures: dict[PeerInfo, QuadpeerError]
    warnings: list[str]

    @property
    def refusing(self) -> list[PeerInfo]:
        return [peer for peer, cause in self.failures.items() if isinstance(cause, KeyRefused)]


class _Crawl:
    """Follows edges from one peer. A peer may be alive and only unreachable from here, so one that
    fails or is slow is also asked for through others. Both ways run at once, so that a frozen peer
    costs one timeout."""

    def __init__(self, first: Status, status_at: StatusAt, tasks: asyncio.TaskGroup) -> None:
        self._first, self._status_at, self._tasks = first, status_at, tasks
        self._slots = asyncio.Semaphore(_VISITS_AT_ONCE)
        self._connections = asyncio.Semaphore(limits.CRAWL_CONNECTIONS)
        self._asked = {first.peer.address}
        self._direct = [first]
        self._busy = 0  # visits that are not yet slow, and may yet find a go-between
        self._calm = asyncio.Event()
        self.statuses = {first.instance: first}
        self.failures: dict[PeerInfo, QuadpeerError] = {}
        self.warnings: list[str] = []

    def follow(self, status: Status) -> None:
        if _overlay_of(status) != _overlay_of(self._first):
            return
        self.statuses[status.instance] = status
        for edge in edges_of(status):
            if edge.address not in self._asked:
                self._asked.add(edge.address)
                self._busy += 1
                self._calm.clear()
                self._tasks.create_task(self._visit(edge))

    async def look_for(self, earlier: Sequence[Status]) -> None:
        """In a scrambled overlay, edges may lead from some peers to the first and not back. So
        this asks the peers of an earlier crawl that no edge has led to. If one of those has been
        evicted, the cause is a partition, and they are left out."""
        if self._busy:
            await self._calm.wait()
        missing = {s.instance: s for s in earlier if s.peer.address not in self._asked}
        absences = (absence for status in self._direct for absence in status.absences)
        if not any(each.incarnation in missing and not each.has_left for each in absences):
            for status in missing.values():
                self._tasks.create_task(self._revisit(status))

    async def _revisit(self, earlier: Status) -> None:
        peer = earlier.peer
        with contextlib.suppress(TimeoutError):
            async with self._slots, asyncio.timeout(_SLOW_SECONDS):
                if peer.address in self._asked:
                    return
                status = await self._ask(peer)
            is_the_same_run = isinstance(status, Status) and status.instance == earlier.instance
            if is_the_same_run and peer.address not in self._asked:
                self._asked.add(peer.address)
                self._take(peer, status)

    async def _visit(self, edge: PeerInfo) -> None:
        async with self._slots:
            direct = self._tasks.create_task(self._ask(edge))
            await asyncio.wait([direct], timeout=_SLOW_SECONDS)
        was_slow = not direct.done()
        if not was_slow:
            self._take(edge, direct.result())
        self._busy -= 1
        if not self._busy:
            self._calm.set()
        if was_slow or edge in self.failures:
            self._tasks.create_task(self._step_over(edge))
        if not was_slow and not _others_may_reach(direct.result()):
            return
        relayed = self._tasks.create_task(self._ask_through_others(edge))
        if was_slow:
            await asyncio.wait([direct, relayed], return_when=asyncio.FIRST_COMPLETED)
            if relayed.done() and (answer := relayed.result()):
                self.follow(answer[0])  # the rest of the crawl need not wait for the timeout
            self._take(edge, await direct)
            has_had_its_time = self._calm.is_set() and not relayed.done()
            if has_had_its_time or not _others_may_reach(direct.result()):
                relayed.cancel()
                return
        if answer := await relayed:
            self.follow(answer[0])
            cause = self.failures.pop(edge)
            is_shut = isinstance(cause, KeyRefused)
            what = (
                REFUSES
                if is_shut
                else f"cannot be reached from here, beside {self._first.peer.name}"
            )
            self.warnings.append(
                f"{edge.name} {what}, and was asked through {answer[1].name}: {cause}"
            )

    async def _step_over(self, edge: PeerInfo) -> None:
        """Some peers may be known only to the silent one. Its neighbours' spares lead to them. A
        spare may be out of date, so one that fails is no fault."""
        await self._calm.wait()
        holders = [status for status in self._direct if edge in (status.left, status.right)]
        spares = {w.address: w for s in holders for w in s.spares if w.address not in self._asked}
        tries = [self._tasks.create_task(self._ask(spare)) for spare in spares.values()]
        try:
            for attempt in asyncio.as_completed(tries):
                if isinstance(status := await attempt, Status):
                    self._asked.add(status.peer.address)
                    return self._take(status.peer, status)
        finally:
            for task in tries:
                task.cancel()

    def _take(self, edge: PeerInfo, outcome: Status | QuadpeerError) -> None:
        if isinstance(outcome, Status):
            self._direct.append(outcome)
            self.follow(outcome)
        else:
            self.failures[edge] = outcome

    async def _ask(self, edge: PeerInfo, **way: str) -> Status | QuadpeerError:
        try:
            async with self._connections:
                return await self._status_at(edge.address, **way)
        except QuadpeerError as error:
            return error

    async def _ask_through_others(self, edge: PeerInfo) -> tuple[Status, PeerInfo] | None:
        async def through(go_between: PeerInfo) -> tuple[Status | QuadpeerError, PeerInfo]:
            return await self._ask(edge, through=go_between.address), go_between

        await self._calm.wait()
        tries = [self._tasks.create_task(through(w)) for w in _go_betweens(edge, self._direct)]
        try:
            for attempt in asyncio.as_completed(tries):
                outcome, go_between = await attempt
                if isinstance(outcome, Status):
                    return outcome, go_between
        finally:
            for task in tries:
                task.cancel()
        return None


def _others_may_reach(outcome: Status | QuadpeerError) -> bool:
    return isinstance(outcome, Unreachable | KeyRefused) and not isinstance(outcome, TcpBlocked)


async def crawl(first: Status, status_at: StatusAt, earlier: Sequence[Status] = ()) -> Crawled:
    """The status of every peer that edges lead to, from the first or from an `earlier` one."""
    async with asyncio.TaskGroup() as tasks:
        found = _Crawl(first, status_at, tasks)
        found.follow(first)
        if earlier:
            await found.look_for(earlier)
    return Crawled(list(found.statuses.values()), found.failures, found.warnings)


def _go_betweens(edge: PeerInfo, reachable: list[Status]) -> list[PeerInfo]:
    """The peers through which to ask for `edge`: those that hold it, and then their list
    neighbours. These know it as a spare, and help if the only holder is cut off from it."""
    holders = [status for status in reachable[::-1] if edge in edges_of(status)]
    beside = [w for s in holders if edge in (s.left, s.right) for w in (s.left, s.right) if w]
    peers = {peer.address: peer for peer in (*(status.peer for status in holders), *beside)}
    answering = {status.peer.address for status in reachable}
    return [peer for address, peer in peers.items() if address in answering][:_GO_BETWEENS]


def edges_of(status: Status) -> list[PeerInfo]:
    return list(filter(None, (status.left, status.right, *status.quad)))


def _overlay_of(status: Status) -> tuple[str, str, int, float]:
    return status.cluster, status.space, len(status.peer.position), status.slack


def some_names(peers: list[PeerInfo]) -> str:
    names = ", ".join(f"{peer.name} ({peer.address})" for peer in peers[:_NAMES_SHOWN])
    return names + (f" and {len(peers) - _NAMES_SHOWN:,} more" * (len(peers) > _NAMES_SHOWN))
