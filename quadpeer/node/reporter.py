"""The core's state and events, as users see them: the status, the event stream and the log."""

from quadpeer.geometry.keys import Area
from quadpeer.geometry.spaces import Bounds, Space
from quadpeer.node import events
from quadpeer.node.addresses import format_address
from quadpeer.node.counters import COUNTERS
from quadpeer.node.log import Log
from quadpeer.node.queries import describe
from quadpeer.node.results import Detour, Status
from quadpeer.protocol import events as core_events
from quadpeer.protocol.core import FastCore
from quadpeer.protocol.events import State
from quadpeer.protocol.refs import Ref


class Reporter:
    def __init__(
        self, core: FastCore, space: Space, cluster: str, hub: events.EventHub, log: Log
    ) -> None:
        self._context = core.context
        self._table = core.table
        self._detours = core.detours
        self._space = space
        self._cluster = cluster
        self._hub = hub
        self._log = log
        self._announced_area = self._area()

    def status(self, problem: str | None) -> Status:
        context, table = self._context, self._table
        left, right = (describe(w) if w else None for w in table.neighbours)
        edges = [*filter(None, table.neighbours), *table.quad.values()]
        return Status(
            peer=describe(context.me, dict(context.tags)),
            left=left,
            right=right,
            quad=[describe(table.quad[level]) for level in sorted(table.quad)],
            area=self._area(),
            state=context.state.value,
            counters={name: context.counters[name] for name in COUNTERS},
            space=self._space.name,
            cluster=self._cluster,
            period=context.period,
            problem=None if context.state is State.READY else problem,
            instance=f"{context.me.instance:016x}",
            edge_instances=sorted({f"{w.instance:016x}" for w in edges}),
            detours=[Detour(describe(d.peer), describe(d.helper)) for d in self._detours.broken()],
        )

    def report(self, event: core_events.Event) -> None:
        match event:
            case core_events.EdgeChanged(role, old, new):
                self._report_edge(role, old, new)
            case core_events.PayloadReceived(sender, payload):
                self._hub.publish(events.Received(describe(sender), payload))
            case core_events.StateChanged(state):
                (self._log.warning if state is State.ISOLATED else self._log.info)(state.value)
            case core_events.Evicted(peer, held=True):
                self._log.info("evicted", name=peer.name, address=format_address(peer.address))

    def _report_edge(self, role: str, old: Ref | None, new: Ref | None) -> None:
        self._log.debug("edge changed", role=role, old=old and old.name, new=new and new.name)
        if old:
            self._hub.publish(events.NeighbourLost(describe(old), role))
        if new:
            self._hub.publish(events.NeighbourGained(describe(new), role))
        if role != "quad" and (area := self._area()) != self._announced_area:
            self._announced_area = area
            self._hub.publish(events.AreaChanged(*area))

    def _area(self) -> Bounds:
        context = self._context
        return self._space.bounds(Area.around(context.me.key, self._table.depth, context.bits))
