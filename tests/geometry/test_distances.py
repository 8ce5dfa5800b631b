import pytest
from geographiclib.geodesic import Geodesic
from hypothesis import given, settings
from hypothesis import strategies as st

from quadpeer.geometry.keys import Area
from quadpeer.geometry.regions import Box
from quadpeer.geometry.spaces import parse_space

GEO = parse_space("geo")
SPHERE = Geodesic(6_371_008.8, 0)

places = st.tuples(
    st.floats(-90, 90) | st.sampled_from([-90.0, -89.9, 89.9, 90.0]),
    st.floats(-180, 180) | st.sampled_from([-180.0, -179.5, 179.5, 180.0]),
)


@given(places, places)
@settings(max_examples=500)
def test_distances_agree_with_geographiclib(a, b):
    assert GEO.distance(a, b) == pytest.approx(SPHERE.Inverse(*a, *b)["s12"], abs=1e-6)


@given(places, places)
@settings(max_examples=300)
def test_the_distance_to_an_area_is_a_lower_bound_at_every_depth(point, peer):
    key, distance = GEO.point_key(peer), GEO.distance(point, peer)
    bounds = [GEO.distance_to_area(point, Area.around(key, d, GEO.bits)) for d in range(0, 66, 3)]
    assert max(bounds) <= distance
    assert bounds[-1] >= distance - 0.1  # and a tight one


@pytest.mark.parametrize(
    ("low", "high", "inside", "outside"),
    [
        ((-10, 170), (10, -170), [(0, 170), (0, 180), (10, -175)], [(0, 0), (0, 169), (11, 175)]),
        ((-10, 170), (10, 180), [(0, -180)], [(0, -179)]),
    ],
)
def test_boxes_at_the_antimeridian(low, high, inside, outside):
    box = Box(GEO, low, high)
    assert [box.rank(position) for position in inside] == [0] * len(inside)
    assert [box.rank(position) for position in outside] == [None] * len(outside)
