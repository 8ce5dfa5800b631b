"""Gap proofs: how a peer knows that no member lies between it and a list neighbour.

A query may skip an area only if the area is proven empty (invariant 6), and the only such proof is
that the area lies in the *gap* between two list neighbours. A gap is proven while the neighbour's
recent heartbeats point back at this peer, and neither of the two is *unsure*. docs/membership.md
has a diagram.

After a crash, the new neighbour is a guess. But each heartbeat names the next peer along, and the
distance to that peer is this side's *proven range*. A new neighbour within it is proven at once,
which covers one crash or any number of leaves. If it lies beyond, survivors may be hidden in the
gap, or this peer may be the one that is cut off. The peer is then unsure for a *quarantine*, which
gives survivors time to find their way back. The quarantine ends early if the two peers' proven
ranges overlap, as they do when two adjacent peers crash together.

Joiners could prove gaps to each other while all of them are in the wrong place. So a joiner has its
place only when a chain of proven gaps leads, on each side, to a member or to the end of the list.
The proof flags in its heartbeats pass the state of that chain along. A joiner that knows of no
member, and that no seed has answered lately, breaks the chain. A founder needs whole chains too
before it claims a gap, because the first peer that it meets may come from an existing overlay.
"""

import math

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import BEHIND, NO_MEMBER_BEHIND, UNSURE
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import SIDES, Table
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.reliable_sender import ReliableSender

# Enum members are slow to look up, and this code runs for every visit and heartbeat.
_READY, _JOINING, _ISOLATED = State.READY, State.JOINING, State.ISOLATED
# So many proven gaps are enough for a joiner that knows of a member. Without a bound, many peers
# that start together would become ready one by one.
_LONGEST_CHAIN = 6


def are_no_worse(proof_flags: int, before: int) -> bool:
    """Whether new proof flags bring no bad news: the first unproven gap is no nearer, no member has
    been lost, and the sender is as sure as it was."""
    is_no_nearer = proof_flags < BEHIND or BEHIND <= before - before % BEHIND <= proof_flags
    return (
        is_no_nearer
        and not (proof_flags ^ before) & UNSURE
        and not proof_flags & ~before & NO_MEMBER_BEHIND
    )


class GapProof(Mechanism):
    def __init__(
        self, context: Context, table: Table, detector: Detector, reliable: ReliableSender
    ) -> None:
        self._context = context
        self._table = table
        self._detector = detector
        self._reliable = reliable
        self.is_new = False  # it was told to join, and has never been ready
        self.awaits_chains = False  # it founded an overlay, and has just met other peers
        self.knows_a_member_until = self.welcome_expires_at = -math.inf
        self.caught_up_at = -math.inf  # after losing touch: when its edges can be trusted again
        self._ignore_heartbeats_until = -math.inf

    @property
    def knows_a_member(self) -> bool:
        return (
            not self.is_new
            or any(map(self._has_a_member, SIDES))
            or not self._context.is_due(self.knows_a_member_until)
        )

    @property
    def is_in_touch(self) -> bool:
        """Whether this peer is ready, and both its gaps are proven."""
        return self._context.state is _READY and all(map(self.is_gapless, SIDES))

    def first_unproven(self, side: int) -> int:
        """Which gap of the chain on that side is the first unproven one, counting from 1. It is 0
        if the chain is whole."""
        context = self._context
        if not self._is_adjacent(side):
            return 1
        if context.state is not _JOINING:
            return 0
        knows_a_member = self.knows_a_member
        # A reference that it is still delegating may be of a peer that belongs in the chain.
        if self._reliable.is_delegating() or (
            not knows_a_member and context.is_due(self.welcome_expires_at)
        ):
            return 1
        further = self._table.neighbour_states[side].proof_flags // BEHIND
        if further >= _LONGEST_CHAIN:
            return 0 if knows_a_member else _LONGEST_CHAIN
        return further and further + 1

    def is_gapless(self, side: int) -> bool:
        """Whether the gap on that side is proven."""
        return not self.awaits_chains and self._is_adjacent(side)

    def _is_adjacent(self, side: int) -> bool:
        """Whether this peer and its neighbour are both sure that no one lies between them."""
        context, table = self._context, self._table
        state = table.neighbour_states[side]
        is_routine = context.state is _READY and state.quarantined_until <= context.now
        if (not is_routine and self.is_unsure(side)) or state.proof_flags & UNSURE:
            return False
        if table.neighbours[side]:
            return self._is_confirmed(side)
        # No one can confirm the end of the list. But the other neighbour's heartbeats would name
        # any peer that it knows on this side.
        calm = context.is_due(state.changed_at + timing.CALM * context.period)
        return calm and (table.neighbours[1 - side] is None or self._is_confirmed(1 - side))

    def is_unsure(self, side: int) -> bool:
        context, neighbour_states = self._context, self._table.neighbour_states
        if context.state is _ISOLATED:
            return True
        if context.state is _JOINING and neighbour_states[1 - side].proof_flags & UNSURE:
            return True
        return self.in_quarantine(side)

    def in_quarantine(self, side: int) -> bool:
        state = self._table.neighbour_states[side]
        if self._context.is_due(state.quarantined_until):
            return False
        # A neighbour with no member behind it is a joiner, and may be wrong about the list's end.
        first_member = (
            None if state.proof_flags & NO_MEMBER_BEHIND else self._table.neighbours[side]
        )
        return self._distance(first_member) > state.proven_range

    def has_gone_silent(self, side: int) -> bool:
        return self._table.neighbour_states[side].confirmed and not self._is_confirmed(side)

    def gap(self, side: int) -> int:
        """The areas of Q(v), and the parts of A(v), that lie before the neighbour on that side."""
        table = self._table
        neighbour = table.neighbours[side]
        return table.areas_on[side] & -(2 << table.level(neighbour.key) if neighbour else 1)

    def proven_empty(self) -> int:
        """The areas that lie in this peer's own proven gaps."""
        areas = 0
        for side in SIDES if self._context.state is _READY else ():
            if self.is_gapless(side):
                areas |= self.gap(side)
        return areas

    def proof_flags(self, side: int) -> int:
        """The flags for a heartbeat to that side."""
        return (
            UNSURE * self.is_unsure(side)
            | BEHIND * self.first_unproven(1 - side)
            | NO_MEMBER_BEHIND * (self.is_new and not self._has_a_member(1 - side))
        )

    def range_to_share(self, side: int) -> int:
        """The proven range for a heartbeat to that side, or 0 if neither peer is in quarantine."""
        state, neighbour = self._table.neighbour_states[side], self._table.neighbours[side]
        is_wanted = state.proof_flags & UNSURE or self.in_quarantine(side)
        if is_wanted and neighbour and self._is_up_to_date() and state.proven_range > 0:
            return int(min(state.proven_range, self._distance(neighbour)))
        return 0

    def on_confirmed(
        self, side: int, proof_flags: int, proven_range: int, beyond: Ref | None
    ) -> None:
        """The neighbour's heartbeat has come, and names `beyond` as its other neighbour."""
        context, state = self._context, self._table.neighbour_states[side]
        if proven_range and self.in_quarantine(side) and self._is_bridged(side, proven_range):
            state.quarantined_until = -math.inf
            context.wake_by(context.now)
        if proof_flags != state.proof_flags or not state.confirmed:
            can_wait = self.is_new and are_no_worse(proof_flags, state.proof_flags)
            context.wake_by(context.now + can_wait * timing.GOOD_NEWS_WAIT * context.period)
        state.confirmed, state.proof_flags = True, proof_flags
        if state.empty_since <= context.now and (neighbour := self._table.neighbours[side]):
            self._detector.ping_once(neighbour)  # it may have left since this heartbeat
        if context.now >= self._ignore_heartbeats_until:
            state.confirmed_at = context.now
        self._note_whole_chains()
        if not (proof_flags & UNSURE or self.is_unsure(side) or self.awaits_chains):
            near = self._distance(self._table.neighbours[side])
            is_chain_proven = proof_flags < BEHIND
            state.proven_range = (
                self._distance(beyond) if is_chain_proven else max(state.proven_range, near)
            )

    def on_answered(self, peer: Ref, asked_at: float) -> None:
        """A peer has answered a ping, so its side of the list is not empty."""
        state = self._table.neighbour_states[self._table.side(peer.key)]
        if asked_at >= state.empty_since:
            state.empty_since = math.inf

    def on_founder_met(self) -> None:
        """This founder gets its first neighbour. It had only assumed that every area is empty."""
        self.awaits_chains = True
        self._table.doubt_areas_without_an_edge()
        for state in self._table.neighbour_states:
            state.proven_range, state.empty_since = 0, math.inf

    def on_displaced(self, side: int) -> None:
        """A closer neighbour is taking over. The proven range now ends at the old one, which must
        be found again if the new one fails."""
        state = self._table.neighbour_states[side]
        if state.confirmed:
            state.proven_range = min(
                state.proven_range, self._distance(self._table.neighbours[side])
            )

    def on_leave(self, leaver: Ref, successor: Ref | None, *, unsure: bool) -> None:
        """Extend the proven range to a leaver's successor, or inherit the leaver's doubt."""
        side = self._table.side(leaver.key)
        state, distance = self._table.neighbour_states[side], self._distance(leaver)
        is_next = distance <= self._distance(self._table.neighbours[side])
        if unsure and is_next:
            self._quarantine(side)
        elif not unsure and (
            distance <= state.proven_range or (is_next and not self.is_unsure(side))
        ):
            state.proven_range = max(state.proven_range, self._distance(successor))
            if state.proven_range == math.inf:
                state.empty_since = self._context.now

    def note_losses(self) -> None:
        """If this peer has lost touch, distrust its edges for a while. They may lead to peers that
        have evicted it and closed the list without it."""
        if self._detector.has_lost_touch():
            self.caught_up_at = self._context.now + self._catching_up()

    def on_evicted(self, side: int, neighbour: Ref) -> None:
        self._quarantine(side)
        state = self._table.neighbour_states[side]
        if state.confirmed and self._detector.has_lost_touch():  # it may be alive, out of reach
            state.proven_range = min(state.proven_range, self._distance(neighbour))

    def on_stall(self) -> None:
        """This peer was not running, and may have been evicted meanwhile. Heartbeats that waited in
        its socket are stale, so it needs new ones."""
        self._ignore_heartbeats_until = self._context.now + self._backlog_time()
        for state in self._table.neighbour_states:
            state.confirmed_at = -math.inf

    def tick(self) -> None:
        context, table = self._context, self._table
        self._ignore_heartbeats_until = context.no_later(
            self._ignore_heartbeats_until, self._backlog_time()
        )
        self.caught_up_at = context.no_later(self.caught_up_at, self._catching_up())
        self._note_whole_chains()
        longest = timing.quarantine(context.period, context.retry, context.bits)
        for side, state in enumerate(table.neighbour_states):
            state.changed_at = context.no_later(state.changed_at)
            state.confirmed_at = context.no_later(state.confirmed_at)
            state.warned_at = context.no_later(state.warned_at)
            if not state.quarantined_until <= context.now + longest:
                state.quarantined_until = context.now + self._quarantine_length()
            if not state.empty_since <= context.now:
                state.empty_since = math.inf
            if table.neighbours[side] is None:
                state.proof_flags = 0
                is_known = state.proven_range == math.inf and state.empty_since <= context.now
                if not is_known and self.is_gapless(side):
                    state.proven_range, state.empty_since = math.inf, context.now
        self.is_new &= context.state is not _READY

    def _note_whole_chains(self) -> None:
        table = self._table
        if self.awaits_chains and all(
            neighbour is None or (state.confirmed and state.proof_flags < BEHIND)
            for neighbour, state in zip(table.neighbours, table.neighbour_states, strict=True)
        ):
            self.awaits_chains = False
            self._context.wake_by(self._context.now)

    def _is_up_to_date(self) -> bool:
        return self._context.state is _READY and self._context.is_due(self.caught_up_at)

    def _is_bridged(self, side: int, their_range: int) -> bool:
        """Whether this peer's proven range and the neighbour's together cover the gap."""
        gap = self._distance(self._table.neighbours[side])
        # Only a joiner accepts the neighbour's range alone. A member needs both ranges, because
        # its neighbour may come from the other side of a partition that is healing.
        if self.is_new:
            return their_range >= gap
        rest = gap - their_range
        return self._is_up_to_date() and 0 < rest < self._table.neighbour_states[side].proven_range

    def _has_a_member(self, side: int) -> bool:
        state = self._table.neighbour_states[side]
        return state.confirmed and not state.proof_flags & NO_MEMBER_BEHIND

    def _is_confirmed(self, side: int) -> bool:
        context, table = self._context, self._table
        state, neighbour = table.neighbour_states[side], table.neighbours[side]
        if neighbour is None or not state.confirmed or self._detector.is_unreachable(neighbour):
            return False
        age = context.now - state.confirmed_at
        life = timing.HEARTBEAT_LIFE * context.period
        return age < life or age < life + self._detector.leeway(neighbour)

    def _quarantine(self, side: int) -> None:
        state = self._table.neighbour_states[side]
        # Losses that come to light during a quarantine are usually from the same moment.
        length = self._quarantine_length() / (2 if self.in_quarantine(side) else 1)
        state.quarantined_until = max(state.quarantined_until, self._context.now + length)

    def _quarantine_length(self) -> float:
        return timing.quarantine(self._context.period, self._context.retry, len(self._table.quad))

    def _catching_up(self) -> float:
        return timing.CATCHING_UP * self._context.period

    def _backlog_time(self) -> float:
        return timing.STALL * self._context.period

    def _distance(self, peer: Ref | None) -> float:
        """The difference of keys. None is the end of the list, which is infinitely far."""
        return abs(peer.key - self._context.me.key) if peer else math.inf
