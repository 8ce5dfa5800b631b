"""Tombstones of peers that crashed or left, so that hearsay does not bring them back.

A tombstone names one instance, and is private to this peer. The instance itself refutes it by
speaking, and a restarted peer is a new instance. So no counter has to survive a restart.
A burial may be wrong, and drop the last reference to a live peer. So the buried are pinged a few
times, ever more rarely.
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


class Graveyard(Mechanism):
    def __init__(self, context: Context, detector: Detector) -> None:
        self._context = context
        self._detector = detector
        self._tombstones: dict[int, _Tombstone] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._tombstones)

    def __contains__(self, peer: Ref) -> bool:
        return peer.instance in self._tombstones

    def bury(
        self,
        peer: Ref,
        *,
        said_farewell: bool,
        successor: Ref | None = None,
        unsure: bool = False,
        pings_at: tuple[int, ...] = timing.TOMBSTONE_PINGS,
    ) -> None:
        tombstones = self._tombstones
        old = tombstones.pop(peer.instance, None)
        if old and not said_farewell:  # it is still silent, which is no news
            tombstones[peer.instance] = old
            return
        if len(tombstones) >= limits.TOMBSTONES:
            del tombstones[next(iter(tombstones))]
        pings_at = max(pings_at, old.pings_at if old else (), key=len)
        stone = _Tombstone(peer, self._context.now, said_farewell, successor, unsure, pings_at)
        tombstones[peer.instance] = stone

    def has_evicted(self, peer: Ref) -> bool:
        """Whether it was given up for its silence, and not for a farewell."""
        stone = self._tombstones.get(peer.instance)
        return stone is not None and not stone.said_farewell

    def may_return(self, peer: Ref) -> bool:
        stone = self._tombstones[peer.instance]
        return not stone.said_farewell or self._age(stone) > timing.FAREWELL_QUIET

    def revive(self, peer: Ref) -> bool:
        """The peer has spoken for itself. Returns whether that ended its burial."""
        if peer.instance in self._tombstones and self.may_return(peer):
            del self._tombstones[peer.instance]
            return True
        return False

    def forget(self, peer: Ref) -> None:
        self._tombstones.pop(peer.instance, None)

    def past_leavers(self, peer: Ref | None) -> tuple[Ref | None, bool]:
        """Follow the successors of leavers outwards. None is the end of the list. Also returns
        whether one of them was unsure."""
        unsure = False
        for _ in range(len(self._tombstones)):
            stone = self._tombstones.get(peer.instance) if peer else None
            if stone is None or not stone.said_farewell:
                break
            peer, unsure = stone.successor, unsure or stone.unsure
        return peer, unsure

    def latest_in(self, area: Area) -> tuple[int, ...]:
        stones = self._tombstones.items()
        buried = [instance for instance, stone in stones if area.holds(stone.peer.key)]
        return tuple(buried[-limits.AVOIDED_PEERS :])

    def tick(self) -> None:
        for instance, stone in list(self._tombstones.items()):
            age = self._age(stone)
            pings_due = sum(age >= due for due in stone.pings_at)
            if not 0 <= age < timing.TOMBSTONE_LIFE:
                del self._tombstones[instance]
            elif stone.pings != pings_due:
                stone.pings = pings_due
                if stone.said_farewell:
                    self._detector.ping_once(stone.peer)
                else:  # whoever is there now: it may have been restarted
                    self._context.knock(stone.peer.address)

    def _age(self, stone: _Tombstone) -> float:
        return (self._context.now - stone.laid_at) / self._context.period
