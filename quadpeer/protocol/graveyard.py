"""Tombstones of peers that crashed or left, so that hearsay does not bring them back.

A tombstone names one instance, and is private to this peer. The instance itself refutes it by
speaking, and a restarted peer is a new instance. So no counter has to survive a restart.
"""

from dataclasses import dataclass

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.protocol import timing
from quadpeer.protocol.context import Context
from quadpeer.protocol.refs import Ref


@dataclass(slots=True)
class _Tombstone:
    key: int
    laid_at: float
    said_farewell: bool
    successor: Ref | None


class Graveyard:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._tombstones: dict[int, _Tombstone] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._tombstones)

    def __contains__(self, peer: Ref) -> bool:
        return peer.instance in self._tombstones

    def bury(self, peer: Ref, *, said_farewell: bool, successor: Ref | None = None) -> None:
        tombstones = self._tombstones
        tombstones.pop(peer.instance, None)
        if len(tombstones) >= limits.TOMBSTONES:
            del tombstones[next(iter(tombstones))]
        stone = _Tombstone(peer.key, self._context.now, said_farewell, successor)
        tombstones[peer.instance] = stone

    def may_return(self, peer: Ref) -> bool:
        stone = self._tombstones[peer.instance]
        return not stone.said_farewell or self._age(stone) > timing.FAREWELL_QUIET

    def revive(self, peer: Ref) -> bool:
        """The peer has spoken for itself. Returns whether that ended its burial."""
        if peer.instance in self._tombstones and self.may_return(peer):
            del self._tombstones[peer.instance]
            return True
        return False

    def first_unburied(self, peer: Ref | None) -> Ref | None:
        """Follow the successors of leavers outwards, to a peer not known to be gone."""
        for _ in range(len(self._tombstones) + 1):
            if peer is None or peer not in self:
                return peer
            peer = self._tombstones[peer.instance].successor
        return None

    def latest_in(self, area: Area) -> tuple[int, ...]:
        buried = [instance for instance, stone in self._tombstones.items() if area.holds(stone.key)]
        return tuple(buried[-limits.AVOIDED_PEERS :])

    def expire(self) -> None:
        if self._tombstones:
            self._tombstones = {
                instance: stone
                for instance, stone in self._tombstones.items()
                if 0 <= self._age(stone) < timing.TOMBSTONE_LIFE
            }

    def _age(self, stone: _Tombstone) -> float:
        return (self._context.now - stone.laid_at) / self._context.period
