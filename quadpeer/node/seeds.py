"""Where to knock: seeds by name, remembered peers and discovered ones. And why no one answers."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from typing import Any

from quadpeer import limits
from quadpeer.errors import QuadpeerError, Refused, Unreachable
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.node.addresses import (
    Address,
    family_of,
    format_address,
    is_loopback,
    parse_address,
    resolve,
)
from quadpeer.node.connection import Connection, TcpBlocked
from quadpeer.node.engine import Engine
from quadpeer.node.log import Log
from quadpeer.protocol.events import State
from quadpeer.protocol.refs import Ref

_KNOCKS_AT_ONCE = 8
_QUIET_ROUNDS = 2
_DIAGNOSIS_SECONDS = 2.0
_LONELY_PERIODS = 4


class Seeds:
    def __init__(
        self,
        engine: Engine,
        names: list[Address],
        listening: str,
        space: Space,
        cluster: str,
        keys: Sequence[bytes],
        log: Log,
    ) -> None:
        self._engine = engine
        self._context = engine.core.context
        self._names = deque(names, maxlen=limits.SEEDS)
        self._listening = listening
        self._space = space
        self._cluster = cluster
        self.keys = keys
        self._log = log
        self.hearsay: deque[Address] = deque(maxlen=limits.SEEDS)  # remembered or discovered
        self.problem: str | None = None
        self._unanswered_rounds = 0
        self._has_tried_tcp = False
        self._tasks: dict[object, asyncio.Task[None]] = {}
        self._awaited: dict[asyncio.Future[Ref], Address] = {}

    def retry(self) -> None:
        if self._context.state is State.LEAVING:
            return
        self._knock(self._some_of(list(self.hearsay)))
        for name in self._names:
            self._spawn(name, partial(self._knock_at_name, name))
        if self._context.state in (State.JOINING, State.ISOLATED):
            self._unanswered_rounds += 1
            candidates = [*self._names] or [*self.hearsay, *self._engine.core.joining.lost]
            if candidates and self._unanswered_rounds > _QUIET_ROUNDS:
                seed = candidates[self._unanswered_rounds % len(candidates)]
                self._spawn("diagnosis", lambda: self._report(seed))

    def discovered(self, address: Address) -> None:
        if address not in self.hearsay:
            self.hearsay.append(address)
            # If everyone knocked at everyone, a start would cost n² messages.
            if len(self.hearsay) <= _KNOCKS_AT_ONCE or self._engine.core.table.alone:
                self._knock([address])
            if self._engine.core.table.alone:
                self._spawn("loneliness", partial(self._report_if_still_alone, address))

    def welcomed(self, peer: Ref) -> None:
        if peer.instance != self._context.me.instance:
            self._unanswered_rounds, self.problem = 0, None
            if lonely := self._tasks.get("loneliness"):
                lonely.cancel()
            if is_loopback(self._context.me.address[0]) and not is_loopback(peer.address[0]):
                cause = "this peer listens on loopback, and its seed does not"
                self._log.recurring("other machines cannot reach this peer", cause)
            if not self._has_tried_tcp and not is_loopback(peer.address[0]):
                self._has_tried_tcp = True
                self._spawn("tcp", partial(self._report_blocked_tcp, peer.address))
        for future, address in self._awaited.items():
            if address == peer.address and not future.done():
                future.set_result(peer)

    async def join(self, name: Address, timeout: float) -> Ref:
        """Knock until the peer there answers. It then stays a seed."""
        deadline = asyncio.get_running_loop().time() + timeout
        addresses = await self._resolve(name)
        welcome: asyncio.Future[Ref] = asyncio.Future()
        self._awaited[welcome] = addresses[0]
        self._knock(self._some_of(addresses))
        try:
            await asyncio.wait([welcome], timeout=min(self._context.retry, timeout / 4))
            if not welcome.done():
                # It may advertise another address than the one knocked at, or never answer.
                with contextlib.suppress(TcpBlocked):
                    self._awaited[welcome] = await self._examine(name, timeout / 2)
            while not welcome.done():
                if asyncio.get_running_loop().time() >= deadline:
                    raise Unreachable(_udp_blocked(name))
                self._knock(self._some_of(addresses))
                await asyncio.wait([welcome], timeout=min(self._context.retry, timeout / 4))
        finally:
            del self._awaited[welcome]
        if name not in self._names:
            self._names.append(name)
        return welcome.result()

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def _spawn(self, job: object, start: Callable[[], Coroutine[Any, Any, None]]) -> None:
        if job not in self._tasks:
            self._tasks[job] = asyncio.create_task(start())
            self._tasks[job].add_done_callback(lambda _: self._tasks.pop(job))

    def _some_of(self, addresses: list[Address]) -> list[Address]:
        return self._context.rng.sample(addresses, min(len(addresses), _KNOCKS_AT_ONCE))

    def _knock(self, addresses: list[Address]) -> None:
        with self._engine as core:
            for address in addresses:
                core.joining.knock(address)

    async def _knock_at_name(self, name: Address) -> None:
        try:
            self._knock(self._some_of(await self._resolve(name)))
        except Unreachable as error:
            self._note(str(error))

    async def _resolve(self, name: Address) -> list[Address]:
        listening = self._listening
        addresses = [
            address
            for address in await resolve(name)
            if listening == "::" or family_of(address[0]) == family_of(listening)
        ]
        if not addresses:
            raise Unreachable(f"{format_address(name)} and {listening} differ in their IP version")
        if is_loopback(listening) and not any(is_loopback(host) for host, _ in addresses):
            raise Unreachable(
                f"{format_address(name)} cannot be reached from loopback: use --listen"
            )
        return addresses

    async def _report(self, seed: Address) -> None:
        if problem := await self._diagnose(seed):
            self._note(problem)

    async def _report_if_still_alone(self, discovered: Address) -> None:
        """With no seed this peer founds an overlay and is ready, so nothing else would tell."""
        await asyncio.sleep(_LONELY_PERIODS * self._context.period)
        if (problem := await self._diagnose(discovered)) and self._engine.core.table.alone:
            self._log.recurring("a discovered peer cannot be joined", problem)

    async def _report_blocked_tcp(self, peer: Address) -> None:
        """Joining takes only UDP, so otherwise the first to notice would be a client."""
        try:
            await self._examine(peer, _DIAGNOSIS_SECONDS)
        except TcpBlocked as error:
            self._log.warning("clients cannot reach a peer", cause=str(error))
        except QuadpeerError:
            pass  # it has just answered over UDP, which is all that this peer needs

    async def _diagnose(self, seed: Address) -> str | None:
        """Why knocks there go unanswered. Nothing, if it is this peer itself."""
        try:
            await self._resolve(seed)
            if await self._examine(seed, _DIAGNOSIS_SECONDS) == self._context.me.address:
                return None
        except QuadpeerError as error:
            return str(error)
        # It may only just have started, so give one more knock its chance.
        await self._knock_at_name(seed)
        await asyncio.sleep(4 * self._context.retry)
        return _udp_blocked(seed)

    async def _examine(self, seed: Address, timeout: float) -> Address:
        """Ask over TCP, where a refusal comes with its reason. Returns the advertised address."""
        connection = await Connection.open(seed, self.keys, self._cluster, timeout)
        await connection.close()
        hello = connection.hello
        space = parse_space(hello["space"], hello["dimensions"])
        if str(space) != str(self._space):
            raise Refused(f"{format_address(seed)} uses the space {space}, not {self._space}")
        return parse_address(hello["address"])

    def _note(self, problem: str) -> None:
        if self._unanswered_rounds and self._context.state in (State.JOINING, State.ISOLATED):
            self.problem = problem
            self._log.recurring("not joined, and still trying", problem)


def _udp_blocked(seed: Address) -> str:
    return f"{format_address(seed)} answers on TCP, but UDP does not get through in both directions"
