"""Where a space's positions, cells and cuts fall in a picture."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from quadpeer.geometry.division import Cell
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space

Point: TypeAlias = complex  # x + yj, with y downwards

_ASPECT_MAX = 4.0
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def axis_names(space: Space) -> list[str]:
    if space.name == "geo":
        return ["lat", "lon"]
    if space.dimensions <= 3:
        return list("xyz"[: space.dimensions])
    return [f"x{number}" for number in range(1, space.dimensions + 1)]


class Plane:
    """Two coordinates of a space, fitted into a rectangle. One dimension makes a strip."""

    def __init__(
        self, space: Space, width: float, height: float, axes: tuple[int, ...] | None = None
    ) -> None:
        self.space = space
        self.axes = axes or space.axes[:2]
        extents = [space.high[axis] - space.low[axis] for axis in self.axes]
        aspect = extents[0] / extents[1] if len(extents) > 1 else _ASPECT_MAX
        aspect = min(max(aspect, 1 / _ASPECT_MAX), _ASPECT_MAX)
        self.width = min(width, height * aspect)
        self.height = self.width / aspect

    def point(self, position: Position, in_strip: float = 0.5) -> Point:
        low, high = self.space.low, self.space.high
        x, y, *_ = *((position[i] - low[i]) / (high[i] - low[i]) for i in self.axes), in_strip
        return complex(x * self.width, (1 - y) * self.height)

    def corners(self, cell: Cell) -> tuple[Point, Point]:
        return self.point(cell.low, 0), self.point(cell.high, 1)

    def spread(self, positions: Iterable[Position], gap: float) -> list[Point]:
        """Points that coincide are set out in a spiral, so that each can be seen."""
        seen: Counter[Point] = Counter()
        points = []
        for point in map(self.point, positions):
            angle = seen[point] * _GOLDEN_ANGLE
            points.append(
                point + gap * math.sqrt(seen[point]) * complex(math.cos(angle), math.sin(angle))
            )
            seen[point] += 1
        return points

    def cuts_above(self, leaves: Iterable[Cell]) -> Iterator[tuple[Point, Point]]:
        """The cuts that made these leaves, as far as they can be seen from this side."""
        done: set[Cell] = set()
        for cell in leaves:
            while (parent := cell.parent) and parent not in done:
                done.add(parent)
                axis = self.space.axes[parent.depth % self.space.dimensions]
                if axis in self.axes and parent.depth < self.space.position_bits:
                    middle = max(cell.low[axis], cell.sibling.low[axis])
                    low, high = ((*p[:axis], middle, *p[axis + 1 :]) for p in (cell.low, cell.high))
                    yield self.point(low, 0), self.point(high, 1)
                cell = parent
