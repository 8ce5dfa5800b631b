"""Leaving gracefully, so that no search fails. docs/internals/membership.md gives the argument.

A leaver sends a Leave to each list neighbour, naming the other, and to each peer that has an edge
to it, naming a replacement. From then on it answers every new request with a Leave, and sends no
heartbeat and no request for an edge. Either would hand out a new reference to it, and a peer that
learns of the leave too late must wait for a timeout and repair it as a crash.

It still forwards searches, which would otherwise wait for a retransmission, and takes other
leavers' Leaves, to know whom to tell next.

A Leave names only two peers, and after many crashes both may be dead. The leaver may then be the
last link between the others. So if it finds any peer silent, it introduces the rest before it goes.
"""

import math

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Departed
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import Leave, Linearize
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.links.placement import Trigger


class Leaving(Mechanism):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._reverse_edges = links.reverse_edges
        self._placement = links.placement
        self._detector = links.detector
        self._was_ready = True
        self._has_met_silence = False
        self._told: list[Ref | None] = [None, None]
        self._needed_at = -math.inf
        self._deadline = math.inf

    def begin(self) -> None:
        context = self._context
        self._was_ready = self._placement.phase.vouches
        self._told, self._needed_at, self._has_met_silence = [None, None], -math.inf, False
        self._placement.fire(Trigger.LEAVE)
        allowance = min(timing.LEAVE_DEADLINE * context.period, limits.LEAVE_SECONDS)
        self._deadline = context.now + allowance
        self._tell_those_with_an_edge_here()
        self._tell_own_edges()
        context.wake_by(context.now)
        self.poll()

    def turn_away(self, peer: Ref, *, is_needed: bool = True) -> None:
        """A reply to this peer's own ping shows no need of it, and must not prolong the leave."""
        if is_needed:
            self._needed_at = self._context.now
        self._context.send(peer, self._leave_message(peer))

    def poll(self) -> None:
        """Depart once every Leave is acknowledged, as any may have been lost, and no peer has
        turned to this one for a while, as more may follow. The deadline is for a recipient that
        has crashed."""
        context, neighbours = self._context, self._table.neighbours
        if self._deadline == math.inf or not context.is_leaving:
            return
        # If a neighbour leaves at the same moment, its successor must be told too.
        if neighbours != self._told:
            self._told, self._needed_at = list(neighbours), context.now
            for neighbour in filter(None, neighbours):
                self._reliable.deliver(neighbour, self._leave_message(neighbour))
        self._has_met_silence |= any(map(self._detector.is_unreachable, self._recipients()))
        quiet = context.is_due(self._needed_at + timing.LINGER * context.retry)
        if context.is_due(self._deadline) or (quiet and self._is_acknowledged()):
            self._deadline = math.inf
            if self._has_met_silence:
                self._introduce_survivors()
            context.events.append(Departed())

    def _recipients(self) -> list[Ref]:
        """The peers that must acknowledge a Leave."""
        return [*filter(None, self._table.neighbours), *self._reverse_edges]

    def _introduce_survivors(self) -> None:
        """Give every known peer a reference to two that have answered. One would do, but it might
        be lost. No other reference is handed out, because it might be of a peer that is dead."""
        alive = [w for w in self._recipients() if not self._detector.is_unreachable(w)]
        survivors = list({w.incarnation: w for w in alive}.values())[:2]
        for peer in {w.incarnation: w for w in (*alive, *self._table.known())}.values():
            for survivor in survivors:
                if not same(survivor, peer):
                    self._context.send(peer, Linearize(survivor))

    def _tell_those_with_an_edge_here(self) -> None:
        for peer in self._reverse_edges:
            self._reliable.deliver(peer, self._leave_message(peer))

    def _tell_own_edges(self) -> None:
        """They hold a reverse edge to this peer, and would wait for its acknowledgement when they
        leave themselves."""
        table = self._table
        told = {w.incarnation for w in (*self._reverse_edges, *filter(None, table.neighbours))}
        for edge in table.quad.values():
            if edge.incarnation not in told:
                self._context.send(edge, self._leave_message(edge))

    def _is_acknowledged(self) -> bool:
        return len(self._reliable) == 0

    def _leave_message(self, to: Ref) -> Leave:
        """The replacement saves the recipient a search for a new edge. `unsure` keeps it from
        taking a gap for proven that this peer could not prove itself, as after a crash."""
        context, table = self._context, self._table
        level = table.level(to.key)
        in_same_area = [w for depth, w in table.quad.items() if depth > level]
        replacement = context.rng.choice(in_same_area) if in_same_area else None
        unsure = not self._was_ready or any(map(self._placement.is_in_doubt, SIDES))
        return Leave(context.me, table.neighbours[1 - table.side(to.key)], replacement, unsure)
