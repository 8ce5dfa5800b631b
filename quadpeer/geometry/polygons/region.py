"""An outline as a region of a space. In geo, its edges are straight in longitude and latitude."""

import math

from quadpeer.errors import InvalidInput
from quadpeer.geometry.keys import Area
from quadpeer.geometry.notation import Position
from quadpeer.geometry.polygons.outline import Outline
from quadpeer.geometry.polygons.segments import Rectangle, Segment
from quadpeer.geometry.regions import split_at_antimeridian
from quadpeer.geometry.spaces import DEGREES_ROUNDING, GeoSpace, Space


class Polygon:
    """With a `margin`, it also holds every position within that distance of an edge."""

    def __init__(self, space: Space, outline: Outline, margin: float = 0.0) -> None:
        self._space = space
        self._is_geo = isinstance(space, GeoSpace)
        self.outline = outline
        self.margin = margin
        self.size = 14 + outline.size
        if space.dimensions != 2:
            raise InvalidInput(f"a polygon needs two dimensions, and the space is {space}")
        if self._is_geo:
            _check_degrees(outline.box)

    def __repr__(self) -> str:
        return f"Polygon({self.outline.box}, {self.margin})"

    def __eq__(self, other: object) -> bool:
        if type(other) is not Polygon:
            return False
        return (self.margin, self.outline.packed) == (other.margin, other.outline.packed)

    @property
    def centre_key(self) -> int:
        space, vertex = self._space, self.outline.first_vertex
        corner = zip(vertex[::-1] if self._is_geo else vertex, space.low, space.high, strict=True)
        return space.point_key(tuple(min(max(x, low), high) for x, low, high in corner))

    def rank(self, position: Position) -> float | None:
        points = self._rectangles(position, position, 0.0)
        if any(self.outline.holds((point.west, point.south)) for point in points):
            return 0.0
        for box in self._rectangles(position, position, self.margin) if self.margin else ():
            for edge in self.outline.edges_in(box):
                if self._distance(position, edge, box) <= self.margin:
                    return 0.0
        return None

    def best_rank(self, area: Area) -> float | None:
        space = self._space
        low, high = space.outer_bounds(area)
        low, high = tuple(map(max, low, space.low)), tuple(map(min, high, space.high))
        boxes = self._rectangles(low, high, space.slack + self.margin)
        return 0.0 if any(map(self.outline.meets, boxes)) else None

    def widened(self, distance: float) -> "Polygon":
        return Polygon(self._space, self.outline, self.margin + distance) if distance else self

    def _rectangles(self, low: Position, high: Position, distance: float) -> list[Rectangle]:
        """Rectangles, longitude first in geo, that hold all within the distance of the box."""
        if not self._is_geo:
            (west, south), (east, north) = low, high
            return [Rectangle(west - distance, south - distance, east + distance, north + distance)]
        if distance:
            low, high = self._space.widen(low, high, distance)
        return [Rectangle(w, s, e, n) for (s, w), (n, e) in split_at_antimeridian(low, high)]

    def _distance(self, position: Position, edge: Segment, box: Rectangle) -> float:
        """In geo, the edge's nearest point is found on a flat map centred on the position."""
        x, y = position[::-1] if self._is_geo else position
        scale = 1.0
        if self._is_geo:
            scale = math.cos(math.radians(y))
            x += 360 * round(((box.west + box.east) / 2 - x) / 360)
        (ax, ay), (bx, by) = edge
        along, up = (bx - ax) * scale, by - ay
        share = ((x - ax) * scale * along + (y - ay) * up) / (along**2 + up**2 or 1.0)
        share = min(max(share, 0.0), 1.0)
        foot = ax + share * (bx - ax), ay + share * up
        return self._space.distance(position, foot[::-1] if self._is_geo else foot)


def _check_degrees(box: Rectangle) -> None:
    if abs(latitude := max(box.south, box.north, key=abs)) > 90 + DEGREES_ROUNDING:
        raise InvalidInput(
            f"the polygon's latitude {latitude:.12g} is outside -90 to 90: GeoJSON has degrees, "
            "with the longitude first"
        )
    if abs(longitude := max(box.west, box.east, key=abs)) > 180 + DEGREES_ROUNDING:
        raise InvalidInput(
            f"the polygon's longitude {longitude:.12g} is outside -180 to 180: cut one that "
            "crosses the antimeridian in two, as a MultiPolygon"
        )
