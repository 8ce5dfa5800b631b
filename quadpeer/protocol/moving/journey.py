"""A peer's position and anchors over time. All of its incarnations share this one record.

A key cannot change under an edge (invariant 2). So an incarnation has a fixed *anchor*, which gives
its key, and the peer has a *position*, which all its incarnations report. The position always lies
within the overlay's slack of the *current* incarnation's anchor. Queries look that much farther.

Before it would pass the slack, the peer joins at a new anchor. That incarnation becomes the current
one when it is ready, and the old one leaves a while later. Of the moves that are asked for
meanwhile, only the last is carried out.
"""

from collections.abc import Callable
from typing import NamedTuple

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.structs import struct

# Shares of the slack
_EDGE = 0.9  # beyond this, a new anchor is prepared while the present one still serves
_AHEAD = 0.85  # how far ahead of the peer a new anchor lies


class _Move(NamedTuple):
    number: int
    position: Position


@struct
class _Preparation:
    move: _Move
    anchor: Position
    incarnation: Context | None = None


class Journey:
    def __init__(self, space: Space, first: Context) -> None:
        self._space = space
        self.current = first
        self.incarnations = [first]
        # The move that queries see, and the latest that was asked for.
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
        if _holds(self._space, self.current.me.position, position):
            self._show(self._wanted)

    def forget(self, done: Callable[[], None]) -> None:
        self._waiting = [entry for entry in self._waiting if entry[1] is not done]

    def anchor_due(self) -> Position | None:
        """A new anchor, returned once. The driver starts a core there, which calls `enter`."""
        space, anchor, position = self._space, self.current.me.position, self._wanted.position
        if self._preparation or len(self.incarnations) >= limits.INCARNATIONS:
            return None
        is_behind = self._wanted is not self._shown
        if not is_behind and not _is_wearing_out(space, anchor, self._previous, position):
            return None
        ahead = _next_anchor(space, self._previous, position)
        # Two incarnations cannot share a key, so a return to an old anchor waits until it is free.
        if any(space.point_key(ahead) == space.point_key(c.me.position) for c in self.incarnations):
            return None
        self._preparation = _Preparation(self._wanted, ahead)
        return ahead

    def enter(self, incarnation: Context) -> None:
        self.incarnations.append(incarnation)
        self._preparation = self._preparation or _Preparation(self._shown, incarnation.me.position)
        self._preparation.incarnation = incarnation
        self._show(self._shown)

    def is_preparing(self, incarnation: Context) -> bool:
        return self._preparation is not None and self._preparation.incarnation is incarnation

    def hand_over(self) -> bool:
        """Make the prepared incarnation the current one. False if the peer has turned back."""
        preparation, self._preparation = self._preparation, None
        if preparation and preparation.incarnation:
            for move in (self._wanted, preparation.move, self._shown):
                is_fresh = move.number >= self._shown.number
                if is_fresh and _holds(self._space, preparation.anchor, move.position):
                    self.current = preparation.incarnation
                    self._show(move)
                    return True
        return False

    def replace_all(self, incarnation: Context) -> None:
        """Make this the only incarnation, with no handover, as after a change of address. Its
        anchor must hold the peer's present position, or the one that was last asked for."""
        self.current, self.incarnations, self._preparation = incarnation, [incarnation], None
        there = _holds(self._space, incarnation.me.position, self._wanted.position)
        self._show(self._wanted if there else self._shown)

    def drop(self, incarnation: Context) -> None:
        if self.is_preparing(incarnation):
            self._preparation = None
        if incarnation is not self.current and incarnation in self.incarnations:
            self.incarnations.remove(incarnation)

    def _show(self, move: _Move) -> None:
        self._shown = move
        for incarnation in self.incarnations:
            incarnation.position = (
                None if move.position == incarnation.me.position else move.position
            )
            incarnation.wake_by(incarnation.now)
        arrived = [done for number, done in self._waiting if number <= move.number]
        del self._waiting[: len(arrived)]
        for done in arrived:
            done()


def _holds(space: Space, anchor: Position, position: Position) -> bool:
    """Whether queries that find the anchor are sure to look for a peer at the position."""
    if space.distance(anchor, position) <= space.slack:
        return True
    return space.point_key(anchor) == space.point_key(position)


def _is_wearing_out(space: Space, anchor: Position, previous: Position, position: Position) -> bool:
    """Whether the peer is near the edge of the slack, and heading outwards."""
    distance = space.distance(anchor, position)
    return distance > _EDGE * space.slack > 0 and distance > space.distance(anchor, previous)


def _next_anchor(space: Space, previous: Position, position: Position) -> Position:
    """The next anchor. It lies ahead of a steady motion, which nearly doubles how long it serves.
    After a jump there is no direction to follow, so it lies at the position."""
    if not 0 < space.distance(previous, position) <= space.slack:
        return position
    ahead = space.beyond(previous, position, _AHEAD * space.slack)
    return ahead if _holds(space, ahead, position) else position
