"""Where a space's positions, cells and cuts fall in a picture."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from quadpeer.geometry.division import Cell
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.geometry.sphere import EARTH_RADIUS

Point: TypeAlias = complex  # x + yj, with y downwards
_Span: TypeAlias = tuple[float, float]

_ASPECT_MAX = 4.0
_ZOOM_MAX = 2**24
_FITTED_ASPECTS = 1.2, 2.0
_FIT_MARGIN = 1.25
_FIT_SHARE_MAX = 0.6  # if the peers fill more of the space than this, show all of it
_PACIFIC_SPAN_MAX = 200
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def axis_names(space: Space) -> list[str]:
    if space.name == "geo":
        return ["lat", "lon"]
    if space.dimensions <= 3:
        return list("xyz"[: space.dimensions])
    return [f"x{number}" for number in range(1, space.dimensions + 1)]


class Plane:
    """Two coordinates of a space at one scale, in a rectangle that is fitted to some positions.

    In geo, longitude shrinks by the cosine of the middle latitude. One dimension makes a strip.
    """

    def __init__(
        self,
        space: Space,
        positions: Sequence[Position],
        width: float,
        height: float,
        axes: tuple[int, ...] | None = None,
    ) -> None:
        self.space = space
        self.axes = axes or space.axes[:2]
        self.is_geo = space.name == "geo"
        self.is_pacific = self.is_geo and _is_pacific([lon for _, lon in positions])
        self._whole = self._spans(space.low, space.high)
        self._across, self._up = self._window([self._place(p) for p in positions])
        true_width = _length(self._across) * self._shrinking(self._up)
        scale = min(width / true_width, height / _length(self._up))
        self.width, self.height = true_width * scale, _length(self._up) * scale
        # The distance that a pixel stands for in the middle. In geo, in metres.
        self.resolution = (math.radians(EARTH_RADIUS) if self.is_geo else 1) / scale

    def _window(self, places: list[tuple[float, float]]) -> tuple[_Span, _Span]:
        across, up = self._whole
        xs, ys = ((min(values), max(values)) for values in zip(*places, strict=True))
        least, most = _FITTED_ASPECTS if len(self.axes) > 1 else (_ASPECT_MAX, _ASPECT_MAX)
        height = _FIT_MARGIN * max(_length(ys), _length(xs) * self._shrinking(ys) / most)
        height = max(height, max(map(_length, self._whole)) / _ZOOM_MAX)
        rows = _around(ys, height, inside=up if self.is_geo else None)
        width = max(_FIT_MARGIN * _length(xs), least * height / self._shrinking(rows))
        share = max(width / _length(across), height / _length(up))
        columns = _around(xs, width, inside=across if self.is_geo else None)
        is_spread = len(set(places)) > 1 and min(_length(columns), _length(rows)) > 0
        if is_spread and share <= _FIT_SHARE_MAX:
            return columns, rows
        shortest = max(_length(across), _length(up)) / _ASPECT_MAX
        return (
            _around(across, max(_length(across), shortest)),
            _around(up, max(_length(up), shortest)),
        )

    def _shrinking(self, up: _Span) -> float:
        return math.cos(math.radians(sum(up) / 2)) if self.is_geo else 1.0

    def _place(self, position: Position) -> tuple[float, float]:
        x, y, *_ = *(position[axis] for axis in self.axes), 0.0
        return x + 360 * (self.is_pacific and x < 0), y

    def _spans(self, low: Position, high: Position) -> tuple[_Span, _Span]:
        edge = (self.space.high[0] - self.space.low[0]) / _ASPECT_MAX / 2
        (left, right), up, *_ = *((low[axis], high[axis]) for axis in self.axes), (-edge, edge)
        if self.is_pacific and left < 0:
            left, right = (0, 360) if right > 0 else (left + 360, right + 360)
        elif self.is_pacific and right == 0:
            left = right = 180  # the halves meet at the antimeridian
        return (left, right), up

    def point_of_place(self, x: float, y: float) -> Point:
        """The point for these coordinates, with no wrapping of the longitude."""
        return complex(
            self.width * (x - self._across[0]) / _length(self._across),
            self.height * (self._up[1] - y) / _length(self._up),
        )

    def point(self, position: Position) -> Point:
        return self.point_of_place(*self._place(position))

    def corners(self, low: Position, high: Position) -> tuple[Point, Point] | None:
        """The corners of the part of a box that is in the picture, if any is."""
        (left, right), (bottom, top) = self._spans(low, high)
        left, right = max(left, self._across[0]), min(right, self._across[1])
        bottom, top = max(bottom, self._up[0]), min(top, self._up[1])
        if left > right or bottom > top:
            return None
        return self.point_of_place(left, bottom), self.point_of_place(right, top)

    def limits(self) -> Iterator[tuple[str, str]]:
        """The range that is shown of each axis, rounded to about a pixel."""
        spans = zip((self._across, self._up), self._whole, strict=True)
        for (start, stop), (low, high) in spans:
            digits = 3 - math.floor(math.log10(stop - start))
            ends = (max(start, low), min(stop, high))
            first, last = (x - 360 * (self.is_pacific and x > 180) for x in ends)
            if ends != (low, high):
                first, last = round(first, digits), round(last, digits)
            yield f"{first:.15g}", f"{last:.15g}"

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
        """The cuts that made these leaves, except those along axes that the picture does not
        show."""
        done: set[Cell] = set()
        for cell in leaves:
            while (parent := cell.parent) and parent not in done:
                done.add(parent)
                axis = self.space.axes[parent.depth % self.space.dimensions]
                if axis in self.axes and parent.depth < self.space.position_bits:
                    middle = max(cell.low[axis], cell.sibling.low[axis])
                    low, high = ((*p[:axis], middle, *p[axis + 1 :]) for p in (cell.low, cell.high))
                    if ends := self.corners(low, high):
                        yield ends
                cell = parent


def _length(span: _Span) -> float:
    return span[1] - span[0]


def _around(span: _Span, length: float, inside: _Span | None = None) -> _Span:
    start = (sum(span) - length) / 2
    if inside:
        start = max(min(start, inside[1] - length), inside[0])
    return start, start + length


def _is_pacific(longitudes: list[float]) -> bool:
    """Whether the world is better cut open at Greenwich than at the antimeridian."""
    eastward = [lon % 360 for lon in longitudes]
    usual = max(longitudes) - min(longitudes)
    is_tighter = max(eastward) - min(eastward) < min(usual - 1, _PACIFIC_SPAN_MAX)
    return is_tighter or min(map(abs, longitudes)) > 170
