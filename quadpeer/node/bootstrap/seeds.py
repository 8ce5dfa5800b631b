"""Where join requests go (seeds, remembered peers and discovered ones), and why none answers."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Self

from quadpeer import limits
from quadpeer.api.addresses import (
    Address,
    family_of,
    format_address,
    is_loopback,
    is_wildcard,
    means_loopback,
    resolve,
)
from quadpeer.errors import QuadpeerError, Refused, Unreachable
from quadpeer.node.bootstrap.interfaces import Shortage, is_own
from quadpeer.node.bootstrap.refusals import Hello, Refusals, examine
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.node.transport import nat
from quadpeer.protocol.base import events
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.core import FastCore
from quadpeer.rpc.errors import TcpBlocked

_REQUESTS_AT_ONCE = 8
_QUIET_ROUNDS = 2
_WELCOMES_TO_DOUBT = 4
_DIAGNOSIS_RETRIES = 16
_LONELY_PERIODS = 4
_NOT_JOINED = "not joined, and still trying"
_DISCOVERED = "a discovered peer cannot be joined"


class Seeds:
    def __init__(
        self,
        core: FastCore,
        driving: AbstractContextManager[FastCore],
        shared: Shared,
        keys: Sequence[bytes],
        jobs: Supervisor,
    ) -> None:
        self._core = core
        self._driving = driving
        self._context = core.context
        self.me = self._context.me
        self._shared = shared
        self._listening = shared.listening[0]
        self._log = shared.log
        self._jobs = jobs
        self.keys = keys
        self.names: deque[Address] = deque(maxlen=limits.SEEDS)
        self.hearsay: deque[Address] = deque(maxlen=limits.SEEDS)  # remembered or discovered
        self.remembered: Sequence[Address] = ()  # from the state file
        self._resolved: dict[Address, list[Address]] = {}
        self._former: deque[Address] = deque(maxlen=limits.SEEDS)  # only while it rejoins
        self._is_rejoining = False
        self._welcomes = 0  # since it was last ready
        self._refusals = Refusals(shared.period, shared.log)
        self._no_answer: str | None = None
        self._no_way_back: str | None = None
        self._out_of_reach: str | None = None
        self._unanswered_rounds = 0
        self._has_tried_tcp = False
        self._awaited: dict[asyncio.Future[Ref], Address] = {}

    @property
    def problem(self) -> str | None:
        core = self._core
        known = {w.address for w in (*core.table.known(), *core.links.reverse_edges)}
        refusal = self._refusals.problem(self._seeds(), core.joining.lost, len(known))
        if self._is_outside:
            return self._no_way_back or refusal or self._no_answer or self._only_joiners_answer
        return refusal or (self._out_of_reach if core.table.alone else None)

    @property
    def refusals(self) -> list[str]:
        return list(self._refusals.reasons.values())

    @property
    def _is_outside(self) -> bool:
        return self._context.state in (State.JOINING, State.ISOLATED)

    @property
    def _only_joiners_answer(self) -> str | None:
        if self._welcomes < _WELCOMES_TO_DOUBT or self._core.links.gap_proof.knows_a_member:
            return None
        return "its seeds answer, but have not joined an overlay themselves"

    @property
    def _is_ready_and_alone(self) -> bool:
        return self._context.state is State.READY and self._core.table.alone

    def inherit(self, old: Self, acquaintances: list[Address], *, was_member: bool) -> None:
        """One that was a member of an overlay founds no other, even if it is its own seed."""
        self.names, self.hearsay, self._resolved = old.names, old.hearsay, old._resolved
        self._former.extend([*dict.fromkeys([*acquaintances, *old._former])][: limits.SEEDS])
        self.remembered = old.remembered
        self._is_rejoining = was_member or old._is_rejoining
        self._has_tried_tcp, self._refusals = old._has_tried_tcp, old._refusals
        self._jobs.once("doubts", self._examine_doubts)

    def use_keys(self, keys: Sequence[bytes]) -> None:
        self.keys = keys
        self._refusals.hasten()

    def accompany(self, current: Self) -> None:
        """For the same peer at another anchor, which has the same seeds and the same troubles."""
        self.inherit(current, [], was_member=False)
        self._unanswered_rounds, self._no_answer = current._unanswered_rounds, current._no_answer
        self._out_of_reach, self._awaited = current._out_of_reach, current._awaited

    def addresses(self) -> list[Address]:
        """Some of those that it asks to join, as last resolved."""
        seeds = (each for name in self.names for each in self._resolved.get(name, [])[:2])
        return [*seeds, *self._former]

    def on_event(self, event: events.Event) -> None:
        if isinstance(event, events.JoinRequested | events.Welcomed):
            self._refusals.answered(event.peer.address)
        match event:
            case events.SeedsDue():
                self._jobs.once("joining", self._retry)
            case events.Welcomed(peer) if not same(peer, self._context.me):
                self._welcomed(peer)
            case events.JoinRequested(peer) if (
                self._is_rejoining and peer.address not in self._former
            ):
                self._former.append(peer.address)  # everyone may have moved at once
            case events.StateChanged(State.READY):
                self._is_rejoining, self._welcomes, self._no_way_back = False, 0, None
                self._former.clear()
                self._log.end(_NOT_JOINED)
            case events.Evicted(peer, held=True):
                self.doubt(peer.address)

    async def _retry(self) -> None:
        if self._context.state is State.LEAVING:
            return
        addresses = self._some_of([*self.hearsay]) + self._some_of([*self._former])
        self._request_join(addresses)
        for address in (*addresses, *self._some_of([*self._core.joining.lost])):
            self.doubt(address)
        for name in self.names:
            self._jobs.once(name, partial(self._request_join_by_name, name))
        if self._is_outside:
            self._unanswered_rounds += 1
            others = [*self._former, *self.hearsay, *self._core.joining.lost]
            candidates = [*self.names] or others
            if candidates and self._unanswered_rounds > _QUIET_ROUNDS:
                seed = candidates[self._unanswered_rounds % len(candidates)]
                self._jobs.once("diagnosis", partial(self._report, seed))

    def discovered(self, address: Address) -> None:
        if address not in self.hearsay:
            self.hearsay.append(address)
            # If every peer asked every other, a start would cost n² messages.
            if len(self.hearsay) <= _REQUESTS_AT_ONCE or self._core.table.alone:
                self._request_join([address])
                self.doubt(address)
            if self._core.table.alone:
                self._jobs.once("loneliness", partial(self._report_if_still_alone, address))

    def doubt(self, address: Address) -> None:
        """Find out whether the peer there refuses this one, unless it answers soon."""
        if not self._is_this_peer(address):
            self._refusals.doubt(address)
            self._jobs.once("doubts", self._examine_doubts)

    async def _examine_doubts(self) -> None:
        while self._refusals and not self._context.is_leaving:
            await asyncio.sleep(self._context.period)
            await asyncio.gather(*map(self._examine_doubt, self._refusals.due()))

    async def _examine_doubt(self, address: Address) -> None:
        try:
            hello = await self._examine(address, self._patience())
            if hello.advertised != self.me.address and await self._stays_alone(address):
                hello = await self._examine(address, self._patience())  # it may have been leaving
                raise Refused(self._udp_blocked(address, hello))
        except Refused as refusal:
            event, is_urgent = self._log_event_for(address), bool(self.problem)
            self._refusals.refused(address, str(refusal), event, is_urgent=is_urgent)
        except QuadpeerError:
            self._refusals.forget(address)
        else:
            if address in self._refusals.reasons:
                self._request_join([address])
            self._refusals.accepted(address, hello.advertised)

    async def _stays_alone(self, address: Address) -> bool:
        """Whether a peer that has founded an overlay of one gets no answer to join requests there.
        One with company may be in the same overlay, and only have a dead link to that address."""
        for _ in range(_LONELY_PERIODS):
            if not self._is_ready_and_alone:
                break
            self._request_join([address])
            await asyncio.sleep(self._context.period)
        return self._is_ready_and_alone

    def _log_event_for(self, refuser: Address) -> str:
        if self._is_outside:
            return _NOT_JOINED
        if refuser in self._seeds():
            return "a seed cannot be joined"
        is_former = refuser in self._core.joining.lost or refuser in self.remembered
        return "a former peer cannot be joined" if is_former else _DISCOVERED

    def _seeds(self) -> list[Address]:
        return [each for name in self.names for each in self._resolved.get(name, [])]

    def _welcomed(self, peer: Ref) -> None:
        self._log.end(_DISCOVERED, self._out_of_reach or "")
        self._unanswered_rounds, self._no_answer, self._out_of_reach = 0, None, None
        self._welcomes += self._is_outside
        if self._welcomes and self._welcomes % _WELCOMES_TO_DOUBT == 0:
            self._jobs.once("way back", partial(self._report_no_way_back, peer))
        self._jobs.cancel("loneliness")
        if is_loopback(self._context.me.address[0]) and not is_loopback(peer.address[0]):
            cause = "this peer listens on loopback, and its seed does not"
            self._log.recurring("other machines cannot reach this peer", cause)
        if not self._has_tried_tcp and not is_loopback(peer.address[0]):
            self._has_tried_tcp = True
            self._jobs.once("tcp", partial(self._report_blocked_tcp, peer.address))
        for future, address in self._awaited.items():
            if address == peer.address and not future.done():
                future.set_result(peer)

    async def join(self, name: Address, timeout: float) -> Ref:
        """JoinRequest until the peer there answers. It then stays a seed."""
        deadline = asyncio.get_running_loop().time() + timeout
        addresses = await self._resolve(name, timeout)
        welcome: asyncio.Future[Ref] = asyncio.Future()
        self._awaited[welcome] = addresses[0]
        self._request_join(self._some_of(addresses))
        hello = None
        try:
            await asyncio.wait([welcome], timeout=min(self._context.retry, timeout / 4))
            if not welcome.done():
                # It may advertise another address than the one that was asked, or never answer.
                with contextlib.suppress(TcpBlocked):
                    hello = await self._examine(name, timeout / 2)
                    self._awaited[welcome] = hello.advertised
            while not welcome.done():
                if asyncio.get_running_loop().time() >= deadline:
                    raise Unreachable(self._udp_blocked(name, hello))
                self._request_join(self._some_of(addresses))
                await asyncio.wait([welcome], timeout=min(self._context.retry, timeout / 4))
        finally:
            del self._awaited[welcome]
        if name not in self.names:
            self.names.append(name)
        return welcome.result()

    def _some_of(self, addresses: list[Address]) -> list[Address]:
        """With its own among them, whose answer lets it found an overlay."""
        own = [*filter(self._is_this_peer, addresses)] if self._is_outside else []
        others = [address for address in addresses if address not in own]
        chosen = self._context.rng.sample(others, min(len(others), _REQUESTS_AT_ONCE))
        return chosen if self._is_rejoining else own[:1] + chosen

    def _is_this_peer(self, address: Address) -> bool:
        listening, port = self._shared.listening
        return address in (self._context.me.address, self._shared.listening) or (
            is_wildcard(listening) and address[1] == port and _is_own(address[0], or_else=False)
        )

    def _request_join(self, addresses: list[Address]) -> None:
        if self._context.state is not State.LEAVING:
            with self._driving as core:
                for address in addresses:
                    core.joining.request_join(address)

    async def _request_join_by_name(self, name: Address) -> None:
        try:
            addresses = self._some_of(await self._resolve(name, None))
        except Unreachable as error:
            return self._note(str(error))
        self._request_join(addresses)
        for address in addresses:
            self.doubt(address)

    async def _resolve(self, name: Address, timeout: float | None) -> list[Address]:
        try:
            async with asyncio.timeout(timeout):
                found = await resolve(name)
        except TimeoutError:
            raise Unreachable(f"the name {name[0]} did not resolve in time") from None
        listening, written = self._listening, format_address(name)
        addresses = [
            each
            for each in found
            if listening == "::" or family_of(each[0]) == family_of(listening)
        ]
        if not addresses:
            raise Unreachable(f"{written} and {listening} differ in their IP version")
        is_near = is_loopback if is_loopback(listening) else partial(_is_own, or_else=True)
        if is_loopback(self._context.me.address[0]) and not any(is_near(h) for h, _ in addresses):
            option = "--listen" if is_loopback(listening) else "another --advertise"
            self._out_of_reach = f"{written} cannot be reached from loopback: use {option}"
            raise Unreachable(self._out_of_reach)
        if name in self.names:
            if name not in self._resolved:
                self._warn_if_mapped_to_loopback(name[0], addresses)
            self._resolved[name] = addresses
        return addresses

    def _warn_if_mapped_to_loopback(self, name: str, addresses: list[Address]) -> None:
        """The peer would take itself for that seed, and found an overlay with no word of why."""
        is_own_name = (
            name.partition(".")[0].lower() == socket.gethostname().partition(".")[0].lower()
        )
        is_meant = is_own_name or means_loopback(name) or is_loopback(self._listening)
        if not is_meant and all(is_loopback(host) for host, _ in addresses):
            cause = f"{name} resolves to loopback ({addresses[0][0]})"
            self._log.warning("a seed is taken to be on this machine", cause=cause)

    async def _report(self, seed: Address) -> None:
        if problem := await self._diagnose(seed):
            self._note(problem)

    async def _report_if_still_alone(self, discovered: Address) -> None:
        """With no seed this peer founds an overlay and is ready, so nothing else would tell."""
        await asyncio.sleep(_LONELY_PERIODS * self._context.period)
        if (problem := await self._diagnose(discovered)) and self._core.table.alone:
            self._out_of_reach = problem
            self._log.recurring(_DISCOVERED, problem)

    async def _report_blocked_tcp(self, peer: Address) -> None:
        """Joining takes only UDP, so otherwise the first to notice would be a client."""
        try:
            await self._examine(peer, self._patience())
        except TcpBlocked as error:
            self._log.warning("clients cannot reach a peer", cause=str(error))
        except QuadpeerError:
            pass  # it has just answered over UDP, which is all that this peer needs

    async def _diagnose(self, seed: Address) -> str | None:
        """Why join requests there go unanswered. Nothing, if it is this peer itself, or if it
        refuses this one, which `Refusals` reports."""
        try:
            await self._resolve(seed, self._patience())
            hello = await self._examine(seed, self._patience())
        except QuadpeerError as error:
            return None if isinstance(error, Refused) and self._refusals.reasons else str(error)
        if hello.advertised == self._context.me.address:
            return None
        # It may only just have started, so give one more request its chance.
        await self._request_join_by_name(seed)
        await asyncio.sleep(4 * self._context.retry)
        return self._udp_blocked(seed, hello)

    def _patience(self) -> float:
        return max(self._shared.timeout, _DIAGNOSIS_RETRIES * self._context.retry)

    async def _examine(self, address: Address, timeout: float) -> Hello:
        return await examine(address, self.keys, self._shared, timeout)

    def _note(self, problem: str) -> None:
        if self._unanswered_rounds and self._is_outside:
            self._no_answer, self._no_way_back = problem, None
            self._log.recurring(_NOT_JOINED, problem)

    async def _report_no_way_back(self, peer: Ref) -> None:
        """A join request goes to the seed's name, and all after it to what the seed advertises."""
        problem: QuadpeerError | None = None
        try:
            await self._resolve(peer.address, None)
            await self._examine(peer.address, self._patience())
        except QuadpeerError as error:
            if isinstance(error, Unreachable | Refused) and not isinstance(error, TcpBlocked):
                problem = error
        self._no_way_back = None
        if problem and self._is_outside:
            advertised = format_address(peer.address)
            self._no_way_back = f"{peer.name} answers, but advertises {advertised}: {problem}"
            self._log.recurring(_NOT_JOINED, self._no_way_back)

    def _udp_blocked(self, seed: Address, hello: Hello | None) -> str:
        own = self._context.me.address
        problem = "answers on TCP, but UDP does not get through in both directions"
        if not _is_own(own[0], or_else=True):
            problem += f": this peer advertises {format_address(own)}, which is not on this machine"
            problem += f"; behind NAT, forward UDP to it: {nat.SEE_THE_DOCS}"
        elif hello and (hint := nat.hint_for_a_joiner(own, hello.advertised, hello.source)):
            problem += f"; {hint}: {nat.SEE_THE_DOCS}"
        return f"{format_address(seed)} {problem}"


def _is_own(host: str, *, or_else: bool) -> bool:
    try:
        return is_own(host)
    except Shortage:
        return or_else
