"""A peer's requests: find the peer over the overlay, and then ask it directly.

`NoSuchService`, `Unreachable` and `Overloaded` are raised only where no handler ran. So these, and
no others, are worth another try.
"""

import asyncio
import random
from collections.abc import Iterator, Sequence
from typing import Protocol

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.asking import Candidates
from quadpeer.api.requests import Failure, Order, RepliesResult, Reply, Request
from quadpeer.api.results import PeerInfo
from quadpeer.client.connection import Connection, TcpBlocked
from quadpeer.client.pool import Pool
from quadpeer.errors import NoSuchService, Overloaded, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.geometry.notation import Position
from quadpeer.node.runtime.log import Log
from quadpeer.node.services.offers import Offers
from quadpeer.node.services.requests_finding import Finder
from quadpeer.node.services.requests_handling import Handlers
from quadpeer.node.transport.engine import Engine
from quadpeer.protocol.base.events import State
from quadpeer.query.query import Query

_FIRST_PAUSE, _LONGEST_PAUSE = 2 * limits.LOOKUP_SECONDS, 0.5  # so that a retry walks anew
_FINDING_SHARE = 0.5  # of the time of `request_all`, so that those found can still be asked


class Host(Protocol):
    """What requests need of their `Peer`."""

    name: str
    address: str
    cluster: str
    _keys: tuple[bytes, ...]
    _offers: Offers
    _log: Log

    @property
    def position(self) -> Position: ...
    def _running(self) -> Engine: ...
    def _was(self, instance: object) -> bool: ...
    async def _candidates(self, query: Query, seconds: float) -> Candidates: ...


class Requests:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._loop = asyncio.get_running_loop()
        self._finder = Finder(host._candidates)
        self._pool = Pool(self._connect)
        self._lines_are_for: tuple[str, Sequence[bytes]] | None = None
        self._pending = self._gathered_bytes = 0
        self.handlers = Handlers(host.name, host._offers, host._log)

    async def one(self, order: Order, seconds: float) -> Reply:
        self._admit()
        try:
            deadline = self._loop.time() + seconds
            if order.to:
                return await self._ask_patiently(order, order.to, None, deadline)
            return await self._ask_the_nearest(order, deadline)
        finally:
            self._pending -= 1

    async def one_for_a_client(self, order: Order, seconds: float) -> Reply:
        """Only to a member, so that a client cannot make this peer connect wherever it likes."""
        if (to := order.to) and to.address != self._host.address and to.address not in self._pool:
            deadline = self._loop.time() + seconds
            there = Query.of("nearest", {"position": to.position, "name": to.name})  # it may move
            members, problem = await self._finder.find(there, self._host.position, deadline)
            if not any(member.address == to.address for member, _ in members):
                absent = f"{to.name} ({to.address}) was not found in the overlay"
                raise QueryTimeout(f"{absent}: {problem}") if problem else Unreachable(absent)
            seconds = deadline - self._loop.time()
        return await self.one(order, seconds)

    async def all(self, order: Order, seconds: float) -> RepliesResult:
        self._admit()
        try:
            now, here = self._loop.time(), self._host.position
            found_by = now + seconds * _FINDING_SHARE
            peers, problem = await self._finder.find(order.query, here, found_by)
            outcomes = await self._ask_each(order, peers, now + seconds)
        finally:
            self._pending -= 1
        failed = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
        problems = [f"some may be missing: {problem}"] if problem else []
        if failed:
            problems.append(f"{len(failed):,} of {len(peers):,} peers gave no reply")
        replies = [outcome for outcome in outcomes if isinstance(outcome, Reply)]
        return RepliesResult(replies, failed, not problems, "; ".join(problems) or None)

    async def handle(self, request: Request, recipient: object) -> bytes:
        """`recipient` is the instance that was found, or else a peer's name and position."""
        core = self._host._running().core
        me = core.context.me
        if isinstance(recipient, list):
            has_moved = core.moving.has_moved
            is_meant = recipient[:1] == [me.name] and (has_moved or recipient[1:] == [*me.position])
        else:
            is_meant = self._host._was(recipient)
        if not is_meant:
            raise Unreachable(f"the peer that was at {self._host.address} has gone")
        if core.context.state is State.LEAVING:
            raise NoSuchService(f"{me.name} is leaving")
        return await self.handlers.run(request)

    async def close(self) -> None:
        try:
            await self.handlers.finish()
        finally:
            self._pool.close("this peer has left the overlay")

    def _admit(self) -> None:
        if self._pending >= limits.PENDING_REQUESTS:
            raise Overloaded(f"this peer already waits for {limits.PENDING_REQUESTS} requests")
        self._pending += 1

    async def _ask_the_nearest(self, order: Order, deadline: float) -> Reply:
        pause, query = _FIRST_PAUSE, order.query
        while True:
            peers, problem = await self._finder.find(query, self._host.position, deadline)
            if problem:
                raise QueryTimeout(f"no one was asked, as the nearest is unknown: {problem}")
            if not peers:
                raise NoSuchService(order.why_no_one())
            try:
                return await self._ask(order, *peers[0], deadline)
            except TcpBlocked:
                raise
            except Overloaded:
                if not (pause := await self._pause(pause, deadline)):
                    raise
            except (NoSuchService, Unreachable) as error:
                if not (pause := await self._pause(pause, deadline)):
                    raise QueryTimeout(f"no one took the request in time: {error}") from None

    async def _ask_each(
        self, order: Order, peers: list[tuple[PeerInfo, int]], deadline: float
    ) -> list[Reply | Failure]:
        outcomes: dict[int, Reply | Failure] = {}

        async def work(turns: Iterator[int]) -> None:
            for turn in turns:
                outcomes[turn] = await self._gather(order, *peers[turn], deadline)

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

    async def _gather(
        self, order: Order, peer: PeerInfo, instance: int, deadline: float
    ) -> Reply | Failure:
        if self._loop.time() >= deadline:
            return Failure(peer, "the time was up before it was asked")
        try:
            reply = await self._ask_patiently(order, peer, instance, deadline)
        except QuadpeerError as error:
            return Failure(peer, str(error))
        if self._gathered_bytes + len(reply.payload) > (most := limits.HELD_REPLY_BYTES):
            return Failure(peer, f"its reply was dropped: the limit for all is {most} bytes")
        self._gathered_bytes += len(reply.payload)
        return reply

    async def _ask_patiently(
        self, order: Order, peer: PeerInfo, instance: int | None, deadline: float
    ) -> Reply:
        pause = _FIRST_PAUSE
        while True:
            try:
                return await self._ask(order, peer, instance, deadline)
            except Overloaded:
                if not (pause := await self._pause(pause, deadline)):
                    raise

    async def _pause(self, seconds: float, deadline: float) -> float:
        """Returns the next pause, or 0 if no time is left for another try."""
        if self._loop.time() + 2 * seconds >= deadline:
            return 0
        await asyncio.sleep(seconds * random.uniform(0.5, 1))
        return min(2 * seconds, _LONGEST_PAUSE)

    async def _ask(
        self, order: Order, peer: PeerInfo, instance: int | None, deadline: float
    ) -> Reply:
        host, recipient = self._host, instance or [peer.name, *peer.position]
        core = host._running().core
        if peer.address == host.address:
            request = Request(order.payload, self._sender(), order.service)
            return Reply(await self._ask_itself(request, recipient, deadline), peer)
        if self._lines_are_for != (host.address, host._keys):
            self._lines_are_for = host.address, host._keys
            self._pool.renew()
        head: dict[str, object] = {"op": "handle", "service": order.service, "to": recipient}
        if core.moving.has_moved:  # its hello may say where it used to be
            head["from"] = core.context.whereabouts
        items = await self._pool.call(peer.address, head, order.payload, deadline)
        return Reply(items[-1].get("payload", b""), peer)

    async def _ask_itself(self, request: Request, recipient: object, deadline: float) -> bytes:
        """In a task of its own, so that a handler that will not stop cannot hold its caller."""
        running = self.handlers.running
        if len(running) >= limits.PENDING_REQUESTS + 2 * limits.SERVED_REQUESTS:
            raise Overloaded(f"{len(running)} handlers are still running on this peer")
        task = self._loop.create_task(self.handle(request, recipient))
        running.add(task)
        task.add_done_callback(self._forget)
        try:
            await asyncio.wait([task], timeout=max(deadline - self._loop.time(), 0))
        finally:
            is_late = task.cancel()
        if is_late:
            raise QueryTimeout(f"no reply from {self._host.address} in time")
        if task.cancelled():
            raise QueryTimeout("no reply will come: this peer left while the handler ran")
        return task.result()

    def _forget(self, task: asyncio.Task[bytes]) -> None:
        self.handlers.running.discard(task)
        if not task.cancelled():
            task.exception()  # its caller may have gone, and asyncio would log it as lost

    async def _connect(self, address: str, seconds: float) -> Connection:
        host, sender = self._host, self._sender().to_json()
        return await Connection.open(
            parse_address(address), host._keys, host.cluster, seconds, line=True, sender=sender
        )

    def _sender(self) -> PeerInfo:
        host = self._host
        return PeerInfo(host.name, host._running().core.context.whereabouts, host.address)
