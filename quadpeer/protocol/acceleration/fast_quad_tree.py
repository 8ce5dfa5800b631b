"""BuildQuadTree, accelerated. An edge is never replaced, so it is chosen to balance the load.

When its list neighbours are unchanged for a moment, a peer sends CHOOSE into each area that has
a contact or is in doubt. `EdgeBroker` routes it, and it comes back as an ANSWER or as VACANT.

The peer that borders an area announces it down its own side of the tree, which tells everyone
who needs an edge there in O(depth) hops. The heartbeats along the list cover a lost announcement.
"""

import math

from quadpeer.protocol.acceleration.edge_broker import EdgeBroker
from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import QLinearize, Step
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.table import SIDES, levels_in
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree

# An offer to BuildList costs about two messages for each edge held, whatever the overlay's size.
_PERIODS_PER_EDGE_BETWEEN_OFFERS = 8


class FastQuadTree(BuildQuadTree):
    build_list: FastList

    def __init__(self, links: Links, fast_list: FastList) -> None:
        super().__init__(links.context, links.table, fast_list)
        self._broker = EdgeBroker(links, fast_list)
        self.reliable = links.reliable
        self._detector = links.detector
        self._tombstones = links.tombstones
        self._placement = links.placement
        self._asked_at: dict[int, float] = {}
        self._waiting_since = math.inf

    def tick(self) -> None:
        context = self.context
        self.table.doubts &= (1 << context.bits) - 1
        self._waiting_since = (
            self._waiting_since if self._waiting_since <= context.now else math.inf
        )
        self._asked_at = {level: context.no_later(at) for level, at in self._asked_at.items()}

    def quad_timeout(self) -> None:
        self.consistency_check()
        # Invariant 3: every quad edge is offered to BuildList again and again.
        rng, edges = self.context.rng, list(self.table.quad.values())
        if self._placement.may_have_lost_survivors:
            self._offer_the_next_live_edge()
        elif edges and self.context.draws(_PERIODS_PER_EDGE_BETWEEN_OFFERS * len(edges)):
            self.build_list.linearize(rng.choice(edges))

    def _offer_the_next_live_edge(self) -> None:
        """After many crashes, one edge may be all that joins two lists. It must reach BuildList
        before their quarantines end, so edges are then offered at the paper's pace."""
        quad = self.table.quad
        if live := [level for level, w in quad.items() if not self._detector.is_unreachable(w)]:
            self.last_offered = self.next_in_turn(live, self.last_offered)
            self.build_list.linearize(quad[self.last_offered])

    def consistency_check(self) -> None:
        super().consistency_check()
        table = self.table
        for level, w in list(table.contacts.items()):
            if level in table.quad or level != table.level(w.key) or level == self.context.bits:
                del table.contacts[level]
                self.build_list.linearize(w)
            elif table.is_closer(w):
                self.build_list.linearize(w)
        for level in table.quad:
            table.doubts &= ~(1 << level)
        for neighbour in filter(None, table.neighbours):
            self.build_list.learn(neighbour)

    def q_linearize(self, message: QLinearize) -> None:
        w, step = message.peer, message.step
        if step is Step.HINT:
            self._on_hint(message)
        elif w is None:
            return
        elif w.key == self.context.me.key and step is not Step.CHOOSE:
            self.build_list.linearize(w)
        elif step is Step.CHOOSE and same(w, self.context.me):  # it has bounced
            self.ask_again(message.areas.bit_length() - 1)
        elif step is Step.CHOOSE:
            self._broker.route(w, message)
        elif step is Step.ANSWER:
            self._on_answer(w)
        elif step is Step.VACANT:
            self.build_list.linearize(w)
            self._clear_doubts_between(self.table.side(w.key), w, *message.hints[:1])
            self.poll()
        else:
            self.build_list.on_heartbeat(w, message)

    def ask_again(self, level: int) -> None:
        self._asked_at.pop(level, None)
        self.context.wake_by(self.context.now)

    def poll(self) -> None:
        context, table = self.context, self.table
        if context.is_leaving or not (table.contacts or table.doubts):
            self._asked_at.clear()
            self._waiting_since = math.inf
            return
        self._waiting_since = min(self._waiting_since, context.now)
        repairing = table.doubts != 0 and not self._placement.phase.joins
        calm_at = table.changed_at + timing.CALM * context.period
        patience_ends = self._waiting_since + timing.EDGE_CHOICE_WAIT_MAX * context.period
        if not repairing and not context.is_due(min(calm_at, patience_ends)):
            return
        self.consistency_check()
        for level in self._levels_to_explore():
            asked_at = self._asked_at.get(level, -math.inf)
            if context.is_due(asked_at + timing.EDGE_CHOICE_RETRY * context.retry):
                self._asked_at[level] = context.now
                context.wake_by(context.now + timing.EDGE_CHOICE_RETRY * context.retry)
                is_lost = repairing and level not in table.contacts
                self._broker.request(level, careful=is_lost or asked_at > -math.inf)

    def _levels_to_explore(self) -> list[int]:
        """The levels that have a contact or are in doubt. A joiner doubts them all, and asks first
        for the nearest on each side, because one proven gap may settle many."""
        context, table = self.context, self.table
        levels = list(table.contacts)
        if not table.doubts or (table.alone and self._placement.phase.joins):
            return levels
        for side in SIDES:
            if self._placement.is_proven(side):
                table.doubts &= ~self._placement.areas_in_gap(side)
        for_others = (
            table.doubts
            & ((1 << context.bits) - 1)
            & ~sum(map(self._placement.areas_in_gap, SIDES))
        )
        doubted = [level for level in levels_in(for_others) if table.ref_at(level) is None]
        if self._placement.phase.joins:
            doubted = list({table.side_of_level(level): level for level in doubted[::-1]}.values())
        return levels + doubted

    def _clear_doubts_between(self, side: int, near: Ref, far: Ref | None = None) -> None:
        table = self.table
        shallowest = table.level(far.key) + 1 if far else 0
        in_gap = ((1 << table.level(near.key)) - 1) >> shallowest << shallowest
        table.doubts &= ~(in_gap & table.areas_on[side])

    def _on_answer(self, w: Ref) -> None:
        context, table = self.context, self.table
        level = table.level(w.key)
        if same(table.quad.get(level), w):
            return
        if level in table.quad or level not in self._asked_at or self._tombstones.bars(w):
            self.build_list.linearize(w)
            if self._tombstones.has_just_left(w):
                self.ask_again(level)  # its Leave overtook its answer
            return
        self.build_list.learn(w)
        table.contacts.pop(level, None)
        table.add_edge(level, w)
        if not table.contacts:
            context.wake_by(context.now)
        if any(table.level(neighbour.key) == level for neighbour in table.neighbours if neighbour):
            self._announce((w,), ((1 << context.bits) - 1) & -(2 << level))

    def _on_hint(self, message: QLinearize) -> None:
        for hint in message.hints:
            self.build_list.learn(hint)
        if message.areas:
            self._announce(message.hints[:1], message.areas)

    def _announce(self, hints: tuple[Ref, ...], areas: int) -> None:
        for level, w in (self.table.quad | self.table.contacts).items():
            if areas >> level & 1:
                deeper = areas & -(2 << level)
                self.reliable.deliver(w, QLinearize(Step.HINT, None, deeper, hints))
