"""The pacing policy, as a table."""

from math import inf

import pytest

from quadpeer.protocol.queries import pacing

LAN, WIDE = False, True


@pytest.mark.parametrize(
    ("k", "matches", "visited", "is_wide", "is_indexed", "in_flight"),
    [
        # Without a k, no visit is wasted.
        (None, 0, 0, LAN, False, inf),
        (None, 9, 40, WIDE, True, inf),
        # A LAN is frugal, until the walk has been long.
        (5, 0, 0, LAN, False, 1),
        (5, 0, 96, LAN, False, 13),
        (5, 4, 255, LAN, False, 32),
        (5, 4, 256, LAN, False, 1024),
        (5, 5, 256, LAN, False, 33),
        # A wide network doubles each round until there are k matches.
        (5, 0, 0, WIDE, False, 1),
        (5, 0, 95, WIDE, False, 96),
        (5, 0, 96, WIDE, False, inf),
        (5, 1, 96, WIDE, False, 97),
        (5, 4, 256, WIDE, False, inf),
        (5, 5, 256, WIDE, False, 129),
        # An index leads straight to the matches.
        (5, 0, 40, WIDE, True, 21),
        (5, 0, 96, WIDE, True, inf),
    ],
)
def test_parallelism(k, matches, visited, is_wide, is_indexed, in_flight):
    allowed = pacing.parallelism(k, matches, visited, is_wide=is_wide, is_indexed=is_indexed)
    assert allowed == in_flight


@pytest.mark.parametrize(
    ("population", "spare", "is_wide", "delegates"),
    [(16, inf, WIDE, True), (15, inf, WIDE, False), (32, 31, WIDE, False), (512, inf, LAN, False)],
)
def test_delegation(population, spare, is_wide, delegates):
    assert pacing.should_delegate(population, spare, is_wide=is_wide) is delegates


@pytest.mark.parametrize(
    ("k", "is_lan", "routes"),
    [(1, True, True), (2, True, False), (None, True, False), (None, False, True)],
)
def test_routing(k, is_lan, routes):
    assert pacing.should_route(k, is_lan=is_lan) is routes


@pytest.mark.parametrize(
    ("running", "is_wide", "accepts"), [(3, LAN, True), (4, LAN, False), (50, WIDE, True)]
)
def test_coordinating(running, is_wide, accepts):
    assert pacing.should_coordinate(running, is_wide=is_wide) is accepts
