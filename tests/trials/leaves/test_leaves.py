"""A few of the schedules of `scripts/soak leaves`, and a safeguard for each of their checks."""

import pytest

from tests.trials.leaves.safeguards import SAFEGUARDS, without
from tests.trials.leaves.schedules import adjacent_leaves

ONCE_FAILED = {
    768: "a search backed off past its deadline",
    7250: "replies to a leaver's own pings kept it lingering",
}


@pytest.mark.parametrize("seed", [*range(20), *ONCE_FAILED])
def test_adjacent_leaves(seed):
    report = adjacent_leaves(seed)
    assert report.searches and not report.violations, str(report)


@pytest.mark.slow
def test_a_leave_is_rarely_repaired_as_a_crash():
    assert without(None, range(500)).failure is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("those with an edge to it are told", "farewell"),
        ("it answers no search", "search"),
        ("envelopes for it are taken back", "deadline"),
        ("a successor is named", "list"),
    ],
)
def test_a_check_fails_without_a_safeguard(name, check):
    with SAFEGUARDS[name]():
        reports = map(adjacent_leaves, range(500))
        assert any(check in dict(report.violations) for report in reports)


@pytest.mark.slow
def test_a_leaver_that_ignores_requests_for_edges_is_taken_for_crashed():
    assert "eviction" in without("whoever asks for an edge is told", range(500)).failure


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_each_removal_still_fits_the_code(name):
    with SAFEGUARDS[name]():
        assert adjacent_leaves(0).searches
