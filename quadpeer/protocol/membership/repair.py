"""Removing a peer that crashed or left from the table, and replacing it.

A lost quad edge puts its area *in doubt*. The area is not taken for empty, because only a gap proof
can show that. A lost list neighbour is replaced by the successor that its Leave named, or else by
the closest peer known, and BuildList corrects that guess.
"""

from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.acceleration.fast_quad_tree import FastQuadTree
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Evicted
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Leave
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.membership.joining import Joining
from quadpeer.protocol.membership.losses import Losses


class Repair(Mechanism):
    def __init__(
        self,
        links: Links,
        fast_list: FastList,
        quad_tree: FastQuadTree,
        joining: Joining,
        losses: Losses,
    ) -> None:
        self._context = links.context
        self._table = links.table
        self._list = fast_list
        self._quad_tree = quad_tree
        self._reliable = links.reliable
        self._detector = links.detector
        self._tombstones = links.tombstones
        self._reverse_edges = links.reverse_edges
        self._joining = joining
        self._losses = losses
        self._placement = links.placement
        self._detours = links.detours

    def handlers(self) -> Handlers:
        return {Leave: self.on_leave}

    def poll(self) -> None:
        for dead in self._detector.examine():
            self.evict(dead)

    def evict(self, dead: Ref) -> None:
        context, table = self._context, self._table
        held = any(same(w, dead) for w in table.routes())
        self._losses.on_evicted(dead)
        if held:
            table.evicted_at = context.now
            self._placement.before_eviction(dead)
        self._tombstones.add(dead, has_left=False)
        self._remove(dead, successor=None)
        self._reliable.recall(dead)
        context.events.append(Evicted(dead, held))
        if held:
            context.counters["evictions"] += 1
            self._joining.remember_lost(dead.address)
            self._placement.after_eviction()
            self._detector.suspect_everyone()
            if any(map(self._placement.in_quarantine, SIDES)):
                self._joining.look_for_other_partitions()

    def on_leave(self, leave: Leave) -> None:
        """The tombstone keeps late datagrams and other peers' hints from restoring the leaver. Its
        successor may have left too, and adopting that one would cost a timeout. The gap is proven
        at once, so that queries need not wait for the new neighbour's heartbeat."""
        leaver, table = leave.sender, self._table
        if leaver.key == self._context.me.key:
            return
        self._tombstones.add(
            leaver,
            has_left=True,
            successor=leave.successor,
            unsure=leave.unsure,
            pings_at=self._pings_after_leave(leaver),
        )
        self._losses.on_left(leaver)
        level = table.level(leaver.key)
        side = table.side(leaver.key)
        if same(table.neighbours[side], leaver) and leave.successor is None:
            # It was the end of the list, so the spares beyond it have left too.
            table.neighbour_states[side].spares = ()
        successor, unsure = self._tombstones.past_leavers(leave.successor)
        self._placement.on_leave(leaver, successor, unsure=unsure or leave.unsure)
        self._remove(
            leaver, None if successor is None or successor in self._tombstones else successor
        )
        if (w := leave.replacement) and table.doubts >> level & 1 and w not in self._tombstones:
            self._list.learn(w)
        self._reliable.recall(leaver)

    def _pings_after_leave(self, leaver: Ref) -> tuple[int, ...]:
        """When to ping a leaver, in case its Leave was corrupt and this was the last reference to a
        live peer."""
        if any(same(w, leaver) for w in self._table.neighbours):
            return timing.TOMBSTONE_PINGS
        is_held = any(same(w, leaver) for w in self._table.routes())
        return timing.TOMBSTONE_PINGS_OF_AN_EDGE if is_held else ()

    def _remove(self, gone: Ref, successor: Ref | None) -> None:
        table = self._table
        self._detector.forget(gone)
        self._reverse_edges.forget(gone)
        self._detours.forget(gone)
        for state in table.neighbour_states:
            state.spares = tuple(w for w in state.spares if not same(w, gone))
        for level in [level for level, w in table.quad.items() if same(w, gone)]:
            table.lose_edge(level)
            self._quad_tree.ask_again(level)
        for level in [level for level, w in table.contacts.items() if same(w, gone)]:
            del table.contacts[level]
            table.doubts |= 1 << level
            self._quad_tree.ask_again(level)
        for side, neighbour in enumerate(table.neighbours):
            if same(neighbour, gone):
                self._replace_neighbour(side, successor)

    def _replace_neighbour(self, side: int, successor: Ref | None) -> None:
        table, key = self._table, self._context.me.key
        table.set_neighbour(side, None)
        self._context.wake_by(self._context.now)
        if self._context.is_leaving:  # a leaver only needs to know whom to tell next
            if successor and table.side(successor.key) == side:
                self._list.linearize(successor)
            return
        for candidates in (
            [successor] if successor else [],
            [*table.known(), *self._reverse_edges],
        ):
            on_side = [w for w in candidates if w.key != key and table.side(w.key) == side]
            if on_side := [w for w in on_side if not self._tombstones.bars(w)]:
                closest = min(on_side, key=lambda w: abs(w.key - key))
                self._list.linearize(closest)
                for w in on_side:  # they may be dead too, so probe them all at once
                    self._detector.suspect(w)
                return
