"""One run of the core: a reference that never changes, with its engine, seeds and reports.

A `Peer` outlives its instances. What they have in common is in `Shared`.
"""

import socket
from collections.abc import Callable, Sequence
from random import Random, SystemRandom
from time import monotonic

from quadpeer.api.addresses import Address
from quadpeer.geometry.notation import Position
from quadpeer.node.bootstrap.seeds import Seeds
from quadpeer.node.reporter import Reporter
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.transport.engine import Engine
from quadpeer.protocol.base import events as core_events
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.refs import Ref, Tags
from quadpeer.protocol.core import FastCore
from quadpeer.wire.datagrams import Codec


class Instance:
    """It runs from `start`, `start_beside` or `succeed` until `stop`."""

    def __init__(
        self,
        shared: Shared,
        position: Position,
        address: Address,
        tags: Tags,
        keys: Sequence[bytes],
        on_event: "Callable[[Instance, core_events.Event], None]",
    ) -> None:
        space, log, number = shared.space, shared.log, 1 + SystemRandom().getrandbits(63)
        self.me = Ref(space.peer_key(position, shared.name), number, shared.name, position, address)
        self.core = core = FastCore(self.me, space.bits, shared.period, Random(), monotonic())
        core.context.tags, core.context.counters = tags, shared.counters
        self._tell = on_event
        self._jobs = shared.supervisor()
        self._may_found = True
        self._is_silent = self.has_departed = False
        self.reporter = Reporter(core, space, shared.cluster, shared.hub, log)
        self.engine = Engine(core, Codec(shared.cluster, space, number), keys, log, self._on_event)
        self.seeds = Seeds(self.engine, shared, keys, self._jobs)

    async def start(self, udp: socket.socket, *, expects_company: bool) -> None:
        """With no seeds and no company to expect, it is an overlay of one at once."""
        await self.engine.start(udp)
        self._may_found = not self.seeds.names
        if not (joins := expects_company or bool(self.seeds.names)):
            with self.engine as core:
                core.joining.found()
        self._run(joins=joins)

    def start_beside(self, current: "Instance") -> None:
        """Join at a new anchor, while the current instance goes on serving."""
        self._may_found = current._may_found
        self.seeds.accompany(current.seeds)
        self.engine.start_beside(current.engine)
        with self.engine as core:
            core.succeed(current.core)
        self._run(joins=False)

    def take_over(self, old: "Instance") -> None:
        """Become the instance that users see."""
        self.engine.take_over(old.engine)
        self.reporter.succeed(old.reporter)
        with self.engine as core:
            core.watches.take_over(old.core.watches)

    def succeed(self, old: "Instance") -> None:
        """Take the place of another, at a new address and in one step. The two never run together,
        so neither can take the other for a twin. The old one must still be stopped."""
        state, is_new = old.core.context.state, old.core.links.gap_proof.is_new
        was_all_there_is = state is State.READY and old.core.table.alone
        self._may_found = was_all_there_is or (is_new and old._may_found and old.core.table.alone)
        was_member = not was_all_there_is and (not is_new or not old.core.table.alone)
        self.seeds.inherit(old.seeds, old.acquaintances(), was_member=was_member)
        self.core.inherit(old.core)
        if journey := old.core.moving.journey:
            self.core.moving.journey = journey
            journey.replace_all(self.core.context)
        old._is_silent = True
        with old.engine as core:
            # No acknowledgement may find the old address. A lost farewell is repaired as a crash.
            core.leaving.begin()
        self.engine.start_beside(old.engine)
        old.fall_silent()
        self._run(joins=not was_all_there_is or bool(self.seeds.names or self.seeds.hearsay))
        self.take_over(old)

    def fall_silent(self) -> None:
        self._is_silent = True
        self.engine.fall_silent()

    async def stop(self) -> None:
        try:
            await self._jobs.stop()
        finally:
            await self.engine.stop()

    def acquaintances(self) -> list[Address]:
        peers = [*self.core.table.known(), *self.core.links.reverse_edges]
        addresses = dict.fromkeys([*(w.address for w in peers), *self.core.joining.lost])
        return [address for address in addresses if address != self.me.address]

    def has_remote_peers(self) -> bool:
        """Whether it is in an overlay with other machines, which proves that its address works."""
        is_ready = self.core.context.state is State.READY
        return is_ready and any(w.address[0] != self.me.address[0] for w in self.core.table.known())

    def hosts_to_reach(self) -> list[str]:
        return [host for host, _ in (*self.seeds.addresses(), *self.acquaintances())]

    def _run(self, *, joins: bool) -> None:
        if joins:
            with self.engine as core:
                core.joining.begin(may_found=self._may_found)
        self._jobs.keep("list upkeep", self.engine.list_timeouts)
        self._jobs.keep("quad upkeep", self.engine.quad_timeouts)

    def _on_event(self, event: core_events.Event) -> None:
        if not self._is_silent:
            self.seeds.on_event(event)
            self._tell(self, event)
