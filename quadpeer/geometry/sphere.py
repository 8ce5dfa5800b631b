"""Great-circle distances, in metres, between (latitude, longitude) pairs in degrees."""

from math import asin, atan2, cos, degrees, hypot, radians, remainder, sin

from quadpeer.geometry.notation import Position

EARTH_RADIUS = 6_371_008.8
_ROUNDING_METRES = 1e-6


def _sin_cos(latitude: float) -> tuple[float, float]:
    # An exact zero makes all longitudes at a pole one point.
    return sin(radians(latitude)), 0.0 if abs(latitude) == 90 else cos(radians(latitude))


def distance(a: Position, b: Position) -> float:
    """The arctangent form, which stays accurate for neighbours and for antipodes."""
    sin_a, cos_a = _sin_cos(a[0])
    sin_b, cos_b = _sin_cos(b[0])
    turn = radians(remainder(b[1] - a[1], 360))
    across = hypot(cos_b * sin(turn), cos_a * sin_b - sin_a * cos_b * cos(turn))
    return EARTH_RADIUS * atan2(across, sin_a * sin_b + cos_a * cos_b * cos(turn))


def distance_to_box(point: Position, low: Position, high: Position) -> float:
    """A lower bound on the distance to any position between two parallels and two meridians."""
    lat, lon = point
    # At every latitude, the box is closest at the longitude that is closest.
    if low[1] <= lon <= high[1]:
        turn = 0.0
    else:
        turn = min(abs(remainder(lon - low[1], 360)), abs(remainder(lon - high[1], 360)))
    # Along that meridian the distance has one minimum: at the foot of the perpendicular, or,
    # where the foot lies outside the box, at one of the two ends.
    sin_lat, cos_lat = _sin_cos(lat)
    foot = degrees(atan2(sin_lat, cos_lat * cos(radians(turn))))
    start = lat, 0.0
    if low[0] <= foot <= high[0]:
        closest = distance(start, (foot, turn))
    else:
        closest = min(distance(start, (low[0], turn)), distance(start, (high[0], turn)))
    return max(0.0, closest - _ROUNDING_METRES)


def beyond(start: Position, through: Position, metres: float) -> Position:
    """That far on along the great circle."""
    (sin_a, cos_a), (sin_b, cos_b) = _sin_cos(start[0]), _sin_cos(through[0])
    turn = radians(through[1] - start[1])
    bearing = atan2(cos_a * sin(turn), cos_a * sin_b * cos(turn) - sin_a * cos_b)
    arc = metres / EARTH_RADIUS
    sin_c = max(-1.0, min(1.0, sin_b * cos(arc) + cos_b * sin(arc) * cos(bearing)))
    east = atan2(sin(bearing) * sin(arc) * cos_b, cos(arc) - sin_b * sin_c)
    return degrees(asin(sin_c)), remainder(through[1] + degrees(east), 360)


def widen(low: Position, high: Position, metres: float) -> tuple[Position, Position]:
    """In both boxes, a west edge east of the east edge crosses the antimeridian."""
    arc = (metres + _ROUNDING_METRES) / EARTH_RADIUS
    south, north = low[0] - degrees(arc), high[0] + degrees(arc)
    if south > -90 and north < 90:
        turn = degrees(asin(min(1.0, sin(arc) / cos(radians(max(-low[0], high[0]))))))
        width = high[1] - low[1] + 360 * (low[1] > high[1])
        if width + 2 * turn < 360:
            return (south, remainder(low[1] - turn, 360)), (north, remainder(high[1] + turn, 360))
    return (max(south, -90.0), -180.0), (min(north, 90.0), 180.0)
