"""Tombstones of peers that crashed or left, so that hearsay does not bring them back.

A tombstone names one incarnation, and is private to this peer. A restarted peer is a new
incarnation, so no counter has to survive a restart. A burial may be wrong, and drop the last
reference to a live peer. So the buried are pinged a few times, ever more rarely, and whenever they
are heard from.

Only the reply to a ping or a knock that was sent after the burial ends it. Any other datagram may
have been on its way since before, and a peer that is leaving sends neither reply. Nothing bounds
how late a datagram can be, so an incarnation stays barred from the table after its tombstone
expires.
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
    laid_at: float
    said_farewell: bool
    successor: Ref | None
    unsure: bool
    pings_at: tuple[int, ...]
    pings: int = 0


class Tombstones(Mechanism):
    def __init__(self, context: Context, detector: Detector) -> None:
        self._context = context
        self._detector = detector
        self._entries: dict[int, _Tombstone] = {}  # oldest first
        self._expired: dict[int, None] = {}  # likewise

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
        said_farewell: bool,
        successor: Ref | None = None,
        unsure: bool = False,
        pings_at: tuple[int, ...] = timing.TOMBSTONE_PINGS,
    ) -> None:
        tombstones = self._entries
        old = tombstones.pop(peer.incarnation, None)
        if old and not said_farewell:  # it is still silent, which is no news
            tombstones[peer.incarnation] = old
            return
        if len(tombstones) >= limits.TOMBSTONES:
            self._expire(next(iter(tombstones)))
        pings_at = max(pings_at, old.pings_at if old else (), key=len)
        stone = _Tombstone(peer, self._context.now, said_farewell, successor, unsure, pings_at)
        tombstones[peer.incarnation] = stone

    def has_evicted(self, peer: Ref) -> bool:
        """Whether it was given up for its silence, and not for a farewell."""
        stone = self._entries.get(peer.incarnation)
        return stone is not None and not stone.said_farewell

    def has_just_left(self, peer: Ref) -> bool:
        stone = self._entries.get(peer.incarnation)
        return bool(stone and stone.said_farewell and self._age(stone) <= timing.FAREWELL_QUIET)

    def revive(self, peer: Ref, asked_at: float | None) -> bool:
        """A barred peer is heard from, perhaps in reply to what was sent at `asked_at`. Returns
        whether that proves it alive. If not, it is pinged for a proof."""
        context, stone = self._context, self._entries.get(peer.incarnation)
        laid_at = stone.laid_at if stone else context.now - timing.TOMBSTONE_LIFE * context.period
        if asked_at is not None and asked_at >= laid_at:
            self.forget(peer)
            return True
        if not self.has_just_left(peer) and not context.is_leaving:
            self._detector.suspect(peer)
        return False

    def forget(self, peer: Ref) -> None:
        self._entries.pop(peer.incarnation, None)
        self._expired.pop(peer.incarnation, None)

    def past_leavers(self, peer: Ref | None) -> tuple[Ref | None, bool]:
        """Follow the successors of leavers outwards. None is the end of the list. Also returns
        whether one of them was unsure."""
        unsure = False
        for _ in range(len(self._entries)):
            stone = self._entries.get(peer.incarnation) if peer else None
            if stone is None or not stone.said_farewell:
                break
            peer, unsure = stone.successor, unsure or stone.unsure
        return peer, unsure

    def latest_in(self, area: Area) -> tuple[int, ...]:
        stones = self._entries.items()
        buried = [incarnation for incarnation, stone in stones if area.holds(stone.peer.key)]
        return tuple(buried[-limits.AVOIDED_PEERS :])

    def tick(self) -> None:
        for incarnation, stone in list(self._entries.items()):
            age = self._age(stone)
            pings_due = sum(age >= due for due in stone.pings_at)
            if not 0 <= age < timing.TOMBSTONE_LIFE:
                self._expire(incarnation)
            elif stone.pings != pings_due:
                stone.pings = pings_due
                if stone.said_farewell:
                    self._detector.ping_once(stone.peer)
                else:  # whoever is there now: it may have been restarted
                    self._context.request_join(stone.peer.address)

    def _expire(self, incarnation: int) -> None:
        del self._entries[incarnation]
        self._expired[incarnation] = None
        if len(self._expired) > limits.TOMBSTONES:
            del self._expired[next(iter(self._expired))]

    def _age(self, stone: _Tombstone) -> float:
        return (self._context.now - stone.laid_at) / self._context.period
