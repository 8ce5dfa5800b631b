"""What a peer may vouch for: that no member of the overlay lies between it and a list neighbour.

Such a *gap* is the only evidence that an area is empty (invariant 6). A peer vouches for one while
the neighbour's recent heartbeats point back at it, and neither of the two is *unsure*.

When a neighbour is lost, the new one is a guess. The gap is still proven as far as the *horizon*:
the peer that the lost neighbour had named as its own. One crash, and any number of leaves, stay
within it. If the new neighbour lies beyond, survivors may be hidden between, or this peer may be
the one that is cut off. It is then unsure for a *quarantine*, long enough for survivors to find
their way back, and for everyone with an edge to it to have probed that edge. That ends at once
if the new neighbour's horizon overlaps its own, as it does when two neighbours crash together.

A joiner knows nothing by itself, so it passes each neighbour's caveats on to its other side. It is
*anchored* when proven gaps lead both ways to a member or to the end of the list; a few gaps are
enough once it is *rooted*, which is when it knows of a member. One that is not rooted, and that no
seed has answered lately, is *stranded*, and anchors no one.
"""

import math

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import BEHIND, UNROOTED, UNSURE
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import SIDES, Table
from quadpeer.protocol.links.courier import Courier
from quadpeer.protocol.links.detector import Detector

# A member of an enum is slow to look up, and every visit and heartbeat comes through here.
_READY, _JOINING, _ISOLATED = State.READY, State.JOINING, State.ISOLATED
_GAPS_THAT_MATTER = 6  # with no bound, many that start at once would become ready one by one


def are_no_worse(caveats: int, before: int) -> bool:
    """The first unproven gap is no nearer, no member has been lost, and no quarantine differs."""
    is_no_nearer = caveats < BEHIND or BEHIND <= before - before % BEHIND <= caveats
    return is_no_nearer and not (caveats ^ before) & UNSURE and not caveats & ~before & UNROOTED


class Witness(Mechanism):
    def __init__(
        self, context: Context, table: Table, detector: Detector, courier: Courier
    ) -> None:
        self._context = context
        self._table = table
        self._detector = detector
        self._courier = courier
        self.is_new = False  # it was told to join, and has never been ready
        self.rooted_until = self.stranded_at = -math.inf
        self.caught_up_at = self._deaf_until = -math.inf

    @property
    def is_rooted(self) -> bool:
        return (
            not self.is_new
            or any(map(self._has_a_member, SIDES))
            or not self._context.is_due(self.rooted_until)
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
        rooted = self.is_rooted
        # A reference that it is still passing on may belong anywhere.
        if self._courier.is_delegating() or (not rooted and context.is_due(self.stranded_at)):
            return 1
        further = self._table.flanks[side].caveats // BEHIND
        if further >= _GAPS_THAT_MATTER:
            return 0 if rooted else _GAPS_THAT_MATTER
        return further and further + 1

    def is_gapless(self, side: int) -> bool:
        context, table = self._context, self._table
        flank = table.flanks[side]
        is_routine = context.state is _READY and flank.quarantined_until <= context.now
        if (not is_routine and self.is_unsure(side)) or flank.caveats & UNSURE:
            return False
        if table.neighbours[side]:
            return self._is_confirmed(side)
        # No one can confirm the end of the list, but the other neighbour would have objected.
        calm = context.is_due(flank.changed_at + timing.CALM * context.period)
        return calm and (table.neighbours[1 - side] is None or self._is_confirmed(1 - side))

    def is_unsure(self, side: int) -> bool:
        context, flanks = self._context, self._table.flanks
        if context.state is _ISOLATED:
            return True
        if context.state is _JOINING and flanks[1 - side].caveats & UNSURE:
            return True
        return self.in_quarantine(side)

    def in_quarantine(self, side: int) -> bool:
        flank = self._table.flanks[side]
        if self._context.is_due(flank.quarantined_until):
            return False
        # Joiners with no member behind them might take the horizon for the end of the list.
        first_member = None if flank.caveats & UNROOTED else self._table.neighbours[side]
        return self._distance(first_member) > flank.horizon

    def has_gone_silent(self, side: int) -> bool:
        return self._table.flanks[side].confirmed and not self._is_confirmed(side)

    def gap(self, side: int) -> int:
        """The areas of Q(v), and the parts of A(v), that lie before the neighbour on that side."""
        table = self._table
        neighbour = table.neighbours[side]
        return table.areas_on[side] & -(2 << table.level(neighbour.key) if neighbour else 1)

    def vouched(self) -> int:
        """The areas that this peer knows at first hand to be empty."""
        areas = 0
        for side in SIDES if self._context.state is _READY else ():
            if self.is_gapless(side):
                areas |= self.gap(side)
        return areas

    def caveats(self, side: int) -> int:
        """For a heartbeat to that side."""
        return (
            UNSURE * self.is_unsure(side)
            | BEHIND * self.first_unproven(1 - side)
            | UNROOTED * (self.is_new and not self._has_a_member(1 - side))
        )

    def horizon_to_share(self, side: int) -> int:
        """For a heartbeat to that side. 0 unless it could end the neighbour's quarantine."""
        flank, neighbour = self._table.flanks[side], self._table.neighbours[side]
        is_wanted = flank.caveats & UNSURE or self.in_quarantine(side)
        if is_wanted and neighbour and self._has_first_hand_word() and flank.horizon > 0:
            return int(min(flank.horizon, self._distance(neighbour)))
        return 0

    def on_confirmed(self, side: int, caveats: int, horizon: int, beyond: Ref | None) -> None:
        """The neighbour's heartbeat has come, and names `beyond` as its other neighbour."""
        context, flank = self._context, self._table.flanks[side]
        if horizon and self.in_quarantine(side) and self._is_bridged(side, horizon):
            flank.quarantined_until = -math.inf
            context.wake_by(context.now)
        if caveats != flank.caveats or not flank.confirmed:
            can_wait = self.is_new and are_no_worse(caveats, flank.caveats)
            context.wake_by(context.now + can_wait * timing.GOOD_NEWS_WAIT * context.period)
        flank.confirmed, flank.caveats = True, caveats
        if flank.empty_since <= context.now and (neighbour := self._table.neighbours[side]):
            self._detector.ping_once(neighbour)  # the heartbeat may be a late one of a leaver
        if context.now >= self._deaf_until:
            flank.confirmed_at = context.now
        if not caveats & UNSURE and not self.is_unsure(side):
            near = self._distance(self._table.neighbours[side])
            vouched = caveats < BEHIND
            flank.horizon = self._distance(beyond) if vouched else max(flank.horizon, near)

    def on_answered(self, peer: Ref, asked_at: float) -> None:
        flank = self._table.flanks[self._table.side(peer.key)]
        if asked_at >= flank.empty_since:
            flank.empty_since = math.inf

    def on_displaced(self, side: int) -> None:
        """A closer neighbour comes. If it fails, the present one must be found again."""
        flank = self._table.flanks[side]
        if flank.confirmed:
            flank.horizon = min(flank.horizon, self._distance(self._table.neighbours[side]))

    def on_farewell(self, leaver: Ref, successor: Ref | None, *, unsure: bool) -> None:
        side = self._table.side(leaver.key)
        flank, distance = self._table.flanks[side], self._distance(leaver)
        is_next = distance <= self._distance(self._table.neighbours[side])
        if unsure and is_next:
            self._quarantine(side)
        elif not unsure and (distance <= flank.horizon or (is_next and not self.is_unsure(side))):
            flank.horizon = max(flank.horizon, self._distance(successor))
            if flank.horizon == math.inf:
                flank.empty_since = self._context.now

    def note_losses(self) -> None:
        """Its edges may now lead into a part of the overlay that has closed over its own."""
        if self._detector.has_lost_touch():
            self.caught_up_at = self._context.now + self._catching_up()

    def on_evicted(self, side: int, neighbour: Ref) -> None:
        self._quarantine(side)
        flank = self._table.flanks[side]
        if flank.confirmed and self._detector.has_lost_touch():  # it may be alive, out of reach
            flank.horizon = min(flank.horizon, self._distance(neighbour))

    def on_stall(self) -> None:
        """The overlay may have closed over this peer. Heartbeats that have waited prove nothing."""
        self._deaf_until = self._context.now + self._deafness()
        for flank in self._table.flanks:
            flank.confirmed_at = -math.inf

    def tick(self) -> None:
        context, table = self._context, self._table
        self._deaf_until = context.no_later(self._deaf_until, self._deafness())
        self.caught_up_at = context.no_later(self.caught_up_at, self._catching_up())
        longest = timing.quarantine(context.period, context.retry, context.bits)
        for side, flank in enumerate(table.flanks):
            flank.changed_at = context.no_later(flank.changed_at)
            flank.confirmed_at = context.no_later(flank.confirmed_at)
            flank.warned_at = context.no_later(flank.warned_at)
            if not flank.quarantined_until <= context.now + longest:
                flank.quarantined_until = context.now + self._quarantine_length()
            if not flank.empty_since <= context.now:
                flank.empty_since = math.inf
            if table.neighbours[side] is None:
                flank.caveats = 0
                is_known = flank.horizon == math.inf and flank.empty_since <= context.now
                if not is_known and self.is_gapless(side):
                    flank.horizon, flank.empty_since = math.inf, context.now
        self.is_new &= context.state is not _READY

    def _has_first_hand_word(self) -> bool:
        return self._context.state is _READY and self._context.is_due(self.caught_up_at)

    def _is_bridged(self, side: int, their_horizon: int) -> bool:
        gap = self._distance(self._table.neighbours[side])
        # Only a joiner takes the whole gap on trust. To a member, the neighbour may be of another
        # part of an overlay that is merging.
        if self.is_new:
            return their_horizon >= gap
        rest = gap - their_horizon
        return self._has_first_hand_word() and 0 < rest < self._table.flanks[side].horizon

    def _has_a_member(self, side: int) -> bool:
        flank = self._table.flanks[side]
        return flank.confirmed and not flank.caveats & UNROOTED

    def _is_confirmed(self, side: int) -> bool:
        context, table = self._context, self._table
        flank, neighbour = table.flanks[side], table.neighbours[side]
        if neighbour is None or not flank.confirmed or self._detector.shuns(neighbour):
            return False
        age = context.now - flank.confirmed_at
        life = timing.CONFIRMATION_LIFE * context.period
        return age < life or age < life + self._detector.leeway(neighbour)

    def _quarantine(self, side: int) -> None:
        flank = self._table.flanks[side]
        # Losses that come to light during a quarantine are usually from the same moment.
        length = self._quarantine_length() / (2 if self.in_quarantine(side) else 1)
        flank.quarantined_until = max(flank.quarantined_until, self._context.now + length)

    def _quarantine_length(self) -> float:
        return timing.quarantine(self._context.period, self._context.retry, len(self._table.quad))

    def _catching_up(self) -> float:
        return timing.CATCHING_UP * self._context.period

    def _deafness(self) -> float:
        return timing.STALL * self._context.period

    def _distance(self, peer: Ref | None) -> float:
        """Along the list. The list's end is infinitely far."""
        return abs(peer.key - self._context.me.key) if peer else math.inf
