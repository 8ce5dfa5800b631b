"""A few of the schedules of `scripts/soak leaves`, and a planted bug for each of their checks."""

import pytest

from tests.protocol.membership.test_leaving import SAFEGUARDS
from tests.trials.leaves.schedules import EVICTION_SHARE, adjacent_leaves


@pytest.mark.parametrize("seed", range(20))
def test_adjacent_leaves(seed):
    report = adjacent_leaves(seed)
    assert report.searches and not report.violations, str(report)


@pytest.mark.slow
def test_a_leave_is_rarely_repaired_as_a_crash():
    reports = list(map(adjacent_leaves, range(500)))
    assert [str(report) for report in reports if report.violations] == []
    assert sum(report.has_eviction for report in reports) <= EVICTION_SHARE * len(reports)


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
    with SAFEGUARDS[name][1]():
        reports = map(adjacent_leaves, range(500))
        assert any(check in dict(report.violations) for report in reports)
