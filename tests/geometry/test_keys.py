import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import QuadDivision, Site
from quadpeer.geometry.keys import Area, shared_bits
from quadpeer.geometry.notation import format_position, to_position, to_radius
from quadpeer.geometry.spaces import parse_space

UNIT = parse_space("unit")
PAPER = [
    Site(f"v{i + 1}", p) for i, p in enumerate([(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)])
]
SPACES = [
    *(parse_space("unit", dimensions) for dimensions in (1, 2, 3, 8, 16)),
    parse_space("geo"),
    parse_space("box:-3.7,0.1,0:120,80,0.3"),
]


@st.composite
def populations(draw):
    """Many of the coordinates lie on a cut, a float step beside one, or are shared."""
    space = draw(st.sampled_from(SPACES))
    axes = []
    for low, high in zip(space.low, space.high, strict=True):
        cuts = [min(low + (high - low) * eighth / 8, high) for eighth in range(9)]
        beside = [math.nextafter(cut, low) for cut in cuts]
        axes.append(st.sampled_from(cuts + beside) | st.floats(low, high))
    positions = draw(st.lists(st.tuples(*axes), min_size=1, max_size=8))
    return space, [Site(f"p{i}", position) for i, position in enumerate(positions + positions[:1])]


def test_the_papers_example():
    division = QuadDivision(UNIT, PAPER)
    assert division.order == [0, 1, 2, 3]
    leaves = [(leaf.low, leaf.high, leaf.stop - leaf.start) for leaf in division.leaves()]
    assert len(leaves) == 5
    assert ((0.0, 0.0), (0.5, 0.5), 0) in leaves
    assert [(area.low, area.high) for area in division.areas(0)] == [
        ((0.5, 0.0), (1.0, 1.0)),
        ((0.0, 0.0), (0.5, 0.5)),
        ((0.25, 0.5), (0.5, 1.0)),
    ]
    keys = [UNIT.peer_key(position, name) for name, position in PAPER]
    assert keys == sorted(keys)


@given(populations())
@settings(max_examples=60)
def test_keys_agree_with_the_literal_division(population):
    space, sites = population
    division = QuadDivision(space, sites)
    keys = [space.peer_key(position, name) for name, position in sites]
    assert division.order == sorted(range(len(sites)), key=keys.__getitem__)
    for v, key in enumerate(keys):
        areas = division.areas(v)
        for w in set(range(len(sites))) - {v}:
            assert division.holds(areas[shared_bits(key, keys[w], space.bits)], w)
        low, high = space.bounds(Area.around(key, len(areas), space.bits))
        leaf = division.leaf[v]
        assert low + high == pytest.approx(leaf.low + leaf.high, abs=1e-12)


@pytest.mark.parametrize(
    ("point", "low", "high"),
    [
        ((0.5, 0.5), (0.5, 0.5), (1.0, 1.0)),
        ((1.0, 1.0), (0.5, 0.5), (1.0, 1.0)),
        ((0.0, 0.0), (0.0, 0.0), (0.5, 0.5)),
        ((math.nextafter(0.5, 0), 0.5), (0.0, 0.5), (0.5, 1.0)),
    ],
)
def test_a_point_on_a_cut_belongs_to_the_larger_side(point, low, high):
    assert UNIT.bounds(Area.around(UNIT.point_key(point), 2, UNIT.bits)) == (low, high)


def test_in_geo_west_comes_first_and_then_north():
    geo = parse_space("geo")
    ordered = [(10.0, -1e-20), (-10.0, -100.0), (10.0, 0.0), (-1e-20, 100.0)]
    assert sorted(ordered, key=geo.point_key) == ordered


def test_two_peers_with_one_name_and_position_cannot_be_divided():
    with pytest.raises(InvalidInput, match="two peers are named 'v1'"):
        QuadDivision(UNIT, [PAPER[0], PAPER[0]])


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=16))
def test_a_printed_position_can_be_pasted_back(position):
    assert to_position(format_position(position)) == tuple(position)


@pytest.mark.parametrize(
    ("text", "metres"), [("50km", 50_000), ("3mi", 4828.032), ("2 KM", 2000), ("1e3", 1000), (7, 7)]
)
def test_radii(text, metres):
    assert to_radius(text, geo=True) == pytest.approx(metres)


@pytest.mark.parametrize(
    ("text", "dimensions", "cause"),
    [
        ("torus", 2, "unknown space"),
        ("unit", 17, "1 to 16 dimensions"),
        ("box:0,0", 2, "LOW:HIGH"),
        ("box:0,0:1", 2, "count of numbers"),
        ("box:0,5:1,5", 2, "below"),
        ("box:0:1e308", 1, "reaches beyond"),
    ],
)
def test_wrong_spaces(text, dimensions, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_space(text, dimensions)
