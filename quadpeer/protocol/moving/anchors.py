"""When a moving peer needs a new anchor, and where."""

from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space

# Shares of the slack
_EDGE = 0.9  # beyond this, a new anchor is prepared while the present one still serves
_AHEAD = 0.85  # how far ahead of the peer a new anchor lies


def holds(space: Space, anchor: Position, position: Position) -> bool:
    """Whether queries that find the anchor are sure to look for a peer at the position."""
    if space.distance(anchor, position) <= space.slack:
        return True
    return space.point_key(anchor) == space.point_key(position)


def is_wearing_out(space: Space, anchor: Position, previous: Position, position: Position) -> bool:
    """Whether the peer is near the edge of the slack, and heading outwards."""
    distance = space.distance(anchor, position)
    return distance > _EDGE * space.slack > 0 and distance > space.distance(anchor, previous)


def choose(space: Space, previous: Position, position: Position) -> Position:
    """The next anchor. It lies ahead of a steady motion, which nearly doubles how long it serves.
    After a jump there is no direction to follow, so it lies at the position."""
    if not 0 < space.distance(previous, position) <= space.slack:
        return position
    ahead = space.beyond(previous, position, _AHEAD * space.slack)
    return ahead if holds(space, ahead, position) else position
