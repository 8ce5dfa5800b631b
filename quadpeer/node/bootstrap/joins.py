"""`Joins`: sends a round of join requests whenever the core asks for one, or a user does.

`Seeds` says where they go, and `Diagnosis` finds out why they go unanswered.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count

from quadpeer.api.addresses import Address
from quadpeer.errors import Unreachable
from quadpeer.node.bootstrap.diagnosis import Diagnosis
from quadpeer.node.bootstrap.seeds import REQUESTS_AT_ONCE, Seeds
from quadpeer.node.incarnation import Incarnation
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.protocol.base import events
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Ref
from quadpeer.rpc.errors import TcpBlocked

_TRIES_BEFORE_SILENT = 3
_SILENT_SEED_PERIODS = 16  # between requests to a seed that does not answer


class Joins:
    def __init__(
        self,
        shared: Shared,
        current: Callable[[], Incarnation],
        keys: Sequence[bytes],
        jobs: Supervisor,
    ) -> None:
        self._current = current
        self._jobs = jobs
        self.seeds = Seeds(shared, current)
        self.diagnosis = Diagnosis(shared, current, self.seeds, keys, jobs)
        self._awaited: dict[asyncio.Future[Ref], Address] = {}  # by calls of `join`
        self._checks_seeds = shared.protocol == "fast"
        self.answering: set[Address] = set()  # the seeds that answered when they were last asked

    @property
    def me(self) -> Ref:
        return self._current().me

    def on_event(self, incarnation: Incarnation, event: events.Event) -> None:
        seeds = self.seeds
        self.diagnosis.on_event(event)
        if isinstance(event, events.Welcomed):
            self._note_answer(event.peer)
        match event:
            case events.SeedsDue():
                self._jobs.once(("joining", incarnation), partial(self._send_a_round, incarnation))
            case events.Welcomed(peer) if peer.incarnation != incarnation.me.incarnation:
                for future, address in self._awaited.items():
                    if address == peer.address and not future.done():
                        future.set_result(peer)
            case events.JoinRequested(peer) if (
                seeds.is_rejoining and peer.address not in seeds.former
            ):
                # If all peers changed address at once, the old addresses are useless, and this one
                # is known to work.
                seeds.former.append(peer.address)
            case events.StateChanged(State.READY):
                seeds.is_rejoining = False
                seeds.former.clear()

    def discovered(self, address: Address) -> None:
        learned, is_alone = self.seeds.learned, self._current().core.table.alone
        if address not in learned:
            learned.append(address)
            # If every peer asked every other, a start would cost n² messages.
            if len(learned) <= REQUESTS_AT_ONCE or is_alone:
                self._request_join([address])
            if is_alone:
                self.diagnosis.expect_company(address)

    async def join(self, name: Address, timeout: float) -> Ref:
        """Send join requests until the peer there answers. It then stays a seed."""
        seeds, context = self.seeds, self._current().core.context
        deadline = asyncio.get_running_loop().time() + timeout
        addresses = await seeds.resolve(name, timeout)
        welcome: asyncio.Future[Ref] = asyncio.Future()
        self._awaited[welcome] = addresses[0]
        seeds.request_join(seeds.some_of(addresses))
        hello = None
        try:
            await asyncio.wait([welcome], timeout=min(context.retry, timeout / 4))
            if not welcome.done():
                # The answer names the peer's advertised address, which may differ from the one that
                # was asked. TCP tells it, and also reveals a refusal.
                with contextlib.suppress(TcpBlocked):
                    hello = await self.diagnosis.examine(name, timeout / 2)
                    self._awaited[welcome] = hello.advertised
            while not welcome.done():
                if asyncio.get_running_loop().time() >= deadline:
                    raise Unreachable(self.diagnosis.udp_blocked(name, hello))
                seeds.request_join(seeds.some_of(addresses))
                await asyncio.wait([welcome], timeout=min(context.retry, timeout / 4))
        finally:
            del self._awaited[welcome]
        if name not in seeds.names:
            seeds.names.append(name)
        self.answering.add(name)
        return welcome.result()

    async def _send_a_round(self, asker: Incarnation) -> None:
        seeds = self.seeds
        if asker.core.context.is_leaving:
            return
        self._request_join(seeds.some_of([*seeds.learned]) + seeds.some_of([*seeds.former]), asker)
        # The core itself sends join requests to evicted peers, so only watch for a refusal here.
        for address in seeds.some_of([*asker.core.joining.lost]):
            self.diagnosis.doubt(address)
        for name in seeds.names:
            self._jobs.once((name, asker), partial(self._request_join_by_name, name, asker))
            if self._checks_seeds:
                self._jobs.once(("seed", name), partial(self._ask_until_it_answers, name))
        self.diagnosis.on_round()

    def _note_answer(self, peer: Ref) -> None:
        seeds, is_own = self.seeds, peer.address == self.me.address
        for name in seeds.names:
            for address in seeds.last_resolved(name):
                is_there = self.diagnosis.advertised_by(address) == peer.address
                if is_there or (is_own and seeds.is_this_peer(address)):
                    self.answering.add(name)
                    self._jobs.cancel(("seed", name))

    async def _ask_until_it_answers(self, name: Address) -> None:
        """Keep asking one seed, so that `answering` stays true. The seed's answer cancels this job.

        A member of the overlay sends rounds so seldom that one lost datagram would otherwise mark a
        live seed as silent for hours.
        """
        for tries in count(1):
            periods = 1 if tries <= _TRIES_BEFORE_SILENT else _SILENT_SEED_PERIODS
            await asyncio.sleep(periods * self._current().core.context.period)
            addresses = self.seeds.last_resolved(name)
            if addresses and all(map(self.seeds.is_this_peer, addresses)):
                return self.answering.add(name)
            if tries >= _TRIES_BEFORE_SILENT:
                self.answering.discard(name)
            # While the peer is outside the overlay, its ordinary rounds already ask every seed.
            if not self.seeds.is_outside:
                await self._request_join_by_name(name, self._current())

    async def _request_join_by_name(self, name: Address, asker: Incarnation) -> None:
        try:
            addresses = await self.seeds.resolve(name, None)
        except Unreachable as error:
            return self.diagnosis.note(str(error))
        self._request_join(self.seeds.some_of(addresses), asker)

    def _request_join(self, addresses: list[Address], asker: Incarnation | None = None) -> None:
        self.seeds.request_join(addresses, asker)
        for address in addresses:
            self.diagnosis.doubt(address)
