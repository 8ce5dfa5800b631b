"""A few seeds of the mixed-fault trial. `scripts/soak mixed replacement` runs it at full size."""

import os
import subprocess
import sys

import pytest

from scripts.measure.mixed import one_harmless_fault
from scripts.measure.undoing import failing_seed
from tests.trials.mixed.replacement import replacement
from tests.trials.mixed.trial import mixed_faults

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
@pytest.mark.parametrize("undoing", ["send acts on an unfinished walk", "joiners admit each other"])
def test_the_trial_fails_without_a_safeguard(undoing):
    """The other two take some dozens of seeds, and are left to `scripts/soak undone`."""
    assert failing_seed(undoing, range(2000)) is not None


@pytest.mark.parametrize(
    ("seed", "owed"),
    [
        (3, "results owed across dead links"),
        (7, "searches owed during leaves"),
        (5, "searches owed during joins"),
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
