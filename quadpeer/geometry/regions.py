"""The parts of a space that a query can ask about."""

import math
from collections.abc import Iterable
from typing import Protocol

from quadpeer.errors import InvalidInput
from quadpeer.geometry.keys import Area
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import Bounds, GeoSpace, Space

# A peer at exactly the radius is inside, however its distance was rounded.
_EDGE_TOLERANCE = 1 + 1e-12


class Region(Protocol):
    @property
    def centre_key(self) -> int | None:
        """The key at which a walk of the region should start, or None if any will do."""

    @property
    def size(self) -> int:
        """An upper bound on its bytes in a message."""

    def rank(self, position: Position) -> float | None:
        """None outside the region. Inside, the distance to its centre, or 0 without one."""

    def best_rank(self, area: Area) -> float | None:
        """A lower bound on `rank` for the peers anchored in the area, which may be as far off as
        the space's slack. None if none of them can be in the region."""

    def widened(self, distance: float) -> "Region":
        """A region that holds this one, and at least all that is within the distance of it."""


class Ball:
    def __init__(self, space: Space, centre: Position, radius: float = math.inf) -> None:
        self._space = space
        self.centre = centre
        self.radius = radius
        self._reach = radius * _EDGE_TOLERANCE

    def __repr__(self) -> str:
        return f"Ball({self.centre}, {self.radius})"

    def __eq__(self, other: object) -> bool:
        return type(other) is Ball and (self.centre, self.radius) == (other.centre, other.radius)

    @property
    def slack(self) -> float:
        return self._space.slack

    @property
    def centre_key(self) -> int:
        return self._space.point_key(self.centre)

    @property
    def size(self) -> int:
        return 14 + 9 * len(self.centre)

    def rank(self, position: Position) -> float | None:
        distance = self._space.distance(self.centre, position)
        return distance if distance <= self._reach else None

    def best_rank(self, area: Area) -> float | None:
        distance = self._space.distance_to_area(self.centre, area)
        if slack := self._space.slack:
            distance = max(distance / _EDGE_TOLERANCE - slack * _EDGE_TOLERANCE, 0.0)
        return distance if distance <= self._reach else None

    def widened(self, distance: float) -> "Ball":
        return Ball(self._space, self.centre, self.radius + distance)

    def with_slack(self) -> "Ball":
        return self.widened(self._space.slack)

    def holds(self, other: "Ball") -> bool:
        return self._space.distance(self.centre, other.centre) + other.radius <= self.radius


class Box:
    """Edges included. In geo, a west edge east of the east edge crosses the antimeridian."""

    def __init__(
        self, space: Space, low: str | Iterable[float], high: str | Iterable[float]
    ) -> None:
        self._space = space
        self.low, self.high = low, high = space.position(low), space.position(high)
        self._is_everywhere = (low, high) == (space.low, space.high)
        self._parts = self._parts_of(low, high)
        self._anchored_in = self._parts
        if space.slack:
            self._anchored_in = self._parts_of(*space.widen(low, high, space.slack))
        if any(a > b for a, b in zip(*self._parts[0], strict=True)):
            raise InvalidInput(
                f"the box's low corner {format_position(low)} lies above its high corner "
                f"{format_position(high)}"
            )

    def __repr__(self) -> str:
        return f"Box({self.low}, {self.high})"

    def __eq__(self, other: object) -> bool:
        return type(other) is Box and (self.low, self.high) == (other.low, other.high)

    @property
    def centre_key(self) -> int | None:
        middle = tuple((a + b) / 2 for a, b in zip(*self._parts[0], strict=True))
        return None if self._is_everywhere else self._space.point_key(middle)

    @property
    def size(self) -> int:
        return 8 + 18 * len(self.low)

    def rank(self, position: Position) -> float | None:
        return 0.0 if self._is_everywhere else _overlap(self._parts, position, position)

    def best_rank(self, area: Area) -> float | None:
        if self._is_everywhere:
            return 0.0
        return _overlap(self._anchored_in, *self._space.outer_bounds(area))

    def widened(self, distance: float) -> "Box":
        space = self._space
        return Box(space, *space.widen(self.low, self.high, distance)) if distance else self

    def _parts_of(self, low: Position, high: Position) -> list[Bounds]:
        geo = isinstance(self._space, GeoSpace)
        return split_at_antimeridian(low, high) if geo else [(low, high)]


def _overlap(parts: list[Bounds], low: Position, high: Position) -> float | None:
    for part_low, part_high in parts:
        if all(low[i] <= part_high[i] and part_low[i] <= high[i] for i in range(len(low))):
            return 0.0
    return None


def split_at_antimeridian(low: Position, high: Position) -> list[Bounds]:
    (south, west), (north, east) = low, high
    spans = [(west, east)] if west <= east else [(west, 180.0), (-180.0, east)]
    # 180 and -180 are one meridian.
    spans += [(-edge, -edge) for edge in (west, east) if abs(edge) == 180]
    return [((south, start), (north, stop)) for start, stop in spans]
