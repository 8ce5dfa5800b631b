"""Adjacent leaves under random schedules."""

from scripts.measure.common import verdict
from scripts.measure.scaling import in_parallel
from tests.trials.leaves.schedules import EVICTION_SHARE, adjacent_leaves

_SEEDS = range(10_000)


def schedules() -> None:
    reports = in_parallel(adjacent_leaves, [(seed,) for seed in _SEEDS])
    searches = sum(report.searches for report in reports)
    print(f"\nAdjacent leaves among 5 or 6 peers, seeds 0 to {_SEEDS[-1]:,}, {searches:,} searches")
    failed = [report for report in reports if report.violations]
    for report in failed[:10]:
        print(report)
    verdict("schedules with a violation", len(failed), at_most=0)
    share = sum(report.has_eviction for report in reports) / len(reports)
    verdict("share in which a leave is repaired as a crash", share, at_most=EVICTION_SHARE)
