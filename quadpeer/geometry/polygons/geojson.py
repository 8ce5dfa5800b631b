"""Reading the polygons of a GeoJSON object (RFC 7946), and saying what is wrong with a broken one.

Several polygons make one region. Either winding is taken, as section 3.1.6 asks of readers. What
has no area, such as a label's point or a collapsed ring, is skipped with a note. No vertex is
moved.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

from quadpeer.errors import InvalidInput
from quadpeer.geometry.crs import crs_of, is_in_degrees
from quadpeer.geometry.polygons.outline import (
    COORDINATE_MAX,
    RING_POINTS_MIN,
    Outline,
    Ring,
    check_vertex_count,
)
from quadpeer.geometry.polygons.segments import Point, turn
from quadpeer.geometry.polygons.validity import Part, Tolerance, format_vertex

_Array: TypeAlias = Sequence[Any]

_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_NESTING = 8
_WGS_84 = ("CRS84", "4326")  # in the `crs` of a file from before the RFC
_ROUNDING = 1e-12  # relative: by this much a computed ring's last position may miss its first


def read_outline(value: object) -> Outline:
    """From a mapping, an object with `__geo_interface__`, or JSON text."""
    return _GeometryReader().read(_decoded(value) if isinstance(value, str | bytes) else value)


class _GeometryReader:
    def __init__(self) -> None:
        self._skipped: Counter[str] = Counter()  # geometries without area, by type
        self._collapsed: list[str] = []  # why each ring without area was skipped
        self._datum = ""  # a `crs` that is close to WGS 84

    def read(self, document: object) -> Outline:
        polygons = [
            _named_rings(rings, f"polygon {number}" if number > 1 else "the polygon")
            for number, rings in enumerate(self._polygons(document, _NESTING), 1)
        ]
        # Counted before any vertex is read, so that a refusal is quick.
        check_vertex_count(sum(len(ring) - 1 for _, rings in polygons for _, ring in rings if ring))
        parts = {name: part for name, rings in polygons if (part := self._part(rings))}
        if not parts:
            raise InvalidInput(self._why_empty())
        tolerance = Tolerance.of(list(parts.values()))
        kinks = [p for name, rings in parts.items() for p in Part(rings, name, tolerance).kinks()]
        return Outline.of(parts.values(), list(self._notes(kinks)))

    def _polygons(self, value: object, depth: int) -> Iterator[Any]:
        thing = getattr(value, "__geo_interface__", value)
        if not isinstance(thing, Mapping) or not isinstance(kind := thing.get("type"), str):
            raise InvalidInput(f'{thing!r:.60} is not GeoJSON: that is an object with a "type"')
        if not depth:
            raise InvalidInput(f"the GeoJSON's collections are nested more than {_NESTING} deep")
        if (crs := thing.get("crs")) and not any(name in repr(crs) for name in _WGS_84):
            self._datum = crs_of(thing)
            if not is_in_degrees(self._datum):
                raise InvalidInput(f"the GeoJSON has the crs {crs!r:.100}: convert it to WGS 84")
        if kind == "Polygon":
            yield thing.get("coordinates")
        elif kind == "MultiPolygon":
            yield from _array(thing.get("coordinates"), "the coordinates of a MultiPolygon")
        elif kind == "Feature":
            if thing.get("geometry") is not None:
                yield from self._polygons(thing["geometry"], depth - 1)
        elif kind in _MEMBERS:
            for member in _array(thing.get(_MEMBERS[kind]), f"the {_MEMBERS[kind]} of a {kind}"):
                yield from self._polygons(member, depth - 1)
        elif kind in _WITHOUT_AREA:
            self._skipped[kind] += 1
        else:
            raise InvalidInput(_not_a_polygon(kind))

    def _part(self, rings: list[tuple[str, _Array]]) -> list[Ring]:
        """The rings that have an area. Without its outer ring, a polygon has none."""
        part: list[Ring] = []
        for what, positions in rings:
            ring = _ring(positions, what)
            if not (fault := _why_no_area(ring)):
                part.append(ring)
                continue
            self._collapsed.append(f"{what} {fault}")
            if not part:
                break
        return part

    def _why_empty(self) -> str:
        if self._collapsed:
            return self._collapsed[0]
        if self._skipped:
            return _not_a_polygon(next(iter(self._skipped)))
        return "the GeoJSON holds no polygon"

    def _notes(self, kinks: list[Point]) -> Iterator[str]:
        if self._datum:
            yield f"the crs {self._datum!r} is taken as WGS 84, which is within a few metres of it"
        if self._skipped:
            kinds = ", ".join(_count(number, kind) for kind, number in self._skipped.items())
            yield f"skipped {kinds}: only polygons make a region"
        if self._collapsed:
            yield f"skipped {_count(len(self._collapsed), 'collapsed ring')}: {self._collapsed[0]}"
        if kinks:
            near = format_vertex((float(f"{kinks[0][0]:.8g}"), float(f"{kinks[0][1]:.8g}")))
            yield (
                f"the outline crosses itself slightly in {_count(len(kinks), 'place')}, as near "
                f"{near}: it is used as it is, and what it encloses twice is outside"
            )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _not_a_polygon(kind: str) -> str:
    return f"a region must be a Polygon or a MultiPolygon, not a {kind!r:.40}"


def _decoded(text: str | bytes) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"the polygon is not JSON: {error}") from None


def _array(value: Any, what: str) -> _Array:
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple):
        raise InvalidInput(f"{what} must be an array, not {value!r:.40}")
    return items


def _named_rings(coordinates: object, name: str) -> tuple[str, list[tuple[str, _Array]]]:
    """A polygon's name, and its rings, each with what messages call it."""
    rings = []
    for number, ring in enumerate(_array(coordinates, f"the coordinates of {name}")):
        what = f"hole {number} of {name}" if number else f"the outer ring of {name}"
        rings.append((what, _array(ring, what)))
    return name, rings


def _ring(positions: _Array, what: str) -> Ring:
    if positions and isinstance(positions[0], Real):
        raise InvalidInput(f"{what} is one position: the coordinates need another pair of brackets")
    ring = [_point(position, what) for position in positions]
    if len(ring) >= 3 and ring[0] != ring[-1]:
        if math.dist(ring[0], ring[-1]) > _ROUNDING * math.hypot(*ring[1], *ring[0]):
            raise InvalidInput(f"{what} is not closed: its last position must repeat its first")
        ring[-1] = ring[0]
    return ring


def _why_no_area(ring: Ring) -> str | None:
    if len(ring) < RING_POINTS_MIN:
        return f"has {len(ring)} positions, and a ring needs at least {RING_POINTS_MIN}"
    other = next((point for point in ring if point != ring[0]), ring[0])
    if not any(turn(ring[0], other, point) for point in ring):
        return "has no area: its positions lie on one line"
    return None


def _point(position: object, what: str) -> Point:
    match position:
        case [float(x), float(y)] if abs(x) <= COORDINATE_MAX and abs(y) <= COORDINATE_MAX:
            return float(x) + 0.0, float(y) + 0.0  # the usual case, without the slow checks below
    numbers = _array(position, f"each position of {what}")[:2]  # a third is an altitude
    if len(numbers) < 2 or not all(
        isinstance(n, Real) and not isinstance(n, bool) and abs(n) <= COORDINATE_MAX  # type: ignore[operator]
        for n in numbers
    ):
        raise InvalidInput(f"{what} has {position!r:.60}, and a position is two finite numbers")
    return float(numbers[0]) + 0.0, float(numbers[1]) + 0.0
