"""Telling everyone of a name that is new to their index, by a way that a crash cannot block.

A summary travels from edge to follower, and a follower may take many periods to notice that its
edge has crashed. So a peer that is the only one to offer a name in some area also announces it to
the other half, down the tree. Each hop is acknowledged, and goes round a silent peer.
"""

from dataclasses import replace

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Announce
from quadpeer.protocol.base.table import levels_in
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.services.index import Index
from quadpeer.protocol.services.names import may_hold, summarize


class Announcements(Mechanism):
    def __init__(self, links: Links, index: Index) -> None:
        self._context = links.context
        self._table = links.table
        self._courier = links.courier
        self._router = links.router
        self._index = index
        self._due: dict[str, float | None] = {}  # None: it has been announced

    def handlers(self) -> Handlers:
        return {Announce: self.on_announce}

    def on_announce(self, announce: Announce) -> None:
        context = self._context
        if not Area.around(announce.target, announce.depth, context.bits).holds(context.me.key):
            self._pass_on(announce)
        elif announce.source != context.me.key:
            self._index.add(self._table.level(announce.source), announce.names)
            context.wake_by(context.now + context.retry)
            for level in self._inhabited():
                if level >= announce.depth:
                    self._send_into(level, announce.source, announce.names)

    def tick(self) -> None:
        context, wait = self._context, timing.ANNOUNCEMENT_WAIT * self._context.period
        # A withdrawn name lingers in the summaries, so it is no news if it returns soon.
        self._due = {
            name: due and context.no_later(due, wait)
            for name, due in self._due.items()
            if name in context.services or may_hold(self._index.own_names(), name)
        }
        while len(self._due) > 4 * limits.SERVICES:
            del self._due[next(iter(self._due))]

    def poll(self) -> None:
        context = self._context
        if context.state is not State.READY:
            self._due.clear()
            return
        fresh = []
        for name in context.services:
            # The wait lets peers that start together hear of each other, and spare each other.
            due = self._due.setdefault(
                name, context.now + timing.ANNOUNCEMENT_WAIT * context.period
            )
            if due is not None and context.is_due(due):
                self._due[name] = None
                fresh.append(name)
        for level in self._inhabited() if fresh else ():
            if fresh:
                self._send_into(level, context.me.key, summarize(fresh))
            fresh = [name for name in fresh if not may_hold(self._index.names_at(level), name)]

    def _inhabited(self) -> list[int]:
        """Or perhaps so. The deepest come first."""
        table = self._table
        doubted = levels_in(table.doubts & ((1 << table.depth) - 1))
        return sorted({*table.quad, *table.contacts, *doubted}, reverse=True)

    def _send_into(self, level: int, source: int, names: int) -> None:
        area = Area.beside(self._context.me.key, level, self._context.bits)
        self._pass_on(Announce(source, names, area.first, area.depth))

    def _pass_on(self, announce: Announce) -> None:
        area, avoid = (
            Area.around(announce.target, announce.depth, self._context.bits),
            announce.avoid,
        )
        edge = self._table.ref_at(self._table.level(area.first))
        if edge and edge.instance not in avoid and not self._router.usable(edge):
            avoid = (*avoid, edge.instance)[-limits.AVOIDED_PEERS :]
        hop = self._router.towards(area, avoid)
        if hop and hop.edition:
            self._courier.deliver(hop, replace(announce, avoid=avoid))
