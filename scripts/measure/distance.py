"""Region queries over distance: their latency in direct round trips, and their messages."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path
from typing import Any, NamedTuple

from quadpeer.cli.shell.output import print_table
from quadpeer.sim.searches import TIMEOUT
from scripts.measure import distance_sockets
from scripts.measure.common import percentile, verdict
from scripts.measure.distance_scenes import (
    CASES,
    LISTING,
    Case,
    Round,
    Scene,
    rough_delays,
    scenes,
    shared_sites,
)
from scripts.measure.release import RELEASE, ROOT, Version, install, working_tree

SIMULATED, REAL = 1024, 256
_LISTINGS_AT_ONCE, _LOSS = 20, 0.05
_IDLE_TOLERANCE = 1.02  # timers have jitter

Played = list[tuple[Scene, dict[str, Any]]]


class Figures(NamedTuple):
    """Latencies are in median round trips."""

    median: float
    p90: float


def _simulate(version: Version, to_play: list[Scene]) -> Played:
    def play(scene: Scene) -> tuple[Scene, dict[str, Any]]:
        return scene, version.json("scripts.measure.distance_simulated", scene.to_json())

    with ThreadPoolExecutor(cpu_count()) as pool:
        return list(pool.map(play, to_play))


def _rounds(played: Played) -> Iterator[tuple[Scene, Round, dict[str, Any]]]:
    for scene, outcome in played:
        for asked, result in zip(scene.rounds, outcome["rounds"], strict=True):
            yield scene, asked, result


def wrong_answers(played: Played) -> int:
    return sum(
        not complete or names != scene.due(asked.case, centre)
        for scene, asked, result in _rounds(played)
        for (_, centre), (_, names, complete) in zip(
            asked.questions, result["answers"], strict=True
        )
    )


def _judge_answers(played: Played) -> None:
    count = sum(len(asked.questions) for _, asked, _ in _rounds(played))
    verdict(f"of {count:,} answers, incomplete or not exact", wrong_answers(played), at_most=0)


def _latencies(played: Played) -> dict[Case, Figures]:
    figures = {}
    for scene, asked, result in _rounds(played):
        seconds, unit = [answer[0] for answer in result["answers"]], scene.round_trip()
        figures[asked.case] = Figures(*(percentile(seconds, p) / unit for p in (0.5, 0.9)))
    return figures


def _report_latencies(played: Played, *, has_targets: bool = True) -> dict[Case, Figures]:
    print(f"  the median round trip is {1000 * played[0][0].round_trip():.0f} ms")
    figures = _latencies(played)
    for case, (median, p90) in figures.items():
        what = f"{case.title} (p90 {p90:.2f}), round trips"
        if has_targets:
            verdict(what, round(median, 2), at_most=case.target)
        else:
            print(f"         {what}: {median:.2f}")
    _judge_answers(played)
    return figures


def _compare_messages(title: str, ours: Played, theirs: Played) -> None:
    print(f"\nMessages a query beside the release, {title}")
    pairs = {
        asked.case.title: (old["messages"], new["messages"])
        for (_, asked, new), (_, _, old) in zip(_rounds(ours), _rounds(theirs), strict=True)
    }
    print_table(
        [
            [name, f"{old:,.1f}", f"{new:,.1f}", f"{new / old:.2f}"]
            for name, (old, new) in pairs.items()
        ],
        ["", "RELEASE", "NOW", "RATIO"],
    )
    verdict(
        "the largest ratio", round(max(new / old for old, new in pairs.values()), 2), at_most=1.5
    )
    old, new = (played[0][1]["idle"] for played in (theirs, ours))
    what = f"idle messages a peer a period ({new:.2f}) over the release's ({old:.2f})"
    verdict(what, round(new / old, 3), at_most=_IDLE_TOLERANCE)


def _compare_times_on_a_lan(ours: Played, theirs: Played) -> None:
    print("\nMedian latency over the release's, where a message takes 1 to 5 ms")
    for (_, asked, new), (_, _, old) in zip(_rounds(ours), _rounds(theirs), strict=True):
        now, then = (percentile([a[0] for a in each["answers"]], 0.5) for each in (new, old))
        what = f"{asked.case.title} ({1000 * now:.0f} and {1000 * then:.0f} ms)"
        verdict(what, round(now / then, 2), at_most=1)


def _listings_under_loss(tree: Version, scene: Scene) -> None:
    origins = {"one peer": [0] * _LISTINGS_AT_ONCE, "a peer each": range(_LISTINGS_AT_ONCE)}
    rounds = [
        Round(LISTING, [(origin, (0.0, 0.0)) for origin in each], _LOSS, TIMEOUT)
        for each in origins.values()
    ]
    lossy = {
        "geo": scene._replace(rounds=rounds),
        "lan": scene._replace(rounds=rounds, delays=None),
    }
    for model, (each, outcome) in zip(lossy, _simulate(tree, [*lossy.values()]), strict=True):
        print(f"\n{_LISTINGS_AT_ONCE} `peers` at once, {_LOSS:.0%} loss, {model} latency")
        for who, result in zip(origins, outcome["rounds"], strict=True):
            slowest = max(answer[0] for answer in result["answers"])
            print(f"  from {who}, the slowest took {slowest:.2f} s of its {TIMEOUT:g}")
        _judge_answers([(each, outcome)])
        verdict("evictions", outcome["evictions"], at_most=0)


def simulated(tree: Version, release: Version) -> dict[str, dict[Case, Figures]]:
    print(f"\n{SIMULATED:,} simulated peers at airports, geo latency", flush=True)
    wide = scenes(SIMULATED)
    # In the release each origin coordinates by itself, so its queries need not take turns.
    at_once = [scene._replace(in_turn=False) for scene in wide]
    ours, theirs = _simulate(tree, wide), _simulate(release, at_once)
    now = _report_latencies(ours)
    print("\nThe release, likewise")
    released = _report_latencies(theirs, has_targets=False)
    _compare_messages("geo latency", ours, theirs)
    local = [scene._replace(delays=None) for scene in at_once]
    ours, theirs = _simulate(tree, local), _simulate(release, local)
    _compare_messages("on a LAN", ours, theirs)
    _compare_times_on_a_lan(ours, theirs)
    _judge_answers(ours)
    _listings_under_loss(tree, at_once[0])
    print(f"\n{SIMULATED:,} simulated peers, several a site, with delays that stray from the map")
    rough = _simulate(tree, scenes(SIMULATED, shared_sites, rough_delays))
    return {
        f"0.1.0, {SIMULATED:,} simulated": released,
        f"{SIMULATED:,} simulated": now,
        f"{SIMULATED:,} simulated, rough delays": _report_latencies(rough, has_targets=False),
    }


async def on_sockets() -> dict[str, dict[Case, Figures]]:
    print(f"\n{REAL} peers at airports on loopback, each datagram delayed by the geo model")
    played = [(scene, await distance_sockets.play(scene)) for scene in scenes(REAL)]
    return {f"{REAL} on sockets": _report_latencies(played)}


def plot(series: dict[str, dict[Case, Figures]], path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "quadpeer", "font.size": 9}
    figure, axis = plt.subplots(figsize=(9, 3.6), layout="constrained")
    rows = range(len(CASES))
    styles = zip(
        "sod^", ("#c2571a", "#1f6feb", "#8250df", "#1a7f37"), (0, -0.2, 0, 0.2), strict=True
    )
    for (label, figures), (marker, colour, shift) in zip(series.items(), styles, strict=True):
        medians = [figures[case].median for case in CASES]
        axis.semilogx(medians, [r + shift for r in rows], marker, color=colour, label=label, ms=5)
    axis.plot([case.target for case in CASES], rows, "k|", markersize=18, label="target")
    ticks = 1, 2, 3, 5, 10, 20, 30, 50
    axis.set_xticks(ticks, map(str, ticks))
    axis.set_yticks(rows, [case.title for case in CASES])
    axis.set(xlabel="median latency, in median round trips", ylim=(len(CASES) - 0.5, -0.5))
    axis.minorticks_off()
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


async def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        series = simulated(working_tree(), install(RELEASE, Path(folder)))
    plot(series | await on_sockets(), ROOT / "docs/images/distance.svg")
