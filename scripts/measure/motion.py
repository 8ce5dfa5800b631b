"""The parts of scripts/soak for peers that move, and for watches."""

from scripts.measure.common import percentile, verdict
from scripts.measure.scaling import in_parallel
from tests.trials.mixed import traffic


def motion() -> None:
    print("\n1,024 peers that each move a tenth of the slack a period, 30 periods", flush=True)
    for report, rate in in_parallel(traffic.all_moving, [(seed, 1024, 30) for seed in (1, 2)]):
        for violation in report.violations[:5]:
            print(f"  {violation}")
        answers = report.counts["answers"]
        complete = 1 - report.counts["answers incomplete"] / answers
        verdict("messages a peer a period", rate, at_most=25)
        verdict(f"share of {answers:,} answers that are complete", complete, at_least=0.99)
        inexact = len(report.violations) + report.counts["answers excused"]
        verdict("answers that are not exact", inexact, at_most=0)


def watching() -> None:
    print("\nA watch of 20 among 256 peers, 4 seeds of 150 changes", flush=True)
    runs = in_parallel(traffic.watching, [(seed, 256, 150) for seed in range(4)])
    for what in ("entry", "join", "exit", "leave", "crash"):
        delays = [delay for run in runs for delay in run.delays[what]]
        verdict(
            f"{what}: periods until told, 99th percentile of {len(delays)}",
            percentile(delays, 0.99),
            at_most=5 if what == "crash" else 1,
        )
    verdict(
        "messages a period while all stand still", max(r.idle_messages for r in runs), at_most=10
    )
    verdict("last views that are wrong", sum(not run.is_exact for run in runs), at_most=0)
    print("\nThe same while all nearby move, and one crashes every 20 periods", flush=True)
    each = in_parallel(traffic.crossings, [(seed, 256, 120) for seed in range(4)])
    delays = [delay for run in each for delay in run]
    what = f"a crossing: periods until told, 99th percentile of {len(delays)}"
    verdict(what, percentile(delays, 0.99), at_most=1)
