"""Awkward places on the globe."""

import math

import pytest

import quadpeer
from tests.support import overlay


async def names_within(peer, *arguments, **options):
    result = await peer.within(*arguments, **options)
    assert result.complete
    return [match.name for match in result.peers]


async def test_across_the_antimeridian():
    async with overlay([(0, 179.5), (0, -179.5), (0, 0)], space="geo") as peers:
        for peer in peers[:2]:
            result = await peers[2].within(peer.position, radius="200km")
            assert [match.distance for match in result.peers] == [
                0,
                pytest.approx(111_195, abs=0.5),
            ]
        assert await names_within(peers[2], box="-10,170:10,-170") == ["p0", "p1"]
        assert await names_within(peers[0], box="-10,-170:10,170") == ["p2"]


async def test_at_the_poles():
    async with overlay([(-90, 0), (89.9, 100), (89.9, -100)], space="geo") as peers:
        assert sorted(await names_within(peers[0], (90, 0), 100_000)) == ["p1", "p2"]
        assert await names_within(peers[1], (-90, 123), 0) == ["p0"]


async def test_the_edge_of_a_radius_is_inside_and_a_larger_one_loses_no_one():
    async with overlay([(59.9, 10.7), (48.9, 2.4), (-59.9, -169.3)], space="geo") as peers:
        centre = peers[0].position
        distances = [match.distance for match in (await peers[1].nearest(centre, k=3)).peers]
        found = [await names_within(peers[2], centre, radius) for radius in (*distances, 50e6)]
    assert distances[0] == 0
    assert found == [["p0"], ["p0", "p1"], ["p0", "p1", "p2"], ["p0", "p1", "p2"]]


async def test_shared_positions_float_steps_and_cuts():
    step = [(10.1, 20.1), (math.nextafter(10.1, 90), 20.1)]
    positions = [(59.9, 10.7)] * 5 + step + [(0, 0), (45, 90), (90, 180), (-90, -180), (0, -90)]
    async with overlay(positions, space="geo") as peers:
        for peer in peers:
            assert sorted(await names_within(peer, (0, 0), 50e6)) == sorted(p.name for p in peers)
            assert await names_within(peer, (59.9, 10.7), 0) == ["p0", "p1", "p2", "p3", "p4"]
            found = await peer.search((59.9, 10.7))
            assert (found.peer.position, found.in_area) == ((59.9, 10.7), True)


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        ((95, 10), r"latitude 95 is outside -90 to 90 \(lat,lon swapped\?\)"),
        ((95, 100), "latitude 95 is outside -90 to 90$"),
        ((10, 181), "longitude 181"),
        ("nan,0", "finite"),
        ("0,inf", "finite"),
        ((1, 2, 3), "has 3 numbers, but the space geo takes 2"),
    ],
)
async def test_impossible_positions_are_refused_with_the_cause(position, cause):
    with pytest.raises(quadpeer.InvalidInput, match=cause):
        quadpeer.Peer(position, space="geo")
    async with overlay([(0, 0)], space="geo") as (peer,), quadpeer.connect(peer.address) as client:
        with pytest.raises(quadpeer.InvalidInput, match=cause):
            await client.within(position, radius=1)
        with pytest.raises(quadpeer.InvalidInput, match="not negative"):
            await client.within((0, 0), radius="-5km")


@pytest.mark.parametrize(
    "text",
    [
        *("51.5N,0.1W", "51.5n 0.1w", "N51.5 W0.1", "N 51.5, W 0.1", "0.1W,51.5N", "51.5N0.1W"),
        *("51.5° N, 0.1° W", "51.5°,-0.1°", "51,5N 0,1W", "51.5N,-0.1", "51.5 North, 0.1 West"),
        *("51°30'N 0°6'W", "51°30′00″N, 0°06′00″W", "51º30’0’’N;0º6’0’’W", "51°30' -0°6'"),
        *("N 51° 30.000 W 000° 06.000", "51 30 N 0 6 W", "51:30:00N/0:06:00W", "51-30N 000-06W"),
        *("51d30m0sN 0d6m0sW", "5130N00006W", "513000N 0000600W", "+5130-00006", "+51.5-000.1/"),
        *("geo:51.5,-0.1", "GEO:51.5,-0.1,35;crs=WGS84;u=10", "geo:51.5,-0.1?z=12"),
        *("geo:0,0?q=51.5,-0.1(London)", "(51.5N, 0.1W)"),
    ],
)
def test_degrees_as_people_write_them(text):
    assert quadpeer.Peer(text, space="geo").position == pytest.approx((51.5, -0.1), abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        *("51.5N", "51,5N", "51.5N,0.1S", "-51.5S,0.1W", "51.5N,0.1O", "51.5 N 0.1", "51°30'"),
        *("51°60'N 0°6'W", "51.5°30'N 0°6'W", "51.5N,0.1W,3", "91N,0E", "0N,181W", "N,W"),
        *("geo:51.5", "geo:51.5,-0.1;crs=moon", "geo:0,0?q=10,12 High Street", "geo:95,0"),
    ],
)
def test_degrees_that_are_wrong_or_unclear_are_refused(text):
    with pytest.raises(quadpeer.InvalidInput):
        quadpeer.Peer(text, space="geo")


async def test_queries_take_degrees_too():
    async with overlay([(51.5, -0.1), (51.5, 0.1)], space="geo") as peers:
        async with quadpeer.connect(peers[1].address) as client:
            assert await names_within(client, "51°30'N 0°6'W", radius=1) == ["p0"]
        for box in ("51N,1W:52N,0W", "geo:51,-1:geo:52,0"):
            assert await names_within(peers[1], box=box) == ["p0"]
