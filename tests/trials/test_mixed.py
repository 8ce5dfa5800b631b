"""A few seeds of the mixed-fault trial. `scripts/soak mixed replacement` runs it at full size."""

import os
import subprocess
import sys

import pytest

from scripts.measure.mixed import one_harmless_fault
from scripts.measure.undoing import failing_seed
from tests.trials.mixed.replacement import replacement
from tests.trials.mixed.trial import mixed_faults

ONCE_FAILED = {
    587000831: "late replies of a crashed peer kept raising its timeout",
    587000888: "walks from before an offer held up the choice of the asker's own instance",
    638387123: "the oracle judged a lost member before it had heard of the eviction",
    693693000: "three slow walks held up the walk of a later choice",
    476127203: "the same, among peers at one position",
    476127263: "a displaced joiner still believed that it ended the list",
    438262562: "a restarted founder told a subscriber that its area had no services",
    438262749: "a restarted founder ended a search in an area that it had not explored",
    664640509: "a restarted founder that was still alone answered visits",
    664640699: "the oracle blamed a search that had ended on the far side of a partition",
    664640710: "a choice ended between two pages of its coordinator's matches",
    664640981: "a late copy of an old summary replaced a newer one",
    664641291: "overtaken replies of a crashed peer raised its timeout step by step",
    664641510: "the last questions did not wait for a quarantine that slow peers had lengthened",
    664641787: "the oracle blamed a walk that had crossed a one-way partition as it healed",
    664641870: "the oracle placed a joiner with another joiner, and not with their founder",
    664641902: "the oracle never closed a rift between peers that others lay between",
    293232446: "the oracle blamed a last peer that had been handed a successor that had stopped",
    293233899: "the same, under loss",
}
REPLAY = """
from tests.trials.mixed.trial import mixed_faults
for seed in (1, 7):
    report = mixed_faults(seed)
    print(report.story(), sorted(report.counts.items()))
"""


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 9))]
)
def test_mixed_faults(seed):
    report = mixed_faults(seed)
    assert not report.violations, report.story()
    assert report.counts["answers"] > report.counts["answers incomplete"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", ONCE_FAILED)
def test_a_seed_that_once_failed(seed):
    report = mixed_faults(seed)
    assert not report.violations, report.story()


@pytest.mark.slow
@pytest.mark.parametrize("undoing", ["send acts on an unfinished walk", "joiners admit each other"])
def test_the_trial_fails_without_a_safeguard(undoing):
    """The other two take some dozens of seeds, and are left to `scripts/soak undone`."""
    assert failing_seed(undoing, range(2000)) is not None


@pytest.mark.parametrize(
    ("seed", "owed"),
    [
        (3, "results owed across dead links"),
        (7, "searches owed during leaves"),
        (2, "searches owed during joins"),
    ],
)
def test_a_harmless_fault_fails_nothing(seed, owed):
    report = one_harmless_fault(seed)
    assert not report.violations, report.story()
    assert report.counts[owed] > 0


@pytest.mark.slow
def test_a_seed_replays_exactly_in_any_process():
    def replay(hash_seed, allocator):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed, "PYTHONMALLOC": allocator}
        return subprocess.check_output([sys.executable, "-c", REPLAY], env=environment, text=True)

    first = replay("1", "pymalloc")
    assert "all faults stop" in first
    assert first == replay("2", "malloc")


def test_answers_stay_complete_while_peers_are_replaced():
    report = replacement(seed=1, peers=128, periods=10, crash_share=0.5)
    assert not report.violations, report.story()
    assert report.counts["answers incomplete"] <= 0.01 * report.counts["answers"]
