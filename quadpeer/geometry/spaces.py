"""The spaces that positions live in, and how a position becomes a key."""

import math
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.geometry import sphere
from quadpeer.geometry.keys import AXIS_BITS, NAME_BITS, Area, cell_spans, name_hash
from quadpeer.geometry.notation import (
    Position,
    format_position,
    parse_corners,
    to_position,
    to_radius,
)

Bounds: TypeAlias = tuple[Position, Position]

MAX_DIMENSIONS = 16
DEGREES_ROUNDING = 1e-6  # 11 cm: exported coordinates may overshoot 180 or 90 by this much
_WIDENING_TOLERANCE = 1 + 1e-9
_CELLS = 1 << AXIS_BITS
_BOX_EXTENT_MIN, _BOX_COORDINATE_MAX = 1e-100, 1e100


class Space:
    """A Euclidean box. `low` and `high` are corners, in the order that users write positions."""

    _rounding = 0.0  # a position this far outside is taken to be on the boundary

    def __init__(
        self, name: str, low: Position, high: Position, axes: tuple[int, ...] = ()
    ) -> None:
        self.name = name
        self.slack = 0.0  # how far a peer may be from its anchor
        self.low = low
        self.high = high
        self.dimensions = len(low)
        self.position_bits = AXIS_BITS * self.dimensions
        self.bits = self.position_bits + NAME_BITS
        # Which coordinate each of the quadtree's axes cuts.
        self.axes = axes or tuple(range(self.dimensions))
        # The second axis is reversed, since north comes before south.
        self._cuts = [
            (i, low[i], high[i], _CELLS / (high[i] - low[i]), _CELLS - 1 if axis == 1 else 0)
            for axis, i in enumerate(self.axes)
        ]
        self._spread = _spread_bytes(self.dimensions)

    def __str__(self) -> str:
        return f"unit ({self.dimensions}-dimensional)" if self.name == "unit" else self.name

    @property
    def slack_text(self) -> str:
        """The slack, with enough digits to tell it from any different one."""
        return f"{self.slack:.9g}{'m' if self.name == 'geo' and self.slack else ''}"

    def position(self, value: str | Iterable[float]) -> Position:
        """The value as a position in this space, or InvalidInput with the cause."""
        if type(value) is tuple and len(value) == self.dimensions:
            for index, low, high, _, _ in self._cuts:
                x = value[index]
                if type(x) is not float or not low <= x <= high or x == 0.0:
                    break
            else:
                return value  # the usual case, on every search's path
        position = to_position(value)
        if len(position) != self.dimensions:
            raise InvalidInput(
                f"position {format_position(position)} has {len(position)} numbers, "
                f"but the space {self} takes {self.dimensions}"
            )
        for index, coordinate in enumerate(position):
            if (
                not self.low[index] - self._rounding
                <= coordinate
                <= self.high[index] + self._rounding
            ):
                raise InvalidInput(self._why_outside(position, index))
        return tuple(map(min, map(max, position, self.low), self.high))

    def _why_outside(self, position: Position, index: int) -> str:
        hint = "; for lat,lon use the geo space" if self.name == "unit" else ""
        return (
            f"position {format_position(position)} is outside the space {self.name}: number "
            f"{index + 1} must be from {self.low[index]:g} to {self.high[index]:g}{hint}"
        )

    def point_key(self, position: Position) -> int:
        woven, spread, step = 0, self._spread, 8 * self.dimensions
        for index, low, high, scale, reversal in self._cuts:
            scaled = (position[index] - low) * scale
            cell = math.floor(scaled)
            if not 0.001 < scaled % 1.0 < 0.999:  # close to a cut, rounding could change sides
                cell = _exact_cell(position[index], low, high)
            a, b, c, d = (cell ^ reversal).to_bytes(4)
            bits = ((spread[a] << step | spread[b]) << step | spread[c]) << step | spread[d]
            woven = woven << 1 | bits
        return woven << NAME_BITS

    def peer_key(self, position: Position, name: str) -> int:
        return self.point_key(position) | name_hash(name)

    def bounds(self, area: Area) -> Bounds:
        low, high = list(self.low), list(self.high)
        for axis, (start, stop) in enumerate(cell_spans(area, self.dimensions)):
            if axis == 1:
                start, stop = _CELLS - stop, _CELLS - start
            index = self.axes[axis]
            extent = self.high[index] - self.low[index]
            low[index] = self.low[index] + extent * (start / _CELLS)
            if stop < _CELLS:
                high[index] = self.low[index] + extent * (stop / _CELLS)
        return tuple(low), tuple(high)

    def outer_bounds(self, area: Area) -> Bounds:
        """Bounds widened by more than their rounding error, so that pruning never loses a peer."""
        low, high = self.bounds(area)
        slack = [8 * math.ulp(max(-a, b)) for a, b in zip(self.low, self.high, strict=True)]
        return (
            tuple(x - margin for x, margin in zip(low, slack, strict=True)),
            tuple(x + margin for x, margin in zip(high, slack, strict=True)),
        )

    def distance(self, a: Position, b: Position) -> float:
        return math.dist(a, b)

    def beyond(self, start: Position, through: Position, distance: float) -> Position:
        """The point about `distance` past `through` on the line from `start`, kept in the space."""
        scale = distance / self.distance(start, through)
        return tuple(
            min(max(b + (b - a) * scale, low), high)
            for a, b, low, high in zip(start, through, self.low, self.high, strict=True)
        )

    def widen(self, low: Position, high: Position, distance: float) -> Bounds:
        """A box that holds all that is within this distance of the given one."""
        distance *= _WIDENING_TOLERANCE
        return (
            tuple(max(x - distance, edge) for x, edge in zip(low, self.low, strict=True)),
            tuple(min(x + distance, edge) for x, edge in zip(high, self.high, strict=True)),
        )

    def distance_to_area(self, point: Position, area: Area) -> float:
        """A lower bound on the distance from the point to any position in the area."""
        low, high = self.outer_bounds(area)
        return math.dist(point, [min(max(x, low[i]), high[i]) for i, x in enumerate(point)])


class GeoSpace(Space):
    """Latitude and longitude in degrees, with great-circle distances in metres."""

    _rounding = DEGREES_ROUNDING

    def __init__(self) -> None:
        super().__init__("geo", (-90.0, -180.0), (90.0, 180.0), axes=(1, 0))

    def _why_outside(self, position: Position, index: int) -> str:
        lat, lon = position
        if index == 1:
            return f"longitude {lon:.12g} is outside -180 to 180"
        swapped = abs(lon) <= 90 and abs(lat) <= 180
        return f"latitude {lat:.12g} is outside -90 to 90" + (" (lat,lon swapped?)" * swapped)

    def distance(self, a: Position, b: Position) -> float:
        return sphere.distance(a, b)

    def beyond(self, start: Position, through: Position, distance: float) -> Position:
        return sphere.beyond(start, through, distance)

    def widen(self, low: Position, high: Position, distance: float) -> Bounds:
        return sphere.widen(low, high, distance * _WIDENING_TOLERANCE)

    def distance_to_area(self, point: Position, area: Area) -> float:
        return sphere.distance_to_box(point, *_bounds_on_the_globe(area))


@lru_cache(maxsize=limits.AREAS_REMEMBERED)
def _bounds_on_the_globe(area: Area) -> Bounds:
    """Cached, because walks meet the same large areas again and again."""
    return _globe().bounds(area)


@cache
def _globe() -> GeoSpace:
    return GeoSpace()


def parse_space(text: str, dimensions: int = 2, slack: str | float = 0.0) -> Space:
    """`unit`, `geo` or `box:LOW:HIGH`. Only `unit` takes its dimension from the argument."""
    space = _parse_shape(text, dimensions)
    space.slack = to_radius(slack, geo=space.name == "geo", what="slack") if slack else 0.0
    return space


def _parse_shape(text: str, dimensions: int) -> Space:
    kind, _, corners = str(text).strip().lower().partition(":")
    if kind == "geo" and not corners:
        return GeoSpace()
    if kind == "unit" and not corners:
        _check_dimensions(dimensions)
        return Space("unit", (0.0,) * dimensions, (1.0,) * dimensions)
    if kind != "box":
        raise InvalidInput(f"unknown space {text!r}: use unit, geo or box:LOW:HIGH")
    low, high = parse_corners(corners)
    _check_dimensions(len(low))
    if any(b - a < _BOX_EXTENT_MIN for a, b in zip(low, high, strict=True)):
        raise InvalidInput(f"in the space {text!r}, each number of LOW must be below HIGH's")
    if max(map(abs, low + high)) > _BOX_COORDINATE_MAX:
        raise InvalidInput(f"the space {text!r} reaches beyond {_BOX_COORDINATE_MAX:g}")
    return Space(f"box:{format_position(low)}:{format_position(high)}", low, high)


def _check_dimensions(dimensions: int) -> None:
    if not 1 <= dimensions <= MAX_DIMENSIONS:
        raise InvalidInput(f"a space has 1 to {MAX_DIMENSIONS} dimensions, not {dimensions}")


@cache
def _spread_bytes(dimensions: int) -> list[int]:
    """Each byte with zeros between its bits, which make room for those of the other axes."""
    gap = "0" * (dimensions - 1)
    return [int(gap.join(f"{byte:b}"), 2) for byte in range(256)]


def _exact_cell(x: float, low: float, high: float) -> int:
    from fractions import Fraction

    exact = (Fraction(x) - Fraction(low)) * _CELLS // (Fraction(high) - Fraction(low))
    return min(exact, _CELLS - 1)
