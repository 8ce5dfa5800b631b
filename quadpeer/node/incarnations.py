"""`Incarnations`: the succession of a peer's runs of the core, on one UDP socket.

`protocol/succession.py` has the steps of a move, which the simulator shares. This adds the socket,
and a change of address. The other parts of a peer reach the core through `active`.
"""

import asyncio
import socket
from collections.abc import Callable, Sequence

from quadpeer import limits
from quadpeer.api.addresses import Address
from quadpeer.errors import Unreachable
from quadpeer.geometry.notation import Position
from quadpeer.node.incarnation import Incarnation, Tap
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.transport.udp import UdpSocket
from quadpeer.protocol.base import events
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import Core, FastCore
from quadpeer.protocol.succession import Succession


class Incarnations(Succession[Incarnation]):
    """`on_event` gets the events that concern the peer as a whole, `TookOver` whenever `current`
    has changed, and `Departed` once all have left. `on_any_event` gets every event of every
    incarnation, and `on_end` each core that has ended."""

    def __init__(
        self,
        shared: Shared,
        udp: socket.socket,
        position: Position,
        address: Address,
        keys: Sequence[bytes],
        on_event: Callable[[events.Event], None],
        on_any_event: Callable[[Incarnation, events.Event], None],
        on_end: Callable[[Core], None],
    ) -> None:
        self._shared = shared
        self._udp = UdpSocket(udp, shared, keys)
        self._on_event = on_event
        self._on_any_event = on_any_event
        self._on_end = on_end
        self._tap: Tap | None = None
        self._jobs = shared.supervisor()
        self._stopping: set[Incarnation] = set()
        self._recent_numbers: dict[int, None] = {}
        self.is_active = True
        super().__init__(shared.space, self._new(position, address))
        self._udp.current = self.current

    async def start(self, enter: Callable[[Core], None]) -> None:
        """`enter` has the core join an overlay, or found one."""
        await self._udp.start()
        with self.current as core:
            enter(core)
        self.current.start()

    def active(self) -> Incarnation:
        """The current incarnation, for new work. Raises once the peer has left."""
        if not self.is_active:
            raise Unreachable("this peer is not running: it has left")
        return self.current

    def fast_for(self, feature: str) -> FastCore:
        """The current core, for a feature that the paper's protocol lacks, and refuses."""
        return self.active().core.fast_for(feature)

    def has_had(self, number: object) -> bool:
        """Whether it is the number of a recent incarnation, by which others may still know it."""
        return type(number) is int and number in self._recent_numbers

    def former_numbers(self) -> list[int]:
        """Those of the latest few incarnations before the current one."""
        numbers = [each for each in self._recent_numbers if each != self.current.me.incarnation]
        return numbers[-limits.INCARNATIONS :]

    def use_keys(self, keys: Sequence[bytes]) -> None:
        self._udp.use_keys(keys)

    def use_tap(self, tap: Tap | None) -> None:
        self._tap = tap
        for incarnation in self.running:
            incarnation.tap = tap

    def readdress(self, address: Address, enter: Callable[[Core], None]) -> None:
        """A reference's address never changes, so a new address takes a new incarnation. The old
        one ends first, or each would take the other for a twin."""
        old, replaced = self.current, list(self.running)
        for core in self.cores():
            if core is not old.core and not core.context.is_leaving:
                core.leave()
        self.running.append(new := self._new(old.core.context.whereabouts, address))
        if isinstance(new.core, FastCore) and (journey := new.core.moving.journey):
            journey.replace_all(new.core.context)
        old.end_abruptly()
        with new as core:
            enter(core)
        new.start()
        self._make_current(new)
        for incarnation in replaced:
            self._end(incarnation)

    async def stop(self) -> None:
        self.is_active = False
        try:
            await self._jobs.stop()
            await asyncio.gather(*(each.stop() for each in {*self.running, *self._stopping}))
        finally:
            await self._udp.stop()

    def _new(self, anchor: Position, address: Address) -> Incarnation:
        new = Incarnation(self._shared, self._udp, anchor, address, self._route)
        new.tap = self._tap
        self._recent_numbers[new.me.incarnation] = None
        if len(self._recent_numbers) > limits.INCARNATIONS_REMEMBERED:
            del self._recent_numbers[next(iter(self._recent_numbers))]
        return new

    def _route(self, incarnation: Incarnation, event: events.Event) -> None:
        self._on_any_event(incarnation, event)
        match event:
            case events.AnchorDue() | events.TookOver() | events.Departed():
                self.handle(incarnation, event)
            case events.InternalError() | events.PayloadReceived():
                self._on_event(event)
            case _ if incarnation is self.current:
                self._on_event(event)
            case _:
                self.handle(incarnation, event)

    def _core(self, run: Incarnation) -> Core:
        return run.core

    def _driving(self, run: Incarnation) -> Incarnation:
        return run

    def _start_successor(self, old: Incarnation, anchor: Position) -> Incarnation:
        successor = self._new(anchor, old.me.address)
        successor.start()
        return successor

    def _stop(self, run: Incarnation) -> None:
        async def stop() -> None:
            await run.stop()
            self._stopping.discard(run)

        run.end()
        self._stopping.add(run)
        self._jobs.once(run, stop)
        self._on_end(run.core)

    def _on_takeover(self, old: Incarnation) -> None:
        self._udp.current = self.current
        self._on_event(events.TookOver())

    def _on_anchor_taken(self, twin: Ref) -> None:
        self._on_event(events.AnchorTaken(twin))

    def _on_departure(self) -> None:
        self._on_event(events.Departed())
