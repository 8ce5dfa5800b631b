"""Polygons against shapely, which shares no code with them."""

import math
from itertools import pairwise
from random import Random

import pytest
import shapely
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from quadpeer import InvalidInput
from quadpeer.geometry.keys import Area
from quadpeer.geometry.polygons.geojson import read_outline
from quadpeer.geometry.polygons.outline import Outline
from quadpeer.geometry.polygons.region import Polygon
from quadpeer.geometry.polygons.sweep import crossing_segments
from quadpeer.geometry.spaces import parse_space
from quadpeer.query.query import Query
from scripts.measure.fuzz_targets import TARGETS
from tests.trials.scenarios import overlay

GEO = parse_space("geo")
# A coarse grid makes edges overlap, touch and pass through points.
POINTS = st.tuples(st.integers(0, 8), st.integers(0, 8)).map(lambda p: (p[0] / 8, p[1] / 8))


def square(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def star(rng, vertices, x=0.5, y=0.5, size=0.45):
    angles = [2 * math.pi * n / vertices for n in range(vertices)]
    radii = [size * rng.uniform(0.3, 1) for _ in angles]
    ring = [[x + r * math.cos(a), y + r * math.sin(a)] for a, r in zip(angles, radii, strict=True)]
    return [*ring, ring[0]]


@st.composite
def shapes(draw):
    """Unions and differences of triangles, so with holes and several parts."""
    shape = shapely.Polygon()
    for corners, adds in draw(st.lists(st.tuples(st.tuples(*[POINTS] * 3), st.booleans()))):
        if (triangle := shapely.Polygon(corners)).area:
            shape = shape.union(triangle) if adds or shape.is_empty else shape.difference(triangle)
    assume(shape.is_valid and shape.area > 0 and "Polygon" in shape.geom_type)
    return shape


@given(shapes(), st.lists(POINTS | st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=20))
@settings(max_examples=30)
def test_a_point_is_inside_exactly_where_shapely_covers_it(shape, points):
    outline = Outline.unpack(read_outline(shape).packed)
    points = [(round(x, 12), round(y, 12)) for x, y in points]
    points += [tuple(vertex) for vertex in shapely.get_coordinates(shape).tolist()]
    assert [outline.holds(p) for p in points] == [shape.covers(shapely.Point(p)) for p in points]


@given(st.lists(POINTS, min_size=3, max_size=12))
@settings(max_examples=150)
def test_the_sweep_finds_one_of_every_two_edges_that_cross(points):
    edges = [edge for edge in pairwise([*points, points[0]]) if edge[0] != edge[1]]
    lines = list(enumerate(map(shapely.LineString, edges)))
    pairs = [{i, j} for i, a in lines for j, b in lines if a.crosses(b)]
    found = set(crossing_segments(enumerate(edges)))
    assert all(pair & found for pair in pairs)
    assert found <= set().union(*pairs)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("vertices", [12, 400], ids=["routed", "too long for a datagram"])
def test_an_overlay_answers_as_shapely_does(seed, vertices):
    rng, network = Random(seed), overlay(48, seed=seed)
    hole = star(rng, 5, size=0.12)
    shape = shapely.MultiPolygon([(star(rng, vertices), [hole]), (square(0.9, 0.9, 1.5, 1.5), [])])
    asker, answers = rng.choice([*network.hosts.values()]), []
    question = Query.of("within", {"polygon": shape}).placed_in(network.space, (), ("", 0))
    with network.driving(asker) as core:
        core.walks.start(question, 5, answers.append)
    network.run(1)
    refs = [host.ref for host in network.hosts.values()]
    inside = sorted(ref.name for ref in refs if shape.covers(shapely.Point(ref.position)))
    assert inside and answers[0].complete
    assert [match.name for match in answers[0].matches] == inside


@pytest.mark.parametrize("seed", range(3))
def test_no_area_is_pruned_that_anchors_a_peer_inside_or_within_the_margin(seed):
    rng, space = Random(seed), parse_space("geo", slack="30km")
    parts = [[star(rng, 9, 179, 70, 0.9)], [square(-180, 69, -179.5, 70)]]
    outline = read_outline({"type": "MultiPolygon", "coordinates": parts})
    region, inside = Polygon(space, outline, 20_000), 0
    for _ in range(300):
        position = rng.uniform(68.5, 71.5), math.remainder(rng.uniform(177, 182), 360)
        start = position[0] + rng.uniform(-1, 1), position[1]
        key = space.point_key(space.beyond(start, position, 29_999))
        if region.rank(position) is not None:
            inside += 1
            assert region.best_rank(Area.around(key, rng.randrange(64), space.bits)) == 0
    assert 30 < inside < 270
    assert region.best_rank(Area.around(space.point_key((0.0, 0.0)), 8, space.bits)) is None


def test_a_margin_is_a_distance_on_the_ground_across_the_antimeridian_too():
    region = Polygon(GEO, read_outline(polygon(square(170, 59, 180, 61)))).widened(1000)
    east = 1 / 55_597  # degrees of longitude in a metre, at 60° north
    assert region.rank((60.0, -180 + 990 * east)) == 0
    assert region.rank((60.0, -180 + 1010 * east)) is None
    assert region.rank((61 + 990 / 111_195, 175.0)) == 0
    assert region.rank((61 + 1010 / 111_195, 175.0)) is None


def test_edges_are_straight_in_longitude_so_only_a_cut_polygon_crosses_the_antimeridian():
    halves = [[square(170, -20, 180, -10)], [square(-180, -20, -170, -10)]]
    cut = Polygon(GEO, read_outline({"type": "MultiPolygon", "coordinates": halves}))
    uncut = Polygon(GEO, read_outline(polygon(square(170, -20, -170, -10))))
    longitudes = [175.0, 180.0, -180.0, -175.0, 0.0]
    assert [cut.rank((-15.0, lon)) for lon in longitudes] == [0, 0, 0, 0, None]
    assert [uncut.rank((-15.0, lon)) for lon in longitudes] == [None, None, None, None, 0]


def test_features_collections_altitudes_and_either_winding_are_read():
    high = [[*point, 120] for point in square(0, 0, 2, 2)[::-1]]
    features = [
        {"type": "Feature", "geometry": geometry, "properties": None}
        for geometry in (polygon(high), None, polygon(square(1, 1, 3, 3)))
    ]
    outline = read_outline({"type": "FeatureCollection", "features": features})
    assert [outline.holds((x, x)) for x in (0.5, 1.5, 2.5, 3.5)] == [True, True, True, False]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("{", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ([[0, 0]], "not GeoJSON"),
        ({"type": "Point", "coordinates": [0, 0]}, "not a 'Point'"),
        ({"type": "Polygon"}, "must be an array"),
        ({"type": "FeatureCollection", "features": []}, "no polygon"),
        (polygon(), "no polygon"),
        (polygon(*square(0, 0, 1, 1)), "another pair of brackets"),
        (polygon(square(0, 0, 1, 1)[:-1]), "not closed"),
        (polygon([[0, 0], [1, 1], [0, 0]]), "at least 4"),
        (polygon([[0, 0], [1, 1], [2, 2], [0, 0]]), "no area"),
        (polygon([[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]), "crosses itself"),
        (polygon(square(0, 0, 2, 2), square(1, 1, 3, 3)), "crosses itself"),
        (polygon(square(0, 0, 1, 1), square(2, 2, 3, 3)), "hole 1 of the polygon is not inside"),
        *[
            (polygon([[0, 0], [1, bad], [1, 0], [0, 0]]), "two finite numbers")
            for bad in ("1", None, True, math.nan, math.inf, 10**400)
        ],
        (polygon(square(0, 80, 1, 100)), "longitude first"),
        (polygon(square(170, 0, 190, 1)), "cut one that crosses"),
        (polygon(square(0, 0, 1, 1)) | {"crs": {"name": "EPSG:3857"}}, "convert it"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_broken_polygon_is_refused_with_its_cause(value, cause):
    with pytest.raises(InvalidInput, match=cause):
        Polygon(GEO, read_outline(value))


@given(st.integers(0, 200), st.text("0123456789.-e,[]", max_size=3))
def test_the_fuzz_target_survives_small_changes(place, text):
    target, (sample, _) = TARGETS["polygons"]
    assert target(sample[:place] + text.encode() + sample[place + 1 :]) is None
