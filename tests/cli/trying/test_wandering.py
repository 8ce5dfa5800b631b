"""The tracks of `cluster --speed`."""

from itertools import pairwise

import pytest
from click.testing import CliRunner

from quadpeer.cli.trying.cluster import cluster
from quadpeer.cli.trying.wandering import Wanderer
from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space


def track(space, start, speed, name="a"):
    wanderer = Wanderer(space, Site(name, start), speed)
    return [start, *(wanderer.advance(0.25) for _ in range(1000))]


@pytest.mark.parametrize(
    ("space", "start", "speed"),
    [
        ("geo", (60.0, 10.0), 1.4),
        ("geo", (-17.0, 180.0), 30.0),
        ("geo", (90.0, 0.0), 1e5),
        ("geo", (0.0, 0.0), 2e6),
        ("unit", (1.0,), 0.01),
        ("unit", (0.0,) * 8, 0.2),
        ("box:-5,0.00001:900,2", (900.0, 0.00001), 3.0),
    ],
)
def test_a_track_keeps_its_speed_stays_in_the_space_and_repeats(space, start, speed):
    space = parse_space(space, len(start))
    positions = track(space, start, speed)
    assert [space.position(position) for position in positions] == positions
    steps = [space.distance(*pair) for pair in pairwise(positions)]
    assert steps == pytest.approx([speed / 4] * 1000, rel=0.02)
    assert max(space.distance(start, p) for p in positions) < 130 * speed
    assert positions == track(space, start, speed) != track(space, start, speed, "b")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--speed fast", "--speed 'fast' is not a number"),
        ("--speed -1", "not negative"),
        ("--space unit --speed 5km", "only the geo space"),
        ("--space unit --speed 2", "more than the space is wide"),
        ("--speed 1km --slack 5leagues", "--slack '5leagues' has an unknown unit"),
    ],
)
def test_a_bad_speed_or_slack_is_refused(options, cause):
    with pytest.raises(InvalidInput, match=cause):
        CliRunner().invoke(cluster, options, catch_exceptions=False)
