"""Great-circle distances, in metres, between (latitude, longitude) pairs in degrees."""

from math import asin, atan2, cos, degrees, hypot, radians, remainder, sin

from quadpeer.geometry.notation import Position

EARTH_RADIUS = 6_371_008.8
_ROUNDING_METRES = 1e-6


def _sin_cos(latitude: float) -> tuple[float, float]:
    # An exact zero makes all longitudes at a pole one point.
    angle = radians(latitude)
    return sin(angle), cos(angle) if -90 < latitude < 90 else 0.0


def distance(a: Position, b: Position) -> float:
    """The arctangent form, which stays accurate for neighbours and for antipodes."""
    sin_a, cos_a = _sin_cos(a[0])
    return _arc(sin_a, cos_a, b[0], radians(remainder(b[1] - a[1], 360)))


def _arc(sin_a: float, cos_a: float, latitude: float, turn: float) -> float:
    sin_b, cos_b = _sin_cos(latitude)
    cos_turn = cos(turn)
    across = hypot(cos_b * sin(turn), cos_a * sin_b - sin_a * cos_b * cos_turn)
    return EARTH_RADIUS * atan2(across, sin_a * sin_b + cos_a * cos_b * cos_turn)


def distance_to_box(point: Position, low: Position, high: Position) -> float:
    """A lower bound on the distance to any position between two parallels and two meridians."""
    (lat, lon), (south, west), (north, east) = point, low, high
    # At every latitude, the box is closest at the longitude that is closest.
    if not west <= lon <= east:
        turn = radians(min(abs(remainder(lon - west, 360)), abs(remainder(lon - east, 360))))
    elif south <= lat <= north:
        return 0.0
    else:
        turn = 0.0
    # Round that meridian the distance grows both ways from the foot of the perpendicular.
    sin_lat, cos_lat = _sin_cos(lat)
    foot = degrees(atan2(sin_lat, cos_lat * cos(turn)))
    if not south <= foot <= north:
        foot = south if remainder(foot - (south + north) / 2, 360) < 0 else north
    closest = _arc(sin_lat, cos_lat, foot, turn) - _ROUNDING_METRES
    return closest if closest > 0 else 0.0


def beyond(start: Position, through: Position, metres: float) -> Position:
    """The point `metres` past `through`, on the great circle from `start`."""
    (sin_a, cos_a), (sin_b, cos_b) = _sin_cos(start[0]), _sin_cos(through[0])
    turn = radians(through[1] - start[1])
    bearing = atan2(cos_a * sin(turn), cos_a * sin_b * cos(turn) - sin_a * cos_b)
    arc = metres / EARTH_RADIUS
    sin_c = max(-1.0, min(1.0, sin_b * cos(arc) + cos_b * sin(arc) * cos(bearing)))
    east = atan2(sin(bearing) * sin(arc) * cos_b, cos(arc) - sin_b * sin_c)
    return degrees(asin(sin_c)), remainder(through[1] + degrees(east), 360)


def widen(low: Position, high: Position, metres: float) -> tuple[Position, Position]:
    """A box that holds all within `metres` of the given one. In both, a west edge east of the east
    edge crosses the antimeridian."""
    arc = (metres + _ROUNDING_METRES) / EARTH_RADIUS
    south, north = low[0] - degrees(arc), high[0] + degrees(arc)
    if south > -90 and north < 90:
        turn = degrees(asin(min(1.0, sin(arc) / cos(radians(max(-low[0], high[0]))))))
        width = high[1] - low[1] + 360 * (low[1] > high[1])
        if width + 2 * turn < 360:
            return (south, remainder(low[1] - turn, 360)), (north, remainder(high[1] + turn, 360))
    return (max(south, -90.0), -180.0), (min(north, 90.0), 180.0)
