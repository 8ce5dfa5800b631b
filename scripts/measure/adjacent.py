"""Adjacent leaves under random schedules, and the same with each safeguard of leaving taken out."""

from scripts.measure.common import verdict
from scripts.measure.scaling import in_parallel
from tests.trials.leaves.safeguards import EXPLAINED_IN, SAFEGUARDS, without
from tests.trials.leaves.schedules import EVICTION_SHARE, adjacent_leaves

_SEEDS = range(10_000)
_SEEDS_A_SAFEGUARD = range(500)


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


def safeguards() -> None:
    print(f"\nEach safeguard of leaving taken out, {len(_SEEDS_A_SAFEGUARD)} schedules")
    cases = [(name, _SEEDS_A_SAFEGUARD) for name in (None, *SAFEGUARDS)]
    intact, *outcomes = in_parallel(without, cases)
    verdict("failures with none taken out", int(bool(intact.failure)), at_most=0)
    if intact.failure:
        return
    unexplained = 0
    for name, outcome in zip(SAFEGUARDS, outcomes, strict=True):
        if outcome.failure:
            print(f"  {name}: {outcome.failure}")
            continue
        place = EXPLAINED_IN.get(name)
        unexplained += not (place and place.__doc__)
        print(
            f"  {name}: passes, with {outcome.messages / intact.messages:.2f} times the messages "
            f"and {outcome.search_time / intact.search_time:.2f} times the search time; "
            + (f"see {place.__name__}" if place else "UNEXPLAINED")
        )
    verdict("safeguards that no trial needs and no comment explains", unexplained, at_most=0)
