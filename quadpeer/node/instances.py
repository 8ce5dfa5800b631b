"""A peer's instances: the current one, and any that join at a new anchor or linger at an old one.

This is the driver's side of `protocol/moving/moving.py`.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence

from quadpeer import limits
from quadpeer.api.addresses import Address
from quadpeer.geometry.notation import Position
from quadpeer.node.instance import Instance
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base import events
from quadpeer.protocol.base.refs import Tags
from quadpeer.protocol.core import FastCore


class Instances:
    def __init__(
        self,
        shared: Shared,
        position: Position,
        address: Address,
        tags: Tags,
        keys: Sequence[bytes],
    ) -> None:
        self._shared = shared
        self._jobs = shared.supervisor()
        self._running: list[Instance] = []
        self._stopping: set[Instance] = set()
        self._is_leaving = False
        self.on_change: Callable[[], None] = lambda: None  # of `current`
        self.on_end: Callable[[Instance], None] = lambda _: None
        self.numbers: dict[int, None] = {}  # of the latest, by which others may still know it
        self.current = self._new(position, address, tags, keys)

    def cores(self) -> Iterator[FastCore]:
        """For a change to all of them. Each is given the time, and then sends what it has to."""
        for instance in list(self._running):
            if instance in self._running:
                with instance.engine as core:
                    yield core

    def use_keys(self, keys: Sequence[bytes]) -> None:
        for instance in self._running:
            instance.seeds.use_keys(keys)
        self.current.engine.use_keys(keys)

    def move(self, position: Position, done: Callable[[], None] | None) -> None:
        with self.current.engine as core:
            core.moving.move(self._shared.space, position, done)
        self._rouse()

    def readdress(self, address: Address) -> None:
        """A reference's address never changes, so a new address takes a new instance."""
        old, others = self.current, list(self._running)
        for core in self.cores():
            if core is not old.core and not core.context.is_leaving:
                core.leaving.begin()
        context = old.core.context
        self.current = self._new(context.whereabouts, address, context.tags, old.seeds.keys)
        self.current.succeed(old)
        self.on_change()
        for instance in others:
            self._end(instance)

    def begin_leaving(self) -> None:
        self._is_leaving = True
        for core in self.cores():
            core.context.is_superseded = False
            core.leaving.begin()

    async def stop(self) -> None:
        await self._jobs.stop()
        await asyncio.gather(*(each.stop() for each in {*self._running, *self._stopping}))

    def _new(
        self, anchor: Position, address: Address, tags: Tags, keys: Sequence[bytes]
    ) -> Instance:
        instance = Instance(self._shared, anchor, address, tags, keys, self._on_event)
        self._running.append(instance)
        self.numbers[instance.me.incarnation] = None
        if len(self.numbers) > limits.INSTANCES_REMEMBERED:
            del self.numbers[next(iter(self.numbers))]
        return instance

    def _on_event(self, instance: Instance, event: events.Event) -> None:
        is_current = instance is self.current
        match event:
            case events.AnchorDue(anchor):
                me, tags = instance.me, instance.core.context.tags
                self._new(anchor, me.address, tags, instance.seeds.keys).start_beside(instance)
            case events.TookOver():
                old, self.current = self.current, instance
                instance.take_over(old)
                self.on_change()
                self._rouse()
            case events.Outranked(twin) if not is_current:
                self._shared.on_event(events.AnchorTaken(twin))
                self._end(instance)
            case events.InternalError():
                self._shared.on_event(event)
            case events.Departed():
                instance.has_departed = True
                if not is_current:
                    self._end(instance)
                if self._is_leaving and all(each.has_departed for each in self._running):
                    self._shared.on_event(event)
            case _ if is_current or type(event) is events.PayloadReceived:
                self.current.reporter.report(event)
                self._shared.on_event(event)

    def _end(self, instance: Instance) -> None:
        if instance not in self._running:
            return
        self._running.remove(instance)
        self._stopping.add(instance)
        instance.fall_silent()
        if journey := instance.core.moving.journey:
            journey.drop(instance.core.context)
            self._rouse()
        self.on_end(instance)

        async def stop() -> None:
            await instance.stop()
            self._stopping.discard(instance)

        self._jobs.once(instance, stop)

    def _rouse(self) -> None:
        for core in self.cores():
            core.context.wake_by(core.context.now)
