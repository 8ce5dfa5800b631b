"""Exact tests on points, straight segments and rectangles."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

Point: TypeAlias = tuple[float, float]
Segment: TypeAlias = tuple[Point, Point]

_ROUNDING = 1e-15  # a bound on the relative error of three floating-point operations
_UNDERFLOW = 1e-300


class Rectangle(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    def meets(self, other: "Rectangle") -> bool:
        return (
            self.west <= other.east
            and other.west <= self.east
            and self.south <= other.north
            and other.south <= self.north
        )

    def grown(self, by: float) -> "Rectangle":
        return Rectangle(self.west - by, self.south - by, self.east + by, self.north + by)


def around(points: Sequence[Point]) -> Rectangle:
    xs, ys = zip(*points, strict=True)
    return Rectangle(min(xs), min(ys), max(xs), max(ys))


def turn(a: Point, b: Point, c: Point) -> int:
    """1 if c is left of the line from a to b, -1 if right of it, and 0 if exactly on it."""
    first, second = (b[0] - a[0]) * (c[1] - a[1]), (b[1] - a[1]) * (c[0] - a[0])
    if abs(first - second) > _ROUNDING * (abs(first) + abs(second)) + _UNDERFLOW:
        return 1 if first > second else -1
    if c in (a, b) or a[0] == b[0] == c[0] or a[1] == b[1] == c[1]:
        return 0
    ratios = [value.as_integer_ratio() for value in (*a, *b, *c)]
    scale = max(denominator for _, denominator in ratios)  # all are powers of two
    ax, ay, bx, by, cx, cy = (numerator * (scale // d) for numerator, d in ratios)
    exact = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
    return (exact > 0) - (exact < 0)


def touches(segment: Segment, box: Rectangle) -> bool:
    if not around(segment).meets(box):
        return False
    corners = ((x, y) for x in (box.west, box.east) for y in (box.south, box.north))
    return abs(sum(turn(*segment, corner) for corner in corners)) < 4


def cross(one: Segment, other: Segment) -> bool:
    """Whether they cross at a point inside both. Touching and overlapping do not count."""
    (a, b), (c, d) = one, other
    return turn(a, b, c) * turn(a, b, d) < 0 and turn(c, d, a) * turn(c, d, b) < 0
