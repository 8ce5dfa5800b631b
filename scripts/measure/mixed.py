"""The parts of scripts/soak that run under the oracle: mixed faults, and steady replacement."""

import gc
import secrets
import time
from collections import Counter
from dataclasses import replace

from scripts.measure.common import percentile, verdict
from scripts.measure.scaling import each_in_parallel, in_parallel
from scripts.measure.undoing import UNDOINGS, failing_seed
from tests.trials.mixed import replacement as churn
from tests.trials.mixed.recovery import READY_PERIODS, REPAIR_PERIODS
from tests.trials.mixed.trial import mixed_faults, plan_of, run
from tests.trials.oracle.choices import AVAILABILITY
from tests.trials.oracle.report import Report, Wrong

SEEDS = range(2000)
_FAILURES_SHOWN = 40
_SEEDS_A_LINE = 250  # of progress
_HARMLESS = "cut links", "leave", "join"
_HARMLESS_SEEDS = 300
MOST_EXCUSED = 0.04  # an oracle that excuses more would prove little
_SEEDS_TO_JUDGE_EXCUSES = 100  # one seed with a long partition may rightly excuse far more


def fresh_seeds(count: int) -> range:
    """A range of seeds that is new in each run. A fixed one would find no new faults."""
    first = secrets.randbelow(10**9)
    return range(first, first + count)


def seed_range(text: str) -> range:
    first, colon, stop = text.rpartition(":")
    if not (seeds := range(int(first or 0), int(stop)) if colon else fresh_seeds(int(stop))):
        raise ValueError(f"{text} holds no seed")
    return seeds


def _timed(seed: int) -> tuple[Report, float]:
    began = time.process_time()
    gc.collect()
    gc.disable()
    report = mixed_faults(seed)
    report.timeline.clear()
    return report, time.process_time() - began


def mixed(seeds: range | None = None) -> None:
    seeds = seeds or fresh_seeds(len(SEEDS))
    print(f"\nMixed faults; repeat with --seeds {seeds.start}:{seeds.stop}", flush=True)
    reports, failed, seconds = [], {}, 0.0
    outcomes = each_in_parallel(_timed, [(seed,) for seed in seeds])
    for seed, (report, cpu_time) in zip(seeds, outcomes, strict=True):
        reports.append(report)
        seconds += cpu_time
        if report.violations:
            failed[seed] = report
        if report.violations and len(failed) <= _FAILURES_SHOWN:
            first = str(report.violations[0]).strip()
            print(f"  seed {seed}, first of {len(report.violations)}: {first}", flush=True)
        if len(reports) % _SEEDS_A_LINE == 0:
            print(f"  {len(reports):,} seeds done, and {len(failed)} failed", flush=True)
    for kind in Wrong:
        guilty = [seed for seed, r in failed.items() if any(v.kind is kind for v in r.violations)]
        if guilty:
            shown = " ".join(map(str, guilty[:_FAILURES_SHOWN]))
            print(f"  {kind.name} in {len(guilty)} seeds: {shown}")
    if failed:
        print(f"  {len(failed)} seeds fail; replay one with scripts/soak mixed --seed N")
    print(f"  {seconds / len(seeds):.2f} s of CPU a seed")
    _summarize(reports)


def one_harmless_fault(seed: int) -> Report:
    """The seed's peers and times, on a reliable network, with only one kind of fault."""
    plan, kind = plan_of(seed), _HARMLESS[seed % len(_HARMLESS)]
    faults = tuple((at, kind) for at, _ in plan.faults[:3])
    return run(replace(plan, latency=plan.latency.replace("tail", "geo"), loss=0, faults=faults))


def harmless() -> None:
    """Runs faults under which no query may give up. Few mixed seeds have only such faults."""
    seeds = fresh_seeds(_HARMLESS_SEEDS)
    print(f"\nOnly dead links, leaves or joins; seeds {seeds.start}:{seeds.stop}", flush=True)
    reports = in_parallel(one_harmless_fault, [(seed,) for seed in seeds])
    for report in [report for report in reports if report.violations][:_FAILURES_SHOWN]:
        print(f"  {report.setting}: {report.violations[0]}")
    _summarize(list(reports))


def undone() -> None:
    print("\nWith one safeguard undone, a seed of the mixed-fault trial that fails")
    found = in_parallel(failing_seed, [(n, SEEDS) for n in UNDOINGS])
    for name, seed in zip(UNDOINGS, found, strict=True):
        verdict(name, len(SEEDS) if seed is None else seed, at_most=SEEDS[-1])


def replay(seed: int) -> None:
    report = mixed_faults(seed)
    print(report.story())
    _summarize([report])


def _summarize(reports: list[Report]) -> None:
    counts = sum((report.counts for report in reports), Counter[str]())

    def share(what: str, how: str) -> str:
        part = counts[f"{what} {how}"]
        return f"{part:,} {how} ({part / max(counts[what], 1):.2%})"

    for what, outcomes in (
        ("answers", ["incomplete", "excused"]),
        ("searches", ["unanswered", "excused"]),
        ("deliveries", ["excused"]),
        ("choices", ["excused"]),
        ("look-ups", ["excused"]),
    ):
        print(f"  {counts[what]:,} {what}: {', '.join(share(what, how) for how in outcomes)}")
    for what in (
        "overlays left in parts",
        "joiners left with no seed",
        "watch events",
        "results owed with no fault",
        "results owed across dead links",
        "searches owed during leaves",
        "searches owed during joins",
    ):
        print(f"  {what}: {counts[what]:,}")
    if repairs := [r.repair_periods for r in reports if r.repair_periods is not None]:
        print(
            f"  periods until all are ready, of {READY_PERIODS} allowed, and {REPAIR_PERIODS} "
            "for the edges: "
            f"median {percentile(repairs, 0.5):.1f}, most {max(repairs):.1f}"
        )
    for what in "choices", "look-ups":
        own, calm = (counts[f"{what} with {how}"] for how in ("an own instance", "no fault"))
        print(f"  {counts[what]:,} {what}: {own:,} with an own instance, {calm:,} with no fault")
        owed = counts[f"{what} owed"]
        served = 1 - counts[f"{what} unserved"] / max(owed, 1)
        verdict(f"share of {owed:,} owed {what} served in time", served, at_least=AVAILABILITY)
    # Look-ups are left out, as they are many and mostly repeats, and would dilute the share.
    judged = max(counts["answers"] + counts["choices"], 1)
    excused = (counts["answers excused"] + counts["choices excused"]) / judged
    if len(reports) >= _SEEDS_TO_JUDGE_EXCUSES:
        verdict("share of answers and choices that are excused", excused, at_most=MOST_EXCUSED)
    found = Counter(violation.kind for report in reports for violation in report.violations)
    for kind in Wrong:
        verdict(kind.value, found[kind], at_most=0)


def replacement() -> None:
    print("\n1,024 peers, 1% replaced each period, 40 periods", flush=True)
    ways = {"half crash and half leave": 0.5, "all crash": 1.0}
    reports = in_parallel(churn.replacement, [(1, 1024, 40, share) for share in ways.values()])
    for way, report in zip(ways, reports, strict=True):
        for violation in report.violations[:5]:
            print(f"  {violation}")
        answers = report.counts["answers"]
        complete = 1 - report.counts["answers incomplete"] / answers
        verdict(f"{way}: share of {answers:,} answers that are complete", complete, at_least=0.99)
        inexact = len(report.violations) + report.counts["answers excused"]
        verdict(f"{way}: answers that are not exact", inexact, at_most=0)
