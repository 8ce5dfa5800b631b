"""Boundaries as they are published: large, and with small flaws."""

import json
import math
from random import Random

import pytest
import shapely

import quadpeer
from quadpeer import InvalidInput, limits
from quadpeer.geometry.polygons.geojson import read_outline
from quadpeer.geometry.polygons.outline import Outline
from quadpeer.geometry.polygons.region import Polygon
from quadpeer.geometry.spaces import parse_space
from quadpeer.query.query import Query
from scripts.measure.polygons import province
from tests.geometry.polygons.test_polygons import GEO, polygon, square
from tests.support import cli

METRE = 1e-5  # about, in degrees
FIELD = square(0, 0, 1, 1)


def features(*geometries):
    members = [{"type": "Feature", "properties": {}, "geometry": each} for each in geometries]
    return {"type": "FeatureCollection", "features": members}


def parts(*polygons):
    return {"type": "MultiPolygon", "coordinates": list(polygons)}


def twisted(size):
    """The field, with a loop of this size in its southern edge."""
    loop = [[0.5 + size, 0], [0.5 + size, -size], [0.5, -size], [0.5, size]]
    return [FIELD[0], *loop, *FIELD[1:]]


def with_crs(name):
    return polygon(FIELD) | {"crs": {"type": "name", "properties": {"name": name}}}


LABEL = {"type": "Point", "coordinates": [5, 5]}
ROAD = {"type": "LineString", "coordinates": [[5, 5], [6, 6]]}
OVERSHOT_CORNER = [[0, 0], [1 + METRE, 0], [1, -METRE], [1, 1], [0, 1], [0, 0]]
FLAWS = {
    "a label": (features(LABEL, polygon(FIELD)), "skipped 1 Point"),
    "lines": (features(polygon(FIELD), ROAD, ROAD), "skipped 2 LineStrings"),
    "an islet as a line": (parts([FIELD], [[[2, 2], [3, 3], [4, 4], [2, 2]]]), "collapsed ring"),
    "an islet of 3 positions": (parts([[[2, 2], [3, 3], [2, 2]]], [FIELD]), "collapsed ring"),
    "an islet as a point": (parts([FIELD], [[[2, 2]] * 4]), "polygon 2 has no area"),
    "an empty ring": (parts([FIELD], [[]]), "collapsed ring"),
    "a pond as a line": (polygon(FIELD, [[0.1, 0.1], [0.2, 0.2], [0.1, 0.1]]), "hole 1"),
    "a loop": (polygon(twisted(METRE)), "crosses itself slightly in 1 place, as near [0.5,0]"),
    "an overshot corner": (polygon(OVERSHOT_CORNER), "in 1 place"),
    "a loop at the start": (polygon([*OVERSHOT_CORNER[2:], *OVERSHOT_CORNER[1:3]]), "in 1 place"),
    "a twisted islet": (
        parts([FIELD], [[[2, 2], [2.01, 2.01], [2.01, 2], [2, 2.01], [2, 2]]]),
        "in 1 place",
    ),
    "a pond across the shore": (polygon(FIELD, square(0.8, 0.1, 1 + METRE, 0.2)), "in 2 places"),
    "ponds that overlap": (
        polygon(FIELD, square(0.1, 0.1, 0.2, 0.4), square(0.2 - METRE, 0.2, 0.3, 0.3)),
        "in 2 places",
    ),
    **{
        name: (with_crs(name), "is taken as WGS 84")
        for name in ("urn:ogc:def:crs:EPSG::4269", "EPSG:4258", "EPSG:4283", "OGC:CRS83", "ETRS89")
    },
}


@pytest.mark.parametrize(("value", "note"), FLAWS.values(), ids=FLAWS)
def test_a_small_flaw_is_answered_with_one_note(value, note):
    outline = read_outline(value)
    assert len(outline.notes) == 1 and note in outline.notes[0]
    assert [outline.holds(p) for p in [(0.6, 0.6), (1.5, 0.5), (5, 5)]] == [True, False, False]


def test_a_sound_polygon_has_no_note_even_if_it_closes_only_to_within_rounding():
    circle = [[math.cos(math.tau * n / 9), math.sin(math.tau * n / 9)] for n in range(10)]
    assert circle[0] != circle[-1]
    for value in (polygon(circle), with_crs("urn:ogc:def:crs:OGC:1.3:CRS84")):
        assert not read_outline(value).notes


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (polygon(twisted(0.3)), "crosses itself"),
        # The sweep drops one of a kink's two edges, and here both are crossed again.
        (polygon([*OVERSHOT_CORNER[:4], [0.5, -2], [0, 0]]), "crosses itself"),
        (polygon(FIELD, square(0.8, 0.1, 1.1, 0.2)), "crosses itself"),
        (
            polygon(FIELD, [[0.8, 0.1], [1 - METRE, 0.1], [2, 0.15], [1 - METRE, 0.2], [0.8, 0.1]]),
            "not inside",
        ),
        (features(LABEL, ROAD), "not a 'Point'"),
        (features(polygon(FIELD), {"type": "Circle"}), "not a 'Circle'"),
        (with_crs("NAD83 / UTM zone 10N"), "convert it"),
        (with_crs("EPSG:4267"), "convert it"),  # NAD27, which is up to 100 m off
        (polygon(square(179, 0, 180.00001, 1)), "180.00001 is outside"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_large_flaw_is_still_refused(value, cause):
    with pytest.raises(InvalidInput, match=cause):
        Polygon(GEO, read_outline(value))


def test_degrees_may_overshoot_by_a_rounding_error():
    past = 180.0000000000001
    assert GEO.position(f"90.00000000000001,{past}") == (90, 180)
    assert GEO.position((-90.0000004, -past)) == (-90, -180)
    for space, position in (GEO, "0,180.00001"), (parse_space("box:0,0:90,180"), f"0,{past}"):
        with pytest.raises(InvalidInput, match="outside"):
            space.position(position)
    region = Polygon(GEO, read_outline(polygon(square(179, -90.00000000000001, past, 0))))
    assert [region.rank((-45.0, lon)) for lon in (180.0, -180.0, -179.999)] == [0, 0, None]


@pytest.mark.parametrize("seed", range(2))
def test_a_province_with_kinks_is_answered_as_shapely_answers_it(seed):
    rng = Random(seed)
    exact = json.dumps(province(rng, 11_000))
    noisy = json.loads(exact, parse_float=lambda text: float(text) + Random(text).gauss(0, 3e-4))
    read = read_outline(features(noisy, LABEL))
    assert any("crosses itself slightly" in note for note in read.notes)
    # Each part is given by itself, as shapely's even-odd rule would span overlapping ones.
    shapes = list(shapely.geometry.shape(noisy).geoms)
    shapely.prepare(shapes)
    vertices = rng.sample(shapely.get_coordinates(shapes).tolist(), 300)
    points = [(x + rng.gauss(0, 0.002), y + rng.gauss(0, 0.002)) for x, y in vertices]
    expected = [bool(shapely.intersects_xy(shapes, x, y).any()) for x, y in points]
    assert 50 < sum(expected) < 250
    assert list(map(Outline.unpack(read.packed).holds, points)) == expected


def test_past_the_limit_a_polygon_is_refused_before_its_vertices_are_read():
    with pytest.raises(InvalidInput, match="1,000,004 vertices, more than the limit of 1,000,000"):
        read_outline(parts([["not a position"] * 5], [[None] * (limits.POLYGON_VERTICES + 1)]))
    with pytest.raises(InvalidInput, match="more than the limit"):
        Outline.unpack([[bytes(16 * (limits.POLYGON_VERTICES + 2))]])
    too_long = cli("within", "--polygon", "-", input=" " * (limits.FILE_BYTES + 1))
    assert (too_long.returncode, "larger than 32 MiB" in too_long.stderr) == (2, True)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_a_packed_ring_must_be_finite(bad):
    with pytest.raises(InvalidInput, match="finite"):
        Outline.of([[[(0, 0), (1, bad), (1, 1), (0, 0)]]])


def test_only_a_peer_of_edition_2_is_sent_more_than_10_000_vertices():
    def unknown(vertices, edition):
        return Query.of("within", {"outline": [[bytes(16 * (vertices + 1))]]}).newer_than(edition)

    assert unknown(10_001, 1) == ["a polygon of more than 10,000 vertices"]
    assert unknown(10_000, 1) == unknown(10_001, 2) == []


async def test_the_library_logs_the_notes(caplog):
    async with quadpeer.Peer((0.5, 0.5), name="alone") as peer:
        found = await peer.within(polygon=FLAWS["a label"][0])
    assert [each.name for each in found] == ["alone"]
    assert "skipped 1 Point" in caplog.text
