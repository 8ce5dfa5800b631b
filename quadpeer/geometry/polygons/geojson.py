"""Reading the polygons of a GeoJSON object (RFC 7946), and saying what is wrong with a broken one.

Several polygons make one region. Either winding is taken, as section 3.1.6 asks of readers.
"""

import json
from collections.abc import Iterator, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import format_position
from quadpeer.geometry.polygons.outline import COORDINATE_MAX, Outline, Ring, check_vertex_count
from quadpeer.geometry.polygons.segments import Point, find_crossing, turn

_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_NESTING = 8
_DEGREES = ("CRS84", "4326")  # in the `crs` of a file from before the RFC


def read_outline(value: object) -> Outline:
    """From a mapping, an object with `__geo_interface__`, or JSON text."""
    parts: list[list[Ring]] = []
    vertices = 0
    for rings in _polygons(_decoded(value) if isinstance(value, str | bytes) else value, _NESTING):
        name, part = f"polygon {len(parts) + 1}" if parts else "the polygon", []
        for number, ring in enumerate(_array(rings, f"the coordinates of {name}")):
            what = f"hole {number} of {name}" if number else f"the outer ring of {name}"
            points = _array(ring, what)
            check_vertex_count(vertices := vertices + len(points) - 1)
            part.append(_ring(points, what))
        if part:
            _check_part(part, name)
            parts.append(part)
    if not parts:
        raise InvalidInput("the GeoJSON holds no polygon")
    return Outline(parts)


def _decoded(text: str | bytes) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"the polygon is not JSON: {error}") from None


def _polygons(value: object, depth: int) -> Iterator[Any]:
    thing = getattr(value, "__geo_interface__", value)
    if not isinstance(thing, Mapping) or not isinstance(kind := thing.get("type"), str):
        raise InvalidInput(f'{thing!r:.60} is not GeoJSON: that is an object with a "type"')
    if not depth:
        raise InvalidInput(f"the GeoJSON's collections are nested more than {_NESTING} deep")
    if (crs := thing.get("crs")) and not any(name in repr(crs) for name in _DEGREES):
        raise InvalidInput(f"the GeoJSON has the crs {crs!r:.100}: convert it to WGS 84")
    if kind == "Polygon":
        yield thing.get("coordinates")
    elif kind == "MultiPolygon":
        yield from _array(thing.get("coordinates"), "the coordinates of a MultiPolygon")
    elif kind == "Feature":
        if thing.get("geometry") is not None:
            yield from _polygons(thing["geometry"], depth - 1)
    elif kind in _MEMBERS:
        for member in _array(thing.get(_MEMBERS[kind]), f"the {_MEMBERS[kind]} of a {kind}"):
            yield from _polygons(member, depth - 1)
    else:
        raise InvalidInput(f"a region must be a Polygon or a MultiPolygon, not a {kind!r:.40}")


def _array(value: Any, what: str) -> list[Any] | tuple[Any, ...]:
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple):
        raise InvalidInput(f"{what} must be an array, not {value!r:.40}")
    return items


def _ring(positions: list[Any] | tuple[Any, ...], what: str) -> Ring:
    if positions and isinstance(positions[0], Real):
        raise InvalidInput(f"{what} is one position: the coordinates need another pair of brackets")
    ring = [_point(position, what) for position in positions]
    if len(ring) >= 3 and ring[0] != ring[-1]:
        raise InvalidInput(f"{what} is not closed: its last position must repeat its first")
    if len(ring) < 4:
        raise InvalidInput(f"{what} has {len(ring)} positions, and a ring needs at least 4")
    other = next((point for point in ring if point != ring[0]), ring[0])
    if not any(turn(ring[0], other, point) for point in ring):
        raise InvalidInput(f"{what} has no area: its positions lie on one line")
    return ring


def _point(position: object, what: str) -> Point:
    numbers = _array(position, f"each position of {what}")[:2]  # a third is an altitude
    if len(numbers) < 2 or not all(
        isinstance(n, Real) and not isinstance(n, bool) and abs(n) <= COORDINATE_MAX  # type: ignore[operator]
        for n in numbers
    ):
        raise InvalidInput(f"{what} has {position!r:.60}, and a position is two finite numbers")
    return float(numbers[0]) + 0.0, float(numbers[1]) + 0.0


def _check_part(rings: list[Ring], name: str) -> None:
    if crossing := find_crossing([edge for ring in rings for edge in pairwise(ring)]):
        one, other = (" to ".join(f"[{format_position(p)}]" for p in edge) for edge in crossing)
        raise InvalidInput(f"{name} crosses itself: the edge from {one} crosses that from {other}")
    if len(rings) > 1:
        shell = Outline([rings[:1]])
        for number, hole in enumerate(rings[1:], 1):
            if not all(map(shell.holds, hole)):
                raise InvalidInput(f"hole {number} of {name} is not inside its outer ring")
