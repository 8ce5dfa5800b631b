"""A polygon's shape, whatever the space: parts, each a ring and its holes. Edges belong to it."""

import math
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Self, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.geometry.polygons.segments import (
    Point,
    Rectangle,
    Segment,
    SegmentTree,
    touches,
    turn,
)

Ring: TypeAlias = list[Point]  # the last is the first again
Packed: TypeAlias = list[list[bytes]]

COORDINATE_MAX = 1e100
_POINT = struct.Struct(">dd")
_RING_POINTS_MIN = 4


class Outline:
    def __init__(self, parts: list[list[Ring]]) -> None:
        self.parts = parts
        self._segments = [s for part in parts for ring in part for s in pairwise(ring)]
        self._part_of = [n for n, part in enumerate(parts) for ring in part for _ in ring[1:]]
        self._tree = SegmentTree(self._segments)
        self.box = self._tree.box

    @property
    def size(self) -> int:
        """An upper bound on its bytes when packed."""
        return 3 + sum(6 + _POINT.size * len(ring) for part in self.parts for ring in part)

    def pack(self) -> Packed:
        return [[b"".join(_POINT.pack(*p) for p in ring) for ring in part] for part in self.parts]

    @classmethod
    def unpack(cls, packed: object) -> Self:
        """Checks only what the tests here rely on. Its sender has read it as GeoJSON."""
        parts = [[_unpack_ring(ring) for ring in _some(part)] for part in _some(packed)]
        check_vertex_count(sum(len(ring) - 1 for part in parts for ring in part))
        return cls(parts)

    def holds(self, point: Point) -> bool:
        """Inside a part, a ray to the east crosses that part's rings an odd number of times."""
        x, y = point
        inside: set[int] = set()
        for number in self._tree.near(Rectangle(x, y, math.inf, y)) if x >= self.box.west else ():
            a, b = self._segments[number]
            if min(a[1], b[1]) <= y <= max(a[1], b[1]):
                side = turn(a, b, point)
                if side == 0 and min(a[0], b[0]) <= x <= max(a[0], b[0]):
                    return True
                if (a[1] > y) != (b[1] > y) and side == (1 if b[1] > a[1] else -1):
                    inside ^= {self._part_of[number]}
        return bool(inside)

    def meets(self, box: Rectangle) -> bool:
        return any(self.edges_in(box)) or self.holds((box.west, box.south))

    def edges_in(self, box: Rectangle) -> Iterator[Segment]:
        return (s for n in self._tree.near(box) if touches(s := self._segments[n], box))


def check_vertex_count(count: int) -> None:
    if count > limits.POLYGON_VERTICES:
        raise InvalidInput(
            f"the polygon has more vertices than the limit of {limits.POLYGON_VERTICES:,}: "
            "simplify it"
        )


def _some(items: object) -> list[object]:
    if not isinstance(items, list | tuple) or not items:
        raise InvalidInput("a packed polygon is a list of parts, each a list of rings")
    return list(items)


def _unpack_ring(data: object) -> Ring:
    if type(data) is bytes and len(data) % _POINT.size == 0:
        ring: Ring = list(_POINT.iter_unpack(data))
        is_closed = len(ring) >= _RING_POINTS_MIN and ring[0] == ring[-1]
        if is_closed and all(abs(value) <= COORDINATE_MAX for point in ring for value in point):
            return ring
    raise InvalidInput("a packed ring is four or more finite points, and ends where it began")
