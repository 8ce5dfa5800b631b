"""Placement: whether this peer has its place in the list, and may vouch for the gaps beside it.

Every exact answer rests on this module. A query *walks* the tree by sending a *visit* to one peer
in each area, and it may skip an area only if the area is proven empty. The list is sorted, so the
proof is that the area lies in the *gap* between two list neighbours. Other modules report events to
`Placement` and ask it questions. None writes its fields. docs/internals/protocol.md numbers the
invariants, and defines a peer's cell A(v) and its areas Q(v).

The states
----------
`Phase` has the states, and `TRANSITIONS` has every change of state with its reason. An event that
the table does not list for a state changes nothing. Only a founder or a member vouches for a gap to
a query. A peer in one of the three joining states answers no query until its place is proven.

Proving a gap
-------------
A gap is proven while the neighbour's recent heartbeats point back at this peer, and neither of the
two peers is *unsure*.

When a neighbour crashes, its replacement is a guess. But each heartbeat names the next peer along,
and the distance to that peer is this side's *proven range*. A new neighbour within that range is
proven at once, which covers one crash or any number of leaves. If the new neighbour lies beyond the
range, survivors may be hidden in the gap, or this peer may be the one that is cut off. The peer is
then unsure for a *quarantine*, which gives survivors time to find their way back. The quarantine
ends early if the ranges of the two peers overlap, as they do when two adjacent peers crash.

Proving a place
---------------
Joiners could prove gaps to each other while all of them are in the wrong place. So a joiner has its
place only when a *chain* of proven gaps leads from it, on each side, to a member or to the end of
the list. The proof flags in each heartbeat tell the neighbour how far the chain behind the sender
is whole. A joiner breaks the chain if it knows of no member and no seed has answered it lately.
The joiner becomes a member when both chains have been whole for a moment, and every area of Q(v)
has an edge or is proven empty.
"""

import math
from collections.abc import Callable
from enum import Enum

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.messages import BEHIND, NO_MEMBER_BEHIND, UNSURE
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import SIDES, Table
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.reliable_sender import ReliableSender


class Phase(Enum):
    """The states. `shown` is the coarser one that users see, as in `quadpeer status`.

    A peer starts as a member, because the paper's peers never join: they are simply there."""

    MEMBER = State.READY, "vouches", "It has its place in the list."
    FOUNDER = State.READY, "vouches", "It is alone, and only assumes that there is no other peer."
    NEWCOMER = State.JOINING, "joins", "It was told to join, and has never had a place."
    MERGING = State.READY, "joins", "It was a founder, and has met another peer."
    REJOINING = State.JOINING, "joins", "It was isolated, and has met another peer."
    ISOLATED = State.ISOLATED, "", "It has lost its last neighbour, and cannot tell why."
    LEAVING = State.LEAVING, "", "It is handing over its edges."

    def __init__(self, shown: State, role: str, meaning: str) -> None:
        self.shown, self.meaning = shown, meaning
        self.vouches, self.joins = role == "vouches", role == "joins"


class Trigger(Enum):
    """The events that can change the state."""

    JOIN = "it is told to join"
    FOUND = "it has no seed that answers"
    MET = "it gets a neighbour"
    PROVEN = "its place is proven"
    CUT_OFF = "it evicts its last neighbour"
    DESERTED = "its last neighbour leaves"
    LEAVE = "it is told to leave"


_P, _T = Phase, Trigger
_UNEXPLAINED = "Silence proves nothing: the others may be alive, and out of its reach."
_FAREWELL = "It hands over what it has, and no new peer may come to rely on it."
TRANSITIONS: dict[tuple[Phase, Trigger], tuple[Phase, str]] = {
    (_P.MEMBER, _T.JOIN): (_P.NEWCOMER, "Its seeds may lead to peers in any area."),
    (_P.MEMBER, _T.FOUND): (_P.FOUNDER, "Some peer has to be the first."),
    (_P.NEWCOMER, _T.FOUND): (_P.FOUNDER, "It may found an overlay, and has waited for others."),
    (_P.NEWCOMER, _T.PROVEN): (_P.MEMBER, "Members or the ends of the list lie on both sides."),
    (_P.FOUNDER, _T.MET): (
        _P.MERGING,
        "The other peer may come from an overlay that was there all along, as after a restart. "
        "Users still see it as ready, so that a first join fails no readiness probe.",
    ),
    (_P.MERGING, _T.PROVEN): (_P.MEMBER, "It has passed the same test as a newcomer."),
    (_P.MERGING, _T.DESERTED): (_P.FOUNDER, "It has learnt nothing of any other overlay."),
    (_P.MEMBER, _T.CUT_OFF): (_P.ISOLATED, _UNEXPLAINED),
    (_P.FOUNDER, _T.CUT_OFF): (_P.ISOLATED, _UNEXPLAINED),
    (_P.MERGING, _T.CUT_OFF): (_P.ISOLATED, _UNEXPLAINED),
    (_P.REJOINING, _T.CUT_OFF): (_P.ISOLATED, _UNEXPLAINED),
    (_P.REJOINING, _T.DESERTED): (_P.ISOLATED, "It still does not know why it was cut off."),
    (_P.ISOLATED, _T.MET): (_P.REJOINING, "The overlay may have changed in any area meanwhile."),
    (_P.REJOINING, _T.PROVEN): (_P.MEMBER, "It has passed the same test as a newcomer."),
    **{(phase, _T.LEAVE): (_P.LEAVING, _FAREWELL) for phase in Phase if phase is not _P.LEAVING},
}

# Enum members are slow to look up, and this code runs for every visit and heartbeat.
_MEMBER, _NEWCOMER, _ISOLATED = Phase.MEMBER, Phase.NEWCOMER, Phase.ISOLATED
# This many proven gaps are enough for a joiner that knows of a member. Without a bound, many peers
# that start together would become members one by one.
_LONGEST_CHAIN = 6


@struct
class Gap:
    """The evidence about one side of the list."""

    confirmed: bool = False  # the present neighbour has said that it points back
    confirmed_at: float = -math.inf
    proof_flags: int = 0  # from the neighbour's last heartbeat
    proven_range: float = 0  # no member but the neighbour is closer than this
    empty_since: float = math.inf  # when this side was found to have no member, if that holds
    quarantined_until: float = -math.inf


def _first_unproven_behind(proof_flags: int) -> int:
    """Which gap behind the sender is the first unproven one, counting from 1, or 0 if none is. The
    two low bits of the flags are UNSURE and NO_MEMBER_BEHIND, and the rest hold this number."""
    return proof_flags // BEHIND


def are_no_worse(proof_flags: int, before: int) -> bool:
    """Whether new proof flags bring no bad news: the first unproven gap is no nearer, no member has
    been lost, and the sender is as sure as it was."""
    now_at, was_at = _first_unproven_behind(proof_flags), _first_unproven_behind(before)
    is_no_nearer = now_at == 0 or 0 < was_at <= now_at
    return (
        is_no_nearer
        and not (proof_flags ^ before) & UNSURE
        and not proof_flags & ~before & NO_MEMBER_BEHIND
    )


class Placement(Mechanism):
    def __init__(
        self, context: Context, table: Table, detector: Detector, reliable: ReliableSender
    ) -> None:
        self._context = context
        self._table = table
        self._detector = detector
        self._reliable = reliable
        self._phase = Phase.MEMBER
        self._gaps = Gap(), Gap()
        # While it joins
        self._placed_at = math.inf  # since when both its chains have been whole
        self._founding_due_at = math.inf  # it founds an overlay if no one has answered by then
        self._has_a_seed_until = self._knows_a_member_until = -math.inf
        # After it has founded an overlay, lost touch with one, or been stalled
        self._founded_at = self._caught_up_at = self._backlog_ends_at = -math.inf
        self.on_isolation: Callable[[], None] = lambda: None  # see `Joining`
        table.before_new_neighbour = self._before_new_neighbour

    # Questions about the peer

    @property
    def phase(self) -> Phase:
        return self._phase

    @property
    def is_new(self) -> bool:
        return self._phase is _NEWCOMER

    @property
    def may_found(self) -> bool:
        return self._phase is _NEWCOMER and self._founding_due_at < math.inf

    @property
    def sees_a_member(self) -> bool:
        """Whether it has been a member itself, or the list leads from it to one."""
        return self._phase is not _NEWCOMER or any(map(self._has_a_member, SIDES))

    @property
    def knows_a_member(self) -> bool:
        """Whether it sees a member, or has lately heard from a peer that does."""
        return self.sees_a_member or not self._context.is_due(self._knows_a_member_until)

    @property
    def is_in_touch(self) -> bool:
        """Whether this peer has its place, and both its gaps are proven."""
        return self._phase.vouches and all(map(self.is_proven, SIDES))

    @property
    def caught_up_at(self) -> float:
        """A walk that began before this time may have followed edges that were out of date."""
        return self._caught_up_at

    @property
    def may_have_lost_survivors(self) -> bool:
        """Whether it is in quarantine, or has lately lost touch with many peers at once."""
        return self._context.now < self._caught_up_at or any(map(self.in_quarantine, SIDES))

    @property
    def may_yet_be_discovered(self) -> bool:
        """Whether it founded an overlay so recently that an older one may yet contact it."""
        return self._context.now < self._founded_at + timing.FOUNDER_DOUBT * self._context.period

    @property
    def has_given_up_waiting(self) -> bool:
        """Whether it is isolated, and any survivors have had their time to find it."""
        is_due = self._context.is_due
        return self._phase is _ISOLATED and all(is_due(w.quarantined_until) for w in self._gaps)

    def may_answer(self, origin: Ref) -> bool:
        """Whether to answer a visit. If not, the walk waits for this peer or goes round it."""
        if self._phase.joins:
            return False
        if not any(self._table.neighbours) and self._phase is not Phase.LEAVING:
            return same(origin, self._context.me)  # the visitor shows that it is not alone
        # Release 0.1.0, whose wire edition is 0, takes every area without an edge for empty. So it
        # is answered only when that is certain.
        return origin.edition > 0 or not any(map(self._is_unsure, SIDES))

    def proven_empty(self) -> int:
        """The areas that this peer vouches to be empty, with one bit for each level."""
        areas = 0
        for side in SIDES if self._phase.vouches else ():
            if self.is_proven(side):
                areas |= self.areas_in_gap(side)
        return areas

    # Questions about one side

    def areas_in_gap(self, side: int) -> int:
        """The areas of Q(v), and the parts of A(v), that lie before the neighbour on that side.
        Those are the levels deeper than the neighbour's, and the result has one bit for each."""
        table = self._table
        neighbour = table.neighbours[side]
        return table.areas_on[side] & -(2 << table.level(neighbour.key) if neighbour else 1)

    def is_proven(self, side: int) -> bool:
        """Whether this peer and its neighbour are both sure that no one lies between them."""
        context, table, gap = self._context, self._table, self._gaps[side]
        is_routine = self._phase is _MEMBER and gap.quarantined_until <= context.now
        if (not is_routine and self._is_unsure(side)) or gap.proof_flags & UNSURE:
            return False
        if table.neighbours[side]:
            return self._is_confirmed(side)
        # No one can confirm the end of the list. But the other neighbour's heartbeats would name
        # any peer that it knows on this side.
        changed_at = table.neighbour_states[side].changed_at
        calm = context.is_due(changed_at + timing.CALM * context.period)
        return calm and (table.neighbours[1 - side] is None or self._is_confirmed(1 - side))

    def is_in_doubt(self, side: int) -> bool:
        """Whether this peer or its neighbour has a reason to think that the gap may hide a peer."""
        return self._is_unsure(side) or bool(self._gaps[side].proof_flags & UNSURE)

    def in_quarantine(self, side: int) -> bool:
        gap = self._gaps[side]
        if self._context.is_due(gap.quarantined_until):
            return False
        if not self.sees_a_member:  # its range may have been agreed among newcomers alone
            return True
        # A neighbour with no member behind it is a joiner, and may be wrong about the list's end.
        first_member = None if gap.proof_flags & NO_MEMBER_BEHIND else self._table.neighbours[side]
        return self._distance(first_member) > gap.proven_range

    def has_pointed_back(self, side: int) -> bool:
        """Whether the present neighbour has ever sent a heartbeat."""
        return self._gaps[side].confirmed

    def needs_a_heartbeat(self, side: int) -> bool:
        gap, context = self._gaps[side], self._context
        return not gap.confirmed or context.now - gap.confirmed_at > timing.SILENCE * context.period

    def has_gone_silent(self, side: int) -> bool:
        return self._gaps[side].confirmed and not self._is_confirmed(side)

    def has_only_newcomers(self, side: int) -> bool:
        """Whether the neighbour has said that no member lies from it to the end of the list."""
        return self._gaps[side].confirmed and bool(self._gaps[side].proof_flags & NO_MEMBER_BEHIND)

    def proof_flags(self, side: int) -> int:
        """The flags for a heartbeat to that side."""
        return (
            UNSURE * self._is_unsure(side)
            | BEHIND * self._first_unproven(1 - side)
            | NO_MEMBER_BEHIND * (self._phase is _NEWCOMER and not self._has_a_member(1 - side))
        )

    def range_to_share(self, side: int) -> int:
        """The proven range for a heartbeat to that side, or 0 if neither peer is in quarantine."""
        gap, neighbour = self._gaps[side], self._table.neighbours[side]
        is_wanted = gap.proof_flags & UNSURE or self.in_quarantine(side)
        if is_wanted and neighbour and self._is_up_to_date() and gap.proven_range > 0:
            return int(min(gap.proven_range, self._distance(neighbour)))
        return 0

    # Events: what the peer is told, and what its seeds say

    def fire(self, trigger: Trigger) -> None:
        if (transition := TRANSITIONS.get((self._phase, trigger))) is None:
            return
        context, (phase, _) = self._context, transition
        self._phase, self._placed_at, self._founding_due_at = phase, math.inf, math.inf
        context.become(phase.shown)
        context.wake_by(context.now)
        for side in SIDES if phase.joins else ():
            self._table.doubt_areas_without_an_edge(side)
        if trigger is Trigger.FOUND:
            self._table.doubts, self._founded_at = 0, context.now
        elif phase is Phase.MERGING:  # it had only assumed that both sides were empty
            self._gaps = Gap(), Gap()
        elif phase is Phase.ISOLATED:
            self.on_isolation()

    def allow_founding(self) -> None:
        """A newcomer will found an overlay if it is still alone after a wait."""
        context = self._context
        self._founding_due_at = min(
            context.now + timing.FOUNDING_WAIT * context.period, self._founding_due_at
        )
        context.wake_by(context.now)

    def on_welcome(self, *, knows_a_member: bool) -> None:
        """A seed has answered this newcomer."""
        self._has_a_seed_until = self._context.now + self._welcome_life()
        if knows_a_member:
            self._placed_at = math.inf
            self.on_member_known()

    def on_member_known(self) -> None:
        self._knows_a_member_until = self._context.now + self._member_life()

    # Events: what its neighbours do

    def on_heartbeat(
        self, side: int, proof_flags: int, proven_range: int, beyond: Ref | None
    ) -> None:
        """The neighbour's heartbeat has come, and names `beyond` as its other neighbour."""
        context, gap, neighbour = self._context, self._gaps[side], self._table.neighbours[side]
        if proven_range and self.in_quarantine(side) and self._is_bridged(side, proven_range):
            gap.quarantined_until = -math.inf
            context.wake_by(context.now)
        if proof_flags != gap.proof_flags or not gap.confirmed:
            can_wait = self._phase is _NEWCOMER and are_no_worse(proof_flags, gap.proof_flags)
            context.wake_by(context.now + can_wait * timing.GOOD_NEWS_WAIT * context.period)
        if self._phase.joins and not (self._has_a_member(side) or proof_flags & NO_MEMBER_BEHIND):
            # This side now leads to a member. The areas that this peer has found empty may hold
            # members that it and its fellow joiners had not yet met.
            self._table.doubt_areas_without_an_edge(side)
        gap.confirmed, gap.proof_flags = True, proof_flags
        if gap.empty_since <= context.now and neighbour:
            self._detector.ping_once(neighbour)  # it may have left since this heartbeat
        if context.now >= self._backlog_ends_at:
            gap.confirmed_at = context.now
        if proof_flags & UNSURE or self._is_unsure(side):
            return
        if proof_flags < BEHIND:  # no gap behind the neighbour is unproven
            gap.proven_range = self._distance(beyond)
        else:
            gap.proven_range = max(gap.proven_range, self._distance(neighbour))

    def on_pong(self, peer: Ref, asked_at: float) -> None:
        """A peer has answered a ping, so its side of the list is not empty."""
        gap = self._gaps[self._table.side(peer.key)]
        if asked_at >= gap.empty_since:
            gap.empty_since = math.inf

    def on_leave(self, leaver: Ref, successor: Ref | None, *, unsure: bool) -> None:
        """Extend the proven range to a leaver's successor, or inherit the leaver's doubt."""
        side = self._table.side(leaver.key)
        gap, distance = self._gaps[side], self._distance(leaver)
        is_next = distance <= self._distance(self._table.neighbours[side])
        if unsure and is_next:
            self._quarantine(side)
        elif not unsure and (
            distance <= gap.proven_range or (is_next and not self._is_unsure(side))
        ):
            gap.proven_range = max(gap.proven_range, self._distance(successor))
            if gap.proven_range == math.inf:
                gap.empty_since = self._context.now

    def before_eviction(self, dead: Ref) -> None:
        """A peer that this one has an edge to is taken for dead, and is still in the table."""
        has_lost_touch = self._detector.has_lost_touch()
        if has_lost_touch:  # other edges may lead to peers that have closed the list without it
            self._caught_up_at = self._context.now + self._catching_up_seconds()
        for side, gap in enumerate(self._gaps):
            if same(self._table.neighbours[side], dead):
                self._quarantine(side)
                if gap.confirmed and has_lost_touch:  # that peer may be alive, and out of reach
                    gap.proven_range = min(gap.proven_range, self._distance(dead))

    def after_eviction(self) -> None:
        # If Leave messages have shown both sides to be empty, this peer is the last member, and is
        # not cut off. The dead peer's own Leave was lost, or a late datagram brought it back.
        all_have_left = all(gap.empty_since <= self._context.now for gap in self._gaps)
        if self._table.alone and not all_have_left:
            self.fire(Trigger.CUT_OFF)

    def _before_new_neighbour(self, side: int, neighbour: Ref | None) -> None:
        if neighbour:
            self.fire(Trigger.MET)
        gap = self._gaps[side]
        if neighbour and gap.confirmed:
            # A closer neighbour takes over. If it fails, the old one must be found again.
            gap.proven_range = min(gap.proven_range, self._distance(self._table.neighbours[side]))
        gap.confirmed, gap.proof_flags = False, 0

    # Events: what befalls the peer itself

    def on_stall(self) -> None:
        """This peer was not running, and may have been evicted meanwhile. Heartbeats that waited in
        its socket are stale, so it needs new ones."""
        self._backlog_ends_at = self._context.now + self._backlog_seconds()
        for gap in self._gaps:
            gap.confirmed_at = -math.inf

    def on_scramble(self) -> None:
        """Its edges have been overwritten, so what it knew of its gaps is void."""
        self._gaps = Gap(), Gap()

    def poll(self) -> None:
        if self._phase is _MEMBER:
            return
        context = self._context
        is_time_to_found = self._phase is _NEWCOMER and context.is_due(self._founding_due_at)
        if self._table.alone:
            self._placed_at = math.inf
            self.fire(Trigger.FOUND if is_time_to_found else Trigger.DESERTED)
            return
        self.fire(Trigger.MET)
        if is_time_to_found:
            # It has met only other newcomers. It acts as its own seed, so that their chains can
            # become whole and they become members together.
            self._has_a_seed_until = context.now + self._welcome_life()
        if self._phase.joins and self._has_proven_its_place():
            self.fire(Trigger.PROVEN)

    def tick(self) -> None:
        """Notice the end of the list, and repair whatever is corrupt (invariant 4). Comparisons
        are negated here so that they also catch a time that is NaN."""
        context, no_later = self._context, self._context.no_later
        context.become(self._phase.shown)
        if self._founding_due_at != math.inf:
            self.allow_founding()
        if not self._placed_at <= context.now:
            self._placed_at = math.inf
        self._has_a_seed_until = no_later(self._has_a_seed_until, self._welcome_life())
        self._knows_a_member_until = no_later(self._knows_a_member_until, self._member_life())
        self._founded_at = no_later(self._founded_at)
        self._caught_up_at = no_later(self._caught_up_at, self._catching_up_seconds())
        self._backlog_ends_at = no_later(self._backlog_ends_at, self._backlog_seconds())
        longest = timing.quarantine(context.period, context.retry, context.bits)
        for side, gap in enumerate(self._gaps):
            gap.confirmed_at = no_later(gap.confirmed_at)
            if not gap.quarantined_until <= context.now + longest:
                gap.quarantined_until = context.now + self._quarantine_length()
            if not gap.empty_since <= context.now:
                gap.empty_since = math.inf
            if self._table.neighbours[side] is None:
                gap.proof_flags = 0
                is_known = gap.proven_range == math.inf and gap.empty_since <= context.now
                if not is_known and self.is_proven(side):
                    gap.proven_range, gap.empty_since = math.inf, context.now

    # Chains

    def _has_proven_its_place(self) -> bool:
        context, table = self._context, self._table
        if any(map(self._first_unproven, SIDES)):
            self._placed_at = math.inf
            return False
        self._placed_at = min(self._placed_at, context.now)
        calm = timing.CALM_TO_JOIN_RETRIES * context.retry
        calm_at = max(table.changed_at, self._placed_at)
        calm_at += max(timing.CALM_TO_JOIN * context.period, calm)
        if not self.knows_a_member:
            # All are newcomers. Wait long enough to hear if one of them has lost its seed.
            calm_at = max(calm_at, self._placed_at + self._welcome_life() + calm)
        # `doubts` are the areas with neither an edge nor a proof, and `contacts` are references
        # that it has yet to follow up.
        return not table.doubts and not table.contacts and context.is_due(calm_at)

    def _first_unproven(self, side: int) -> int:
        """Which gap of the chain on that side is the first unproven one, counting from 1. It is 0
        if the chain is whole."""
        if not self.is_proven(side):
            return 1
        if not self._phase.joins:
            return 0
        knows_a_member = self.knows_a_member
        # A reference that it is still delegating may be of a peer that belongs in the chain.
        if self._reliable.is_delegating() or (
            not knows_a_member and self._context.is_due(self._has_a_seed_until)
        ):
            return 1
        further = _first_unproven_behind(self._gaps[side].proof_flags)
        if further >= _LONGEST_CHAIN:
            return 0 if knows_a_member else _LONGEST_CHAIN
        return further and further + 1

    def _has_a_member(self, side: int) -> bool:
        return self._gaps[side].confirmed and not self._gaps[side].proof_flags & NO_MEMBER_BEHIND

    # Gaps

    def _is_confirmed(self, side: int) -> bool:
        context, gap, neighbour = self._context, self._gaps[side], self._table.neighbours[side]
        if neighbour is None or not gap.confirmed or self._detector.is_unreachable(neighbour):
            return False
        age, life = context.now - gap.confirmed_at, timing.HEARTBEAT_LIFE * context.period
        return age < life or age < life + self._detector.leeway(neighbour)

    def _is_unsure(self, side: int) -> bool:
        """Whether this peer itself doubts the gap. A joiner has no place of its own, so it also
        passes on the doubt of its other neighbour."""
        return (
            self._phase is _ISOLATED
            or (self._phase.joins and bool(self._gaps[1 - side].proof_flags & UNSURE))
            or self.in_quarantine(side)
        )

    def _is_up_to_date(self) -> bool:
        return self._phase.vouches and self._context.is_due(self._caught_up_at)

    def _is_bridged(self, side: int, their_range: int) -> bool:
        """Whether this peer's proven range and the neighbour's together cover the gap."""
        width = self._distance(self._table.neighbours[side])
        # Only a newcomer accepts the neighbour's range alone. A member needs both ranges, because
        # its neighbour may come from the other side of a partition that is healing.
        if self._phase is _NEWCOMER:
            return their_range >= width
        return self._is_up_to_date() and 0 < width - their_range < self._gaps[side].proven_range

    def _quarantine(self, side: int) -> None:
        gap = self._gaps[side]
        # Losses that come to light during a quarantine are usually from the same moment.
        length = self._quarantine_length() / (2 if self.in_quarantine(side) else 1)
        gap.quarantined_until = max(gap.quarantined_until, self._context.now + length)

    def _distance(self, peer: Ref | None) -> float:
        """The difference of keys. None is the end of the list, which is infinitely far."""
        return abs(peer.key - self._context.me.key) if peer else math.inf

    # Waits

    def _quarantine_length(self) -> float:
        return timing.quarantine(self._context.period, self._context.retry, len(self._table.quad))

    def _member_life(self) -> float:
        """How long hearing of a member counts for. If that member then crashes, this time must be
        over by the end of the quarantine that follows."""
        return timing.QUARANTINE * self._context.period

    def _welcome_life(self) -> float:
        return timing.WELCOME_LIFE * self._context.period + 2 * self._context.retry

    def _catching_up_seconds(self) -> float:
        return timing.CATCHING_UP * self._context.period

    def _backlog_seconds(self) -> float:
        return timing.STALL * self._context.period
