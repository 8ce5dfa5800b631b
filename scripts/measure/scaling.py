"""The simulator's figures against the size of the overlay, and their plot."""

import gc
import json
import math
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

from quadpeer.cli.shell.output import print_table
from quadpeer.sim.network import Network
from quadpeer.sim.runs.experiment import search_load, simulate
from quadpeer.sim.runs.figures import Figures
from quadpeer.sim.runs.parallel import on_all_cores
from scripts.measure.common import placed, verdict
from tests.trials import scenarios

T = TypeVar("T")

SEEDS = (1, 2, 3)
PLACEMENTS = ("uniform", "airports")
JOINING_STARTS = ("star", "random", "line", "merge")
_COLUMNS = {
    "PERIODS": "periods",
    "MESSAGES": "messages_per_peer",
    "IDLE": "idle_messages_per_peer_period",
    "HOPS": "hops_mean",
    "BUSIEST": "busiest_share",
}


def in_parallel(function: Callable[..., T], cases: list[tuple[Any, ...]]) -> list[T]:
    return list(each_in_parallel(function, cases))


def each_in_parallel(function: Callable[..., T], cases: list[tuple[Any, ...]]) -> Iterator[T]:
    return on_all_cores([partial(function, *case) for case in cases])


def _simulate(
    peers: int, kind: str, start: str, loss: float, seed: int, protocol: str = "fast"
) -> Figures:
    gc.disable()
    figures = simulate(
        *placed(kind, peers, seed), protocol=protocol, start=start, loss=loss, seed=seed
    )
    assert figures.passed, (peers, kind, start, loss, seed)
    return figures


def _worst_of_seeds(
    peers: int, starts: tuple[str, ...], loss: float = 0
) -> dict[tuple[str, str], dict[str, float]]:
    print(f"\n{peers:,} peers, {loss:.0%} loss, the worst of {len(SEEDS)} seeds")
    cases = list(product([peers], PLACEMENTS, starts, [loss], SEEDS))
    runs = list(zip(cases, in_parallel(_simulate, cases), strict=True))
    worst = {
        key: {
            title: max(getattr(figures, name) for case, figures in runs if case[1:3] == key)
            for title, name in _COLUMNS.items()
        }
        for key in product(PLACEMENTS, starts)
    }
    print_table(
        [[*key, *map(str, row.values())] for key, row in worst.items()], ["", "", *_COLUMNS]
    )
    return worst


def _judge(peers: int, periods: int) -> dict[tuple[str, str], dict[str, float]]:
    worst = _worst_of_seeds(peers, JOINING_STARTS)
    for title, target in (
        ("PERIODS", periods),
        ("IDLE", 5),
        ("HOPS", round(0.65 * math.log2(peers), 2)),
    ):
        verdict(title.lower(), max(row[title] for row in worst.values()), at_most=target)
    return worst


def convergence() -> None:
    _judge(64, 6)
    worst = _judge(1024, 6)
    for kind, target in zip(PLACEMENTS, (0.03, 0.10), strict=True):
        verdict(
            f"busiest share, {kind}",
            max(worst[kind, s]["BUSIEST"] for s in JOINING_STARTS),
            at_most=target,
        )
    for starts, loss in ((("corrupt",), 0), ((*JOINING_STARTS, "corrupt"), 0.1)):
        rows = _worst_of_seeds(1024, starts, loss).values()
        verdict("periods", max(row["PERIODS"] for row in rows), at_most=30)


def convergence_large() -> None:
    _judge(10_000, 10)


def _join_in_order(kind: str, order: str) -> list[str]:
    space, sites = placed(kind, 1024, seed=1)
    if order == "sorted":
        sites.sort(key=lambda site: space.point_key(site.position))
    network = Network(space, seed=1)
    hosts = scenarios.join_one_by_one(network, sites)
    assert scenarios.periods_to_legitimate(network) is not None
    load = search_load(network, hosts)
    return [kind, order, f"{load.hops_mean:.2f}", f"{load.busiest_share:.3f}"]


def joins() -> None:
    print("\n1,024 peers that join one by one")
    rows = in_parallel(_join_in_order, list(product(PLACEMENTS, ("random", "sorted"))))
    print_table(rows, ["", "ORDER", "HOPS", "BUSIEST"])


def cost(peers: int) -> tuple[float, float]:
    """Seconds and gigabytes of one `quadpeer simulate`."""
    began = time.monotonic()
    command = [sys.executable, "-m", "quadpeer", "simulate", f"--peers={peers}", "--json"]
    figures = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, gigabytes = time.monotonic() - began, usage.ru_maxrss / 1e6
    cpu = usage.ru_utime + usage.ru_stime
    print(f"\n{figures}\n  {seconds:.0f} s ({cpu:.0f} s of CPU), {gigabytes:.2f} GB")
    return seconds, gigabytes


def cost_of_ten_thousand() -> None:
    seconds, gigabytes = cost(10_000)
    verdict("seconds", round(seconds), at_most=120)
    verdict("gigabytes", round(gigabytes, 2), at_most=1)


def plot() -> None:
    import matplotlib.pyplot as plt

    sizes = {"paper": (1024, 512, 256, 128, 64, 32, 16), "fast": (10_000, 4096, 1024, 256, 64, 16)}
    cases = [(n, "uniform", "star", 0, 1, protocol) for protocol in sizes for n in sizes[protocol]]
    runs = list(zip(cases, in_parallel(_simulate, cases), strict=True))
    rows = [
        [c[5], str(c[0]), *(str(getattr(f, name)) for name in _COLUMNS.values())] for c, f in runs
    ]
    print_table(rows, ["", "PEERS", *_COLUMNS])
    panels = {
        "periods": "Periods to legitimate",
        "idle_messages_per_peer_period": "Idle messages a peer a period",
        "busiest_share": "Share of searches at the busiest peer",
    }
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "quadpeer", "font.size": 9}
    figure, axes = plt.subplots(1, len(panels), figsize=(10, 3), layout="constrained")
    for axis, (name, title) in zip(axes, panels.items(), strict=True):
        for protocol, colour in (("paper", "#c2571a"), ("fast", "#1f6feb")):
            points = [(f.peers, getattr(f, name)) for case, f in runs if case[5] == protocol]
            axis.loglog(
                *zip(*points, strict=True), "o-", color=colour, label=protocol, markersize=4
            )
        axis.set(title=title, xlabel="peers")
        axis.grid(alpha=0.3)
    axes[0].legend()
    Path("docs/images").mkdir(exist_ok=True)
    figure.savefig("docs/images/scaling.svg", metadata={"Date": None, "Creator": None})
