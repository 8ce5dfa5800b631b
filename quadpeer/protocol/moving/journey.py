"""One peer's moves, which outlast each of its instances.

A key cannot change under an edge (invariant 2). So an instance has an *anchor*, which gives its
key, and the peer has a *position*, which all its instances report. The position always lies within
the overlay's slack of the *current* instance's anchor, and queries look that much farther.

Before it would pass the slack, the peer joins at a new anchor. That instance becomes the current
one when it is ready, and only after a while does the old one leave. Moves that come meanwhile
collapse into the last.
"""

from collections.abc import Callable
from typing import NamedTuple

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.moving import anchors


class _Move(NamedTuple):
    number: int
    position: Position


@struct
class _Preparation:
    move: _Move
    anchor: Position
    instance: Context | None = None


class Journey:
    def __init__(self, space: Space, first: Context) -> None:
        self._space = space
        self.current = first
        self.instances = [first]
        self._shown = self._wanted = _Move(0, first.me.position)
        self._previous = first.me.position
        self._preparation: _Preparation | None = None
        self._waiting: list[tuple[int, Callable[[], None]]] = []

    @property
    def position(self) -> Position:
        return self._shown.position

    def move(self, position: Position, done: Callable[[], None] | None) -> None:
        """`done` is called when queries find the peer there, or where a later move has put it."""
        if position != self._wanted.position:
            self._previous = self._wanted.position
        self._wanted = _Move(self._wanted.number + 1, position)
        if done:
            self._waiting.append((self._wanted.number, done))
        if anchors.holds(self._space, self.current.me.position, position):
            self._show(self._wanted)

    def forget(self, done: Callable[[], None]) -> None:
        self._waiting = [entry for entry in self._waiting if entry[1] is not done]

    def anchor_due(self) -> Position | None:
        """Once for each new anchor. The driver then starts an instance there, and `enter`s it."""
        space, anchor, position = self._space, self.current.me.position, self._wanted.position
        if self._preparation or len(self.instances) >= limits.INSTANCES:
            return None
        is_behind = self._wanted is not self._shown
        if not is_behind and not anchors.is_wearing_out(space, anchor, self._previous, position):
            return None
        ahead = anchors.choose(space, self._previous, position)
        # Two instances cannot have one key, so a return to an old anchor waits for it to go.
        if any(space.point_key(ahead) == space.point_key(c.me.position) for c in self.instances):
            return None
        self._preparation = _Preparation(self._wanted, ahead)
        return ahead

    def enter(self, instance: Context) -> None:
        self.instances.append(instance)
        self._preparation = self._preparation or _Preparation(self._shown, instance.me.position)
        self._preparation.instance = instance
        self._show(self._shown)

    def is_preparing(self, instance: Context) -> bool:
        return self._preparation is not None and self._preparation.instance is instance

    def hand_over(self) -> bool:
        """The prepared instance is ready. False if the peer has turned back, and cannot use it."""
        preparation, self._preparation = self._preparation, None
        if preparation and preparation.instance:
            for move in (self._wanted, preparation.move, self._shown):
                is_fresh = move.number >= self._shown.number
                if is_fresh and anchors.holds(self._space, preparation.anchor, move.position):
                    self.current = preparation.instance
                    self._show(move)
                    return True
        return False

    def replace_all(self, instance: Context) -> None:
        """With one that owes the others nothing, as at a new address. It is anchored where the peer
        is, or where it is wanted."""
        self.current, self.instances, self._preparation = instance, [instance], None
        there = anchors.holds(self._space, instance.me.position, self._wanted.position)
        self._show(self._wanted if there else self._shown)

    def drop(self, instance: Context) -> None:
        if self.is_preparing(instance):
            self._preparation = None
        if instance is not self.current and instance in self.instances:
            self.instances.remove(instance)

    def _show(self, move: _Move) -> None:
        self._shown = move
        for instance in self.instances:
            instance.position = None if move.position == instance.me.position else move.position
            instance.wake_by(instance.now)
        arrived = [done for number, done in self._waiting if number <= move.number]
        del self._waiting[: len(arrived)]
        for done in arrived:
            done()
