"""What a peer may vouch for: that no member of the overlay lies between it and a list neighbour.

Such a *gap* is the only evidence that an area is empty (invariant 6). A peer vouches for one while
the neighbour's recent heartbeats point back at it, and neither of the two is *unsure*.

When a neighbour is lost, the new one is a guess. The gap is still proven as far as the *proven
range*: the peer that the lost neighbour had named as its own. One crash, and any number of leaves,
stay within it. If the new neighbour lies beyond, survivors may be hidden between, or this peer may
be the one that is cut off. It is then unsure for a *quarantine*, long enough for survivors to find
their way back, and for everyone with an edge to it to have probed that edge. That ends at once if
the new neighbour's proven range overlaps its own, as it does when two neighbours crash together.

A joiner knows nothing by itself, so it passes each neighbour's proof flags on to its other side. It
is *anchored* when proven gaps lead both ways to a member or to the end of the list; a few gaps are
enough once it knows of a member. One that knows of none, and that no seed has answered lately, is
*stranded*, and anchors no one.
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

# A member of an enum is slow to look up, and every visit and heartbeat comes through here.
_READY, _JOINING, _ISOLATED = State.READY, State.JOINING, State.ISOLATED
_GAPS_THAT_MATTER = 6  # with no bound, many that start at once would become ready one by one


def are_no_worse(proof_flags: int, before: int) -> bool:
    """The first unproven gap is no nearer, no member has been lost, and no quarantine differs."""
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
        self.knows_a_member_until = self.welcome_expires_at = -math.inf
        self.caught_up_at = self._deaf_until = -math.inf

    @property
    def knows_a_member(self) -> bool:
        return (
            not self.is_new
            or any(map(self._has_a_member, SIDES))
            or not self._context.is_due(self.knows_a_member_until)
        )

    @property
    def is_in_touch(self) -> bool:
        return self._context.state is _READY and all(map(self.is_gapless, SIDES))

    def first_unproven(self, side: int) -> int:
        """Which gap on that side, counting from 1, keeps it from being anchored. 0 if none does."""
        context = self._context
        if not self.is_gapless(side):
            return 1
        if context.state is not _JOINING:
            return 0
        knows_a_member = self.knows_a_member
        # A reference that it is still passing on may belong anywhere.
        if self._reliable.is_delegating() or (
            not knows_a_member and context.is_due(self.welcome_expires_at)
        ):
            return 1
        further = self._table.neighbour_states[side].proof_flags // BEHIND
        if further >= _GAPS_THAT_MATTER:
            return 0 if knows_a_member else _GAPS_THAT_MATTER
        return further and further + 1

    def is_gapless(self, side: int) -> bool:
        context, table = self._context, self._table
        state = table.neighbour_states[side]
        is_routine = context.state is _READY and state.quarantined_until <= context.now
        if (not is_routine and self.is_unsure(side)) or state.proof_flags & UNSURE:
            return False
        if table.neighbours[side]:
            return self._is_confirmed(side)
        # No one can confirm the end of the list, but the other neighbour would have objected.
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
        # Joiners with no member behind them might take the proven_range for the end of the list.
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
        """The areas that this peer knows at first hand to be empty."""
        areas = 0
        for side in SIDES if self._context.state is _READY else ():
            if self.is_gapless(side):
                areas |= self.gap(side)
        return areas

    def proof_flags(self, side: int) -> int:
        """For a heartbeat to that side."""
        return (
            UNSURE * self.is_unsure(side)
            | BEHIND * self.first_unproven(1 - side)
            | NO_MEMBER_BEHIND * (self.is_new and not self._has_a_member(1 - side))
        )

    def range_to_share(self, side: int) -> int:
        """For a heartbeat to that side. 0 unless it could end the neighbour's quarantine."""
        state, neighbour = self._table.neighbour_states[side], self._table.neighbours[side]
        is_wanted = state.proof_flags & UNSURE or self.in_quarantine(side)
        if is_wanted and neighbour and self._has_first_hand_word() and state.proven_range > 0:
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
            self._detector.ping_once(neighbour)  # the heartbeat may be a late one of a leaver
        if context.now >= self._deaf_until:
            state.confirmed_at = context.now
        if not proof_flags & UNSURE and not self.is_unsure(side):
            near = self._distance(self._table.neighbours[side])
            vouched = proof_flags < BEHIND
            state.proven_range = (
                self._distance(beyond) if vouched else max(state.proven_range, near)
            )

    def on_answered(self, peer: Ref, asked_at: float) -> None:
        state = self._table.neighbour_states[self._table.side(peer.key)]
        if asked_at >= state.empty_since:
            state.empty_since = math.inf

    def on_displaced(self, side: int) -> None:
        """A closer neighbour comes. If it fails, the present one must be found again."""
        state = self._table.neighbour_states[side]
        if state.confirmed:
            state.proven_range = min(
                state.proven_range, self._distance(self._table.neighbours[side])
            )

    def on_farewell(self, leaver: Ref, successor: Ref | None, *, unsure: bool) -> None:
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
        """Its edges may now lead into a part of the overlay that has closed over its own."""
        if self._detector.has_lost_touch():
            self.caught_up_at = self._context.now + self._catching_up()

    def on_evicted(self, side: int, neighbour: Ref) -> None:
        self._quarantine(side)
        state = self._table.neighbour_states[side]
        if state.confirmed and self._detector.has_lost_touch():  # it may be alive, out of reach
            state.proven_range = min(state.proven_range, self._distance(neighbour))

    def on_stall(self) -> None:
        """The overlay may have closed over this peer. Heartbeats that have waited prove nothing."""
        self._deaf_until = self._context.now + self._deafness()
        for state in self._table.neighbour_states:
            state.confirmed_at = -math.inf

    def tick(self) -> None:
        context, table = self._context, self._table
        self._deaf_until = context.no_later(self._deaf_until, self._deafness())
        self.caught_up_at = context.no_later(self.caught_up_at, self._catching_up())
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

    def _has_first_hand_word(self) -> bool:
        return self._context.state is _READY and self._context.is_due(self.caught_up_at)

    def _is_bridged(self, side: int, their_range: int) -> bool:
        gap = self._distance(self._table.neighbours[side])
        # Only a joiner takes the whole gap on trust. To a member, the neighbour may be of another
        # part of an overlay that is merging.
        if self.is_new:
            return their_range >= gap
        rest = gap - their_range
        return (
            self._has_first_hand_word()
            and 0 < rest < self._table.neighbour_states[side].proven_range
        )

    def _has_a_member(self, side: int) -> bool:
        state = self._table.neighbour_states[side]
        return state.confirmed and not state.proof_flags & NO_MEMBER_BEHIND

    def _is_confirmed(self, side: int) -> bool:
        context, table = self._context, self._table
        state, neighbour = table.neighbour_states[side], table.neighbours[side]
        if neighbour is None or not state.confirmed or self._detector.is_unreachable(neighbour):
            return False
        age = context.now - state.confirmed_at
        life = timing.CONFIRMATION_LIFE * context.period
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

    def _deafness(self) -> float:
        return timing.STALL * self._context.period

    def _distance(self, peer: Ref | None) -> float:
        """Along the list. The list's end is infinitely far."""
        return abs(peer.key - self._context.me.key) if peer else math.inf
