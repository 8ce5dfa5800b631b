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
        """Where a walk of it should start. None if any place is as good."""

    @property
    def size(self) -> int:
        """An upper bound on its bytes in a message."""

    def rank(self, position: Position) -> float | None:
        """None outside the region. Inside, the distance to its centre, or 0 without one."""

    def best_rank(self, area: Area) -> float | None:
        """A lower bound on `rank` over the area, or None if the area misses the region."""


class Ball:
    def __init__(self, space: Space, centre: Position, radius: float = math.inf) -> None:
        self._space = space
        self.centre = centre
        self.radius = radius
        self._reach = radius * _EDGE_TOLERANCE

    def __repr__(self) -> str:
        return f"Ball({self.centre}, {self.radius})"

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
        return distance if distance <= self._reach else None


class Box:
    """Edges included. In geo, a west edge east of the east edge crosses the antimeridian."""

    def __init__(
        self, space: Space, low: str | Iterable[float], high: str | Iterable[float]
    ) -> None:
        self._space = space
        self.low, self.high = low, high = space.position(low), space.position(high)
        self._is_everywhere = (low, high) == (space.low, space.high)
        geo = isinstance(space, GeoSpace)
        self._parts = _split_at_antimeridian(low, high) if geo else [(low, high)]
        if any(a > b for a, b in zip(*self._parts[0], strict=True)):
            raise InvalidInput(
                f"the box's low corner {format_position(low)} lies above its high corner "
                f"{format_position(high)}"
            )

    def __repr__(self) -> str:
        return f"Box({self.low}, {self.high})"

    @property
    def centre_key(self) -> int | None:
        middle = tuple((a + b) / 2 for a, b in zip(*self._parts[0], strict=True))
        return None if self._is_everywhere else self._space.point_key(middle)

    @property
    def size(self) -> int:
        return 8 + 18 * len(self.low)

    def rank(self, position: Position) -> float | None:
        return 0.0 if self._is_everywhere else self._overlap(position, position)

    def best_rank(self, area: Area) -> float | None:
        return 0.0 if self._is_everywhere else self._overlap(*self._space.outer_bounds(area))

    def _overlap(self, low: Position, high: Position) -> float | None:
        for part_low, part_high in self._parts:
            if all(low[i] <= part_high[i] and part_low[i] <= high[i] for i in range(len(low))):
                return 0.0
        return None


def _split_at_antimeridian(low: Position, high: Position) -> list[Bounds]:
    (south, west), (north, east) = low, high
    spans = [(west, east)] if west <= east else [(west, 180.0), (-180.0, east)]
    # 180 and -180 are one meridian.
    spans += [(-edge, -edge) for edge in (west, east) if abs(edge) == 180]
    return [((south, start), (north, stop)) for start, stop in spans]
