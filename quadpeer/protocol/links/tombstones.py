"""Tombstones for peers that were evicted or have left, so that no stale reference restores them.

A tombstone names one incarnation, and is never sent to other peers. A restarted peer is a new
incarnation, so its old tombstone does not apply to it.

A tombstone may be wrong, and may have taken the last reference to a live peer. So that peer is
pinged a few times, at growing intervals, and whenever a message from it arrives. Only its reply to
a ping or a join request that was sent after the tombstone lifts it: any other datagram may be an
old one, and a peer that is leaving sends neither reply. A datagram can be arbitrarily late, so the
incarnation stays *barred* from the table even after its tombstone has expired.
"""

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Mechanism
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.detector import Detector


@struct
class _Tombstone:
    peer: Ref
    added_at: float
    has_left: bool  # it sent a Leave, as opposed to being evicted
    successor: Ref | None  # as in its Leave
    unsure: bool  # as in its Leave
    pings_at: tuple[int, ...]  # the ages, in periods, at which to ping it
    pings: int = 0


class Tombstones(Mechanism):
    def __init__(self, context: Context, detector: Detector) -> None:
        self._context = context
        self._detector = detector
        self._entries: dict[int, _Tombstone] = {}  # oldest first
        self._expired: dict[int, None] = {}  # an ordered set, oldest first

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, peer: Ref) -> bool:
        return peer.incarnation in self._entries

    def bars(self, peer: Ref) -> bool:
        """Whether the peer must prove that it is alive before it may enter the table."""
        return peer.incarnation in self._entries or peer.incarnation in self._expired

    def add(
        self,
        peer: Ref,
        *,
        has_left: bool,
        successor: Ref | None = None,
        unsure: bool = False,
        pings_at: tuple[int, ...] = timing.TOMBSTONE_PINGS,
    ) -> None:
        tombstones = self._entries
        old = tombstones.pop(peer.incarnation, None)
        if old and not has_left:  # evicted again: keep the first tombstone
            tombstones[peer.incarnation] = old
            return
        if len(tombstones) >= limits.TOMBSTONES:
            self._expire(next(iter(tombstones)))
        pings_at = max(pings_at, old.pings_at if old else (), key=len)
        tombstone = _Tombstone(peer, self._context.now, has_left, successor, unsure, pings_at)
        tombstones[peer.incarnation] = tombstone

    def has_evicted(self, peer: Ref) -> bool:
        """Whether the peer has a tombstone because it fell silent, and not because it left."""
        tombstone = self._entries.get(peer.incarnation)
        return tombstone is not None and not tombstone.has_left

    def has_just_left(self, peer: Ref) -> bool:
        tombstone = self._entries.get(peer.incarnation)
        return bool(
            tombstone and tombstone.has_left and self._age(tombstone) <= timing.QUIET_AFTER_LEAVE
        )

    def revive(self, peer: Ref, asked_at: float | None) -> bool:
        """Handle a message from a barred peer. `asked_at` is when this peer sent what it replies
        to, if it is a reply. Returns whether it lifts the tombstone. If not, the peer is pinged."""
        context, tombstone = self._context, self._entries.get(peer.incarnation)
        added_at = (
            tombstone.added_at
            if tombstone
            else context.now - timing.TOMBSTONE_LIFE * context.period
        )
        if asked_at is not None and asked_at >= added_at:
            self.forget(peer)
            return True
        if not self.has_just_left(peer) and not context.is_leaving:
            self._detector.suspect(peer)
        return False

    def forget(self, peer: Ref) -> None:
        self._entries.pop(peer.incarnation, None)
        self._expired.pop(peer.incarnation, None)

    def past_leavers(self, peer: Ref | None) -> tuple[Ref | None, bool]:
        """Skip peers that have left, by following the successors that they named. Returns the first
        that has not, or None at the end of the list, and whether any of them was unsure."""
        unsure = False
        for _ in range(len(self._entries)):
            tombstone = self._entries.get(peer.incarnation) if peer else None
            if tombstone is None or not tombstone.has_left:
                break
            peer, unsure = tombstone.successor, unsure or tombstone.unsure
        return peer, unsure

    def latest_in(self, area: Area) -> tuple[int, ...]:
        tombstones = self._entries.items()
        inside = [
            incarnation for incarnation, tombstone in tombstones if area.holds(tombstone.peer.key)
        ]
        return tuple(inside[-limits.AVOIDED_PEERS :])

    def tick(self) -> None:
        for incarnation, tombstone in list(self._entries.items()):
            age = self._age(tombstone)
            pings_due = sum(age >= due for due in tombstone.pings_at)
            if not 0 <= age < timing.TOMBSTONE_LIFE:
                self._expire(incarnation)
            elif tombstone.pings != pings_due:
                tombstone.pings = pings_due
                if tombstone.has_left:
                    self._detector.ping_once(tombstone.peer)
                else:  # a join request also reaches a new incarnation at that address
                    self._context.request_join(tombstone.peer.address)

    def _expire(self, incarnation: int) -> None:
        del self._entries[incarnation]
        self._expired[incarnation] = None
        if len(self._expired) > limits.TOMBSTONES:
            del self._expired[next(iter(self._expired))]

    def _age(self, tombstone: _Tombstone) -> float:
        return (self._context.now - tombstone.added_at) / self._context.period
