"""`Diagnosis`: why this peer is not in the overlay that it was told to join.

A join request that is lost or refused gets no answer. So an address that stays silent is examined
over TCP, which tells a refusal, blocked UDP and a missing peer apart. What is found goes to the log
and to `status`, for as long as it is true.
"""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial

from quadpeer.api.addresses import Address, format_address, is_loopback
from quadpeer.errors import QuadpeerError, Refused, Unreachable
from quadpeer.node.bootstrap.refusals import Hello, Refusals, examine
from quadpeer.node.bootstrap.seeds import Seeds, is_here
from quadpeer.node.incarnation import Incarnation
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.node.transport import nat
from quadpeer.protocol.base import events
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core
from quadpeer.rpc.errors import TcpBlocked

_ROUNDS_BEFORE_DIAGNOSIS = 2
_WELCOMES_TO_DOUBT = 4
_DIAGNOSIS_RETRIES = 16
_LONELY_PERIODS = 4
_NOT_JOINED = "not joined, and still trying"
_DISCOVERED = "a discovered peer cannot be joined"


class Diagnosis:
    def __init__(
        self,
        shared: Shared,
        current: Callable[[], Incarnation],
        seeds: Seeds,
        keys: Sequence[bytes],
        jobs: Supervisor,
    ) -> None:
        self._current = current
        self._seeds = seeds
        self._shared = shared
        self._log = shared.log
        self._keys = keys
        self._jobs = jobs
        self._refusals = Refusals(shared.period, shared.log)
        self._welcomes = 0  # The answers to join requests since this peer was last ready.
        self._unanswered_rounds = 0
        self._no_answer: str | None = None
        self._no_way_back: str | None = None
        self._has_tried_tcp = False

    @property
    def problem(self) -> str | None:
        core, seeds = self._core, self._seeds
        known = {w.address for w in (*core.table.known(), *core.links.reverse_edges)}
        refusal = self._refusals.problem(seeds.resolved(), core.joining.lost, len(known))
        if seeds.is_outside:
            return self._no_way_back or refusal or self._no_answer or self._only_joiners_answer
        return refusal or (seeds.out_of_reach if core.table.alone else None)

    @property
    def refusals(self) -> list[str]:
        return list(self._refusals.reasons.values())

    def advertised_by(self, address: Address) -> Address:
        return self._refusals.advertised_by(address)

    def on_new_address(self) -> None:
        """Forget all findings, because what kept the peer out at its old address may no longer
        apply.
        """
        for job in "diagnosis", "way back", "loneliness":
            self._jobs.cancel(job)
        self._welcomes = self._unanswered_rounds = 0
        self._no_answer = self._no_way_back = None

    def use_keys(self, keys: Sequence[bytes]) -> None:
        self._keys = keys
        self._refusals.hasten()

    def on_event(self, event: events.Event) -> None:
        if isinstance(event, events.JoinRequested | events.Welcomed):
            self._refusals.answered(event.peer.address)
        match event:
            case events.Welcomed(peer) if peer.identity != self._context.me.identity:
                self._on_welcome(peer)
            case events.StateChanged(State.READY):
                self._welcomes, self._no_way_back = 0, None
                self._log.end(_NOT_JOINED)
            case events.Evicted(peer, held=True):
                self.doubt(peer.address)

    def on_round(self) -> None:
        """Count a round of join requests. After a few unanswered ones, examine one recipient."""
        seeds = self._seeds
        if seeds.is_outside:
            self._unanswered_rounds += 1
            candidates = [*seeds.names] or [*seeds.former, *seeds.learned, *self._core.joining.lost]
            if candidates and self._unanswered_rounds > _ROUNDS_BEFORE_DIAGNOSIS:
                seed = candidates[self._unanswered_rounds % len(candidates)]
                self._jobs.once("diagnosis", partial(self._report, seed))

    def doubt(self, address: Address) -> None:
        """Ask over TCP whether the peer at `address` refuses this one, unless it answers soon."""
        if not self._seeds.is_this_peer(address):
            self._refusals.doubt(address)
            self._jobs.once("doubts", self._examine_doubts)

    def expect_company(self, discovered: Address) -> None:
        """Warn if a peer that mDNS has found never answers.

        A peer without seeds founds its own overlay and is ready, so no other check would notice.
        """
        self._jobs.once("loneliness", partial(self._report_if_still_alone, discovered))

    def note(self, problem: str) -> None:
        if self._unanswered_rounds and self._seeds.is_outside:
            self._no_answer, self._no_way_back = problem, None
            self._log.recurring(_NOT_JOINED, problem)

    async def examine(self, address: Address, timeout: float | None = None) -> Hello:
        return await examine(address, self._keys, self._shared, timeout or self._patience())

    def udp_blocked(self, seed: Address, hello: Hello | None) -> str:
        own = self._context.me.address
        problem = "answers on TCP, but UDP does not get through in both directions"
        if not is_here(own[0], or_else=True):
            problem += f": this peer advertises {format_address(own)}, which is not on this machine"
            problem += f"; behind NAT, forward UDP to it: {nat.SEE_THE_DOCS}"
        elif hello and (hint := nat.hint_for_a_joiner(own, hello.advertised, hello.source)):
            problem += f"; {hint}: {nat.SEE_THE_DOCS}"
        return f"{format_address(seed)} {problem}"

    @property
    def _core(self) -> Core:
        return self._current().core

    @property
    def _context(self) -> Context:
        return self._core.context

    @property
    def _only_joiners_answer(self) -> str | None:
        if self._welcomes < _WELCOMES_TO_DOUBT or self._core.joining.knows_a_member:
            return None
        return "its seeds answer, but have not joined an overlay themselves"

    @property
    def _is_ready_and_alone(self) -> bool:
        return self._context.state is State.READY and self._core.table.alone

    def _patience(self) -> float:
        return max(self._shared.timeout, _DIAGNOSIS_RETRIES * self._context.retry)

    def _on_welcome(self, peer: Ref) -> None:
        seeds = self._seeds
        self._log.end(_DISCOVERED, seeds.out_of_reach or "")
        self._unanswered_rounds, self._no_answer, seeds.out_of_reach = 0, None, None
        self._welcomes += seeds.is_outside
        if self._welcomes and self._welcomes % _WELCOMES_TO_DOUBT == 0:
            self._jobs.once("way back", partial(self._report_no_way_back, peer))
        self._jobs.cancel("loneliness")
        if is_loopback(self._context.me.address[0]) and not is_loopback(peer.address[0]):
            cause = "this peer listens on loopback, and its seed does not"
            self._log.recurring("other machines cannot reach this peer", cause)
        if not self._has_tried_tcp and not is_loopback(peer.address[0]):
            self._has_tried_tcp = True
            self._jobs.once("tcp", partial(self._report_blocked_tcp, peer.address))

    async def _examine_doubts(self) -> None:
        while self._refusals and not self._context.is_leaving:
            await asyncio.sleep(self._context.period)
            await asyncio.gather(*map(self._examine_doubt, self._refusals.due()))

    async def _examine_doubt(self, address: Address) -> None:
        try:
            hello = await self.examine(address)
            if hello.advertised != self._context.me.address and await self._stays_alone(address):
                # The other peer may have been silent only because it was leaving, so check that it
                # is still there.
                hello = await self.examine(address)
                raise Refused(self.udp_blocked(address, hello))
        except Refused as refusal:
            event, is_urgent = self._log_event_for(address), bool(self.problem)
            self._refusals.refused(address, str(refusal), event, is_urgent=is_urgent)
        except QuadpeerError:
            self._refusals.forget(address)
        else:
            if address in self._refusals.reasons:
                self._seeds.request_join([address])
            self._refusals.accepted(address, hello.advertised)

    async def _stays_alone(self, address: Address) -> bool:
        """Send join requests to `address`, and return whether this peer is still alone afterwards.

        The test is only sound for a peer that is alone. A peer that has neighbours may be in the
        same overlay as `address`, and merely have a dead link to it.
        """
        for _ in range(_LONELY_PERIODS):
            if not self._is_ready_and_alone:
                break
            self._seeds.request_join([address])
            await asyncio.sleep(self._context.period)
        return self._is_ready_and_alone

    def _log_event_for(self, refuser: Address) -> str:
        seeds = self._seeds
        if seeds.is_outside:
            return _NOT_JOINED
        if refuser in seeds.resolved():
            return "a seed cannot be joined"
        is_former = refuser in self._core.joining.lost or refuser in seeds.remembered
        return "a former peer cannot be joined" if is_former else _DISCOVERED

    async def _report(self, seed: Address) -> None:
        if problem := await self._diagnose(seed):
            self.note(problem)

    async def _report_if_still_alone(self, discovered: Address) -> None:
        await asyncio.sleep(_LONELY_PERIODS * self._context.period)
        if (problem := await self._diagnose(discovered)) and self._core.table.alone:
            self._seeds.out_of_reach = problem
            self._log.recurring(_DISCOVERED, problem)

    async def _report_blocked_tcp(self, peer: Address) -> None:
        """Warn of a blocked TCP port. Joining uses only UDP, so it would not reveal one."""
        try:
            await self.examine(peer)
        except TcpBlocked as error:
            self._log.warning("clients cannot reach a peer", cause=str(error))
        except QuadpeerError:
            pass  # The peer has just answered over UDP, which is all that the overlay needs.

    async def _report_no_way_back(self, peer: Ref) -> None:
        """Report a seed that answers, but advertises an address that this peer cannot reach.

        Only the join request goes to the address that the user gave. Every later message goes to
        the advertised address, so such a join never finishes.
        """
        problem: QuadpeerError | None = None
        try:
            await self._seeds.resolve(peer.address, None)
            await self.examine(peer.address)
        except QuadpeerError as error:
            if isinstance(error, Unreachable | Refused) and not isinstance(error, TcpBlocked):
                problem = error
        self._no_way_back = None
        if problem and self._seeds.is_outside:
            advertised = format_address(peer.address)
            self._no_way_back = f"{peer.name} answers, but advertises {advertised}: {problem}"
            self._log.recurring(_NOT_JOINED, self._no_way_back)

    async def _diagnose(self, seed: Address) -> str | None:
        """Return why join requests to `seed` go unanswered.

        The result is None if the seed is this peer itself. It is also None if the seed refuses this
        peer, because `Refusals` reports that.
        """
        try:
            addresses = await self._seeds.resolve(seed, self._patience())
            hello = await self.examine(seed)
        except QuadpeerError as error:
            return None if isinstance(error, Refused) and self._refusals.reasons else str(error)
        if hello.advertised == self._context.me.address:
            return None
        # The seed may only just have started, so send one more request before blaming UDP.
        self._seeds.request_join(self._seeds.some_of(addresses))
        await asyncio.sleep(4 * self._context.retry)
        return self.udp_blocked(seed, hello)
