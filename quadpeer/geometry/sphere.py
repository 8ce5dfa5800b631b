"""Great-circle distances, in metres, between (latitude, longitude) pairs in degrees."""

from math import atan2, cos, degrees, hypot, radians, remainder, sin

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
    latitudes = (foot,) if low[0] <= foot <= high[0] else (low[0], high[0])
    closest = min(distance((lat, 0.0), (latitude, turn)) for latitude in latitudes)
    return max(0.0, closest - _ROUNDING_METRES)
