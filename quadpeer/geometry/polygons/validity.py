"""Tells a kink, which published boundaries often have, from a polygon that is really broken.

Rounding and simplification make edges cross a little. Such a polygon is answered as it stands, by
the even-odd rule, since only a sliver is in doubt. A larger crossing suggests vertices in the wrong
order, and is refused.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import format_position
from quadpeer.geometry.polygons.outline import Outline, Ring
from quadpeer.geometry.polygons.segments import Point, Segment, around, cross
from quadpeer.geometry.polygons.sweep import crossing_segments

_LOOP_SHARE = 0.01  # of the region's area: the largest loop that a ring may make across itself
_OVERLAP_SHARE = 0.001  # of the region's extent: how far a ring may reach across another


class Tolerance(NamedTuple):
    area: float
    distance: float

    @classmethod
    def of(cls, parts: list[list[Ring]]) -> "Tolerance":
        area = sum(abs(sum(_triangles(rings[0]))) for rings in parts)
        box = around([corner for rings in parts for corner in _extremes(rings[0])])
        extent = max(box.east - box.west, box.north - box.south)
        return cls(_LOOP_SHARE * area, _OVERLAP_SHARE * extent)


class _Side(NamedTuple):
    ring: int
    number: int
    segment: Segment


class Part:
    """An outer ring and its holes. `name` is what error messages call it."""

    def __init__(self, rings: list[Ring], name: str, tolerance: Tolerance) -> None:
        self._rings, self._name, self._tolerance = rings, name, tolerance
        self._swept_areas: dict[int, list[float]] = {}

    def kinks(self) -> list[Point]:
        """Where its edges cross within the tolerance. Raises InvalidInput if it is broken."""
        found: dict[frozenset[_Side], Point] = {}
        crossed: set[int] = set()
        for one, other in self._crossings():
            point = _intersection(one.segment, other.segment)
            if not self._is_kink(one, other, point):
                first, second = (" to ".join(map(format_vertex, e.segment)) for e in (one, other))
                raise InvalidInput(
                    f"{self._name} crosses itself: the edge from {first} crosses that from {second}"
                )
            found[frozenset((one, other))] = point
            crossed |= {one.ring, other.ring} if one.ring != other.ring else set()
        for number, hole in enumerate(self._rings[1:], 1):
            # A hole that crosses no other ring is all on one side, so a few vertices tell which.
            if not all(map(self._is_in_shell, hole if number in crossed else _extremes(hole))):
                raise InvalidInput(f"hole {number} of {self._name} is not inside its outer ring")
        return list(found.values())

    @cached_property
    def _outline(self) -> Outline:
        return Outline.of([self._rings])

    @cached_property
    def _shell(self) -> Outline:
        return Outline.of([self._rings[:1]])

    def _crossings(self) -> Iterator[tuple[_Side, _Side]]:
        count = len(self._rings)
        numbered = (
            (number * count + ring, segment)
            for ring, points in enumerate(self._rings)
            for number, segment in enumerate(pairwise(points))
        )
        for key in crossing_segments(numbered):
            number, ring = divmod(key, count)
            segment = self._rings[ring][number], self._rings[ring][number + 1]
            for near in self._outline.edges_near(around(segment)):
                if cross(segment, near[2]):
                    yield _Side(ring, number, segment), _Side(*near)

    def _is_kink(self, one: _Side, other: _Side, point: Point) -> bool:
        if one.ring != other.ring:
            return _depth(one.segment, other.segment) <= self._tolerance.distance
        # The crossing cuts the ring into two loops. Running sums give each one's area at once.
        ring = self._rings[one.ring]
        if one.ring not in self._swept_areas:
            self._swept_areas[one.ring] = [0.0, *accumulate(_triangles(ring))]
        swept = self._swept_areas[one.ring]
        first, last = min(one.number, other.number) + 1, max(one.number, other.number)
        closing = _area(ring[0], ring[last], point) + _area(ring[0], point, ring[first])
        loop = swept[last] - swept[first] + closing
        return min(abs(loop), abs(swept[-1] - loop)) <= self._tolerance.area

    def _is_in_shell(self, point: Point) -> bool:
        return self._shell.meets(around([point]).grown(self._tolerance.distance))


def format_vertex(point: Point) -> str:
    return f"[{format_position(point)}]"


def _area(a: Point, b: Point, c: Point) -> float:
    """The triangle's signed area."""
    return ((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])) / 2


def _triangles(ring: Ring) -> Iterator[float]:
    """The terms of the shoelace formula, whose sum is the ring's signed area."""
    return (_area(ring[0], a, b) for a, b in pairwise(ring))


def _extremes(ring: Ring) -> list[Point]:
    return [min(ring), max(ring), min(ring, key=lambda p: p[1]), max(ring, key=lambda p: p[1])]


def _intersection(one: Segment, other: Segment) -> Point:
    a, b = one
    before, after = abs(_area(*other, a)), abs(_area(*other, b))
    share = before / (before + after or 1.0)
    return a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])


def _depth(one: Segment, other: Segment) -> float:
    """How far an end of one of two crossing segments must move, at least, to part them."""
    pairs = (one, other), (other, one)
    return min(2 * abs(_area(*s, end)) / math.dist(*s) for s, ends in pairs for end in ends)
