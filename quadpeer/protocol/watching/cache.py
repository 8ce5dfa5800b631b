"""The watcher's cache: the latest record of each peer that holds its lease.

Records come from walks and from Updates, in any order, and the peer's own stamp says which is the
latest. A peer that moves has a record for each of its incarnations. A record goes when its peer
says farewell, or is given up, or when a complete walk does not meet it.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from quadpeer import limits
from quadpeer.protocol.base.refs import Identity, Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.queries.collector import Match


class Reason(StrEnum):
    MOVED = "moved"
    FILTERED = "filtered"
    LEFT = "left"
    LOST = "lost"


@struct
class _Cached:
    match: Match
    generation: int  # in which it was last heard of
    has_moved: bool = False  # this incarnation has left, and the peer goes on at another anchor


class _Departure(NamedTuple):
    reason: Reason
    age: int  # in periods


class Cache:
    def __init__(self) -> None:
        self._entries: dict[Identity, dict[int, _Cached]] = {}  # and then by incarnation
        self._tombstones: dict[int, _Departure] = {}  # by incarnation, oldest first
        self._generation = 0
        self._changed: set[Identity] = set()

    def identities(self) -> set[Identity]:
        return set(self._entries)

    def mark_all_changed(self) -> None:
        self._changed.update(self._entries)

    def take_changed(self) -> set[Identity]:
        changed, self._changed = self._changed, set()
        return changed

    def latest(self, identity: Identity) -> Match | None:
        entries = self._entries.get(identity, {}).values()
        return max((entry.match for entry in entries), key=lambda m: m.stamp, default=None)

    def why_gone(self, peer: Ref) -> Reason | None:
        tombstone = self._tombstones.get(peer.incarnation)
        return tombstone.reason if tombstone else None

    def put(self, match: Match) -> None:
        peer = match.peer
        is_full = peer.identity not in self._entries and len(self._entries) >= limits.MATCHES
        if is_full or self.why_gone(peer) is Reason.LEFT:  # a walk may have met it before it left
            return
        self._tombstones.pop(peer.incarnation, None)
        entries = self._entries.setdefault(peer.identity, {})
        entry = entries.setdefault(peer.incarnation, _Cached(match, self._generation))
        entry.generation = self._generation
        if match.stamp >= entry.match.stamp:
            entry.match = match
        if len(entries) > 2 * limits.INCARNATIONS:
            del entries[next(iter(entries))]
        self._changed.add(peer.identity)

    def note_move(self, old: Ref) -> Match | None:
        """Returns the peer's last record, if no successor has been heard of."""
        entries = self._entries.get(old.identity, {})
        if entry := entries.get(old.incarnation):
            entry.has_moved = True
        return self.latest(old.identity) if all(e.has_moved for e in entries.values()) else None

    def drop(self, peer: Ref, reason: Reason) -> None:
        """Its earlier incarnations go with the last that was running. Until then they keep its
        latest record, or an older one would show the peer where it used to be."""
        entries = self._entries.get(peer.identity, {})
        gone = entries.pop(peer.incarnation, None)
        for entry in entries.values():
            if gone and entry.match.stamp < gone.match.stamp:
                entry.match = replace(gone.match, peer=entry.match.peer, key=entry.match.key)
        self._add_tombstone(peer.incarnation, reason)
        if all(entry.has_moved for entry in entries.values()):
            for incarnation in self._entries.pop(peer.identity, {}):
                self._add_tombstone(incarnation, reason)
        self._changed.add(peer.identity)

    def begin_generation(self) -> int:
        """Call it as a walk begins. What is heard from now on may be newer than that walk."""
        self._generation += 1
        return self._generation

    def drop_older_than(self, generation: int) -> None:
        self._drop_each(lambda entry: entry.generation < generation)

    def drop_given_up(self, is_given_up: Callable[[Ref], bool]) -> None:
        self._drop_each(lambda entry: is_given_up(entry.match.peer))

    def age_tombstones(self, periods_max: float) -> None:
        self._tombstones = {
            incarnation: _Departure(reason, age + 1)
            for incarnation, (reason, age) in self._tombstones.items()
            if age < periods_max
        }

    def _drop_each(self, is_gone: Callable[[_Cached], bool]) -> None:
        gone = [e for entries in self._entries.values() for e in entries.values() if is_gone(e)]
        for entry in sorted(gone, key=lambda entry: entry.has_moved):
            peer = entry.match.peer
            entries = self._entries.get(peer.identity, {})
            if peer.incarnation in entries:
                self.drop(peer, Reason.MOVED if entry.has_moved else Reason.LOST)

    def _add_tombstone(self, incarnation: int, reason: Reason) -> None:
        if len(self._tombstones) >= limits.MATCHES:
            del self._tombstones[next(iter(self._tombstones))]
        self._tombstones[incarnation] = _Departure(reason, 0)
