"""A polygon's shape, whatever the space: parts, each a ring and its holes. Edges belong to it.

The coordinates stay packed as on the wire, at 16 bytes a vertex. An R-tree over short runs of edges
finds the few that a test must unpack.
"""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Self, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.geometry.polygons.rtree import RTree
from quadpeer.geometry.polygons.segments import Point, Rectangle, Segment, touches, turn

Ring: TypeAlias = list[Point]  # the last is the first again
Packed: TypeAlias = list[list[bytes]]
_Run: TypeAlias = tuple[int, int, int]  # the numbers of a part, its ring, and the run's first edge

COORDINATE_MAX = 1e100
RING_POINTS_MIN = 4
_POINT = struct.Struct(">dd")
_RUN_EDGES = 16
_MALFORMED = "a packed ring is four or more finite points, and ends where it began"


class Outline:
    """`notes` tell the user what was skipped or assumed in reading it."""

    def __init__(self, packed: Packed, notes: Sequence[str] = ()) -> None:
        self.packed = packed
        self.notes = notes
        lengths = [len(ring) for part in packed for ring in part]
        self.vertices = sum(lengths) // _POINT.size - len(lengths)
        self.size = 3 + sum(lengths) + 6 * len(lengths)  # an upper bound on its bytes in a message
        check_vertex_count(self.vertices)
        self._tree = RTree(self._runs())
        self.box = self._tree.box

    @classmethod
    def of(cls, parts: Iterable[Iterable[Iterable[Point]]], notes: Sequence[str] = ()) -> Self:
        return cls([[_pack(ring) for ring in part] for part in parts], notes)

    @classmethod
    def unpack(cls, packed: object) -> Self:
        """Checks only what this class relies on. The sender has validated it as GeoJSON."""
        return cls([[_checked_ring(ring) for ring in _some(part)] for part in _some(packed)])

    @property
    def first_vertex(self) -> Point:
        return _POINT.unpack_from(self.packed[0][0])

    def holds(self, point: Point) -> bool:
        """Inside a part, a ray to the east crosses that part's rings an odd number of times."""
        x, y = point
        inside: set[int] = set()
        for run in self._tree.near(Rectangle(x, y, math.inf, y)) if x >= self.box.west else ():
            for a, b in pairwise(self._points(run)):
                if a[1] <= y <= b[1] or b[1] <= y <= a[1]:
                    side = turn(a, b, point)
                    if side == 0 and min(a[0], b[0]) <= x <= max(a[0], b[0]):
                        return True
                    if (a[1] > y) != (b[1] > y) and side == (1 if b[1] > a[1] else -1):
                        inside ^= {run[0]}
        return bool(inside)

    def meets(self, box: Rectangle) -> bool:
        return any(self.edges_in(box)) or self.holds((box.west, box.south))

    def edges_in(self, box: Rectangle) -> Iterator[Segment]:
        return (edge for _, _, edge in self.edges_near(box) if touches(edge, box))

    def edges_near(self, box: Rectangle) -> Iterator[tuple[int, int, Segment]]:
        """All edges that touch the box, and some that do not. Before each come the number of its
        ring in the part, and its own number in the ring."""
        for run in self._tree.near(box):
            for number, edge in enumerate(pairwise(self._points(run)), run[2]):
                yield run[1], number, edge

    def _points(self, run: _Run) -> Iterator[Point]:
        part, ring, first = run
        start, stop = first * _POINT.size, (first + _RUN_EDGES + 1) * _POINT.size
        return _POINT.iter_unpack(self.packed[part][ring][start:stop])

    def _runs(self) -> Iterator[tuple[float, float, float, float, _Run]]:
        for part, rings in enumerate(self.packed):
            for ring, data in enumerate(rings):
                for first in range(0, len(data) // _POINT.size - 1, _RUN_EDGES):
                    xs, ys = zip(*self._points(run := (part, ring, first)), strict=True)
                    # `not <=` also catches NaN, which `min` and `max` would pass over.
                    if not sum(map(abs, xs + ys)) <= COORDINATE_MAX * len(xs) * 2:
                        raise InvalidInput(_MALFORMED)
                    yield min(xs), min(ys), max(xs), max(ys), run


def check_vertex_count(count: int) -> None:
    if count > limits.POLYGON_VERTICES:
        raise InvalidInput(
            f"the polygon has {count:,} vertices, more than the limit of "
            f"{limits.POLYGON_VERTICES:,}: simplify it"
        )


def _pack(ring: Iterable[Point]) -> bytes:
    return b"".join(_POINT.pack(*point) for point in ring)


def _some(items: object) -> list[object]:
    if not isinstance(items, list | tuple) or not items:
        raise InvalidInput("a packed polygon is a list of parts, each a list of rings")
    return list(items)


def _checked_ring(data: object) -> bytes:
    size = _POINT.size
    if type(data) is not bytes or len(data) % size or len(data) < RING_POINTS_MIN * size:
        raise InvalidInput(_MALFORMED)
    if _POINT.unpack(data[:size]) != _POINT.unpack(data[-size:]):
        raise InvalidInput(_MALFORMED)
    return data
