"""Which fixes move a peer. A fix comes each second, with 3 m of noise on each axis."""

import math
from random import Random

import pytest

from quadpeer.geometry.sphere import distance
from quadpeer.node.track import DeadBand, OutlierFilter

PARKED = 59.9, 10.7
SYDNEY, LIMA = (-33.9, 151.2), (-12.0, -77.0)
_METRES_PER_DEGREE = 111_195


def shifted(position, north, east=0.0):
    lat, lon = position
    lon += east / _METRES_PER_DEGREE / math.cos(math.radians(lat))
    return lat + north / _METRES_PER_DEGREE, (lon + 180) % 360 - 180


def noisy(rng, position):
    return shifted(position, rng.gauss(0, 3), rng.gauss(0, 3))


def follow(position, fixes):
    """The peer's position after each fix."""
    band = DeadBand()
    return [position := band.next_position(position, fix) or position for fix in fixes]


@pytest.mark.parametrize("seed", range(3))
def test_an_hour_of_noise_is_no_motion(seed):
    rng = Random(seed)
    assert set(follow(PARKED, [noisy(rng, PARKED) for _ in range(3600)])) == {PARKED}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("speed", [0.1, 0.7, 1.4, 5, 30])
@pytest.mark.parametrize("start", [PARKED, (-16.8, 179.9995)], ids=["oslo", "antimeridian"])
def test_a_peer_keeps_up_and_comes_to_rest_where_it_stops(start, speed, seed):
    rng = Random(seed)
    path = [shifted(start, 0, speed * min(second, 600)) for second in range(1200)]
    fixes = [noisy(rng, position) for position in path]
    positions = follow(start, fixes)
    assert max(map(distance, positions, fixes)) < 20
    assert len(set(positions[600:])) <= 4 and distance(positions[-1], path[-1]) < 9


@pytest.mark.parametrize(
    ("fixes", "believed"),
    [
        ([PARKED, SYDNEY, PARKED, SYDNEY, PARKED], [1, 0, 1, 0, 1]),
        ([PARKED, shifted(PARKED, 2000), PARKED], [1, 0, 1]),
        ([PARKED, SYDNEY, LIMA, SYDNEY, LIMA, PARKED], [1, 0, 0, 0, 0, 1]),
        ([PARKED, SYDNEY, SYDNEY, SYDNEY, SYDNEY], [1, 0, 0, 1, 1]),
        ([SYDNEY, PARKED, PARKED, PARKED], [1, 0, 0, 1]),
        ([shifted(PARKED, 280 * second) for second in range(4)], [1, 1, 1, 1]),
    ],
    ids=["wild", "2 km off", "wild and scattered", "agreed", "wild at first", "an airliner"],
)
def test_a_jump_is_believed_when_the_next_fixes_agree(fixes, believed):
    outliers = OutlierFilter()
    assert [outliers.believes(fix, second) for second, fix in enumerate(fixes)] == believed


def test_the_first_fix_after_a_tunnel_is_believed_at_once():
    outliers = OutlierFilter()
    assert outliers.believes(PARKED, 0) and outliers.believes(shifted(PARKED, 24_000), 1200)
