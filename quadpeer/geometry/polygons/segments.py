"""Exact tests on straight segments, and a tree that finds the few worth testing."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

Point: TypeAlias = tuple[float, float]
Segment: TypeAlias = tuple[Point, Point]

_ROUNDING = 1e-15  # more than three roundings can change a product by
_UNDERFLOW = 1e-300
_LEAF_SEGMENTS = 8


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


def find_crossing(segments: Sequence[Segment]) -> tuple[Segment, Segment] | None:
    """Two that cross at a point inside both. A sweep from west to east, after Shamos and Hoey:
    the first two to cross are neighbours on the sweep line before they do."""
    eastward = [(a, b) if a < b else (b, a) for a, b in segments if a != b]
    # At one point, those that end there go before those that begin.
    events = [(s[1], False, s) for s in eastward] + [(s[0], True, s) for s in eastward]
    line: list[Segment] = []  # from south to north
    for _, begins, segment in sorted(events):
        place = _place_on(line, segment, begins)
        if begins:
            line.insert(place, segment)
        else:
            del line[place]
        nearby = line[max(place - 1, 0) : place + 1 + begins]
        for pair in pairwise(nearby):
            if _cross(*pair):
                return pair
    return None


def _place_on(line: list[Segment], segment: Segment, begins: bool) -> int:
    start, end = segment
    if begins:
        return bisect_left(
            line, 0, key=lambda s: -(turn(s[0], s[1], start) or turn(s[0], s[1], end))
        )
    return line.index(segment, bisect_left(line, 0, key=lambda s: -turn(s[0], s[1], end)))


def _cross(one: Segment, other: Segment) -> bool:
    (a, b), (c, d) = one, other
    return turn(a, b, c) * turn(a, b, d) < 0 and turn(c, d, a) * turn(c, d, b) < 0


class SegmentTree:
    """Rectangles round ever shorter runs of segments. Those of a ring lie close to the next."""

    def __init__(self, segments: Sequence[Segment], first: int = 0, stop: int = 0) -> None:
        stop = stop or len(segments)
        self._halves: tuple[SegmentTree, ...] = ()
        self._numbers = range(first, stop)
        if stop - first > _LEAF_SEGMENTS:
            middle = (first + stop) // 2
            self._halves = SegmentTree(segments, first, middle), SegmentTree(segments, middle, stop)
            boxes = [half.box for half in self._halves]
            self.box: Rectangle = around([p for b in boxes for p in (b[:2], b[2:])])
        else:
            self.box = around([point for number in self._numbers for point in segments[number]])

    def near(self, box: Rectangle) -> Iterator[int]:
        """The numbers of all segments that touch the box, and of some that do not."""
        waiting = [self]
        while waiting:
            if (tree := waiting.pop()).box.meets(box):
                if tree._halves:
                    waiting += tree._halves
                else:
                    yield from tree._numbers
