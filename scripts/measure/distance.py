"""Region queries over distance: their latency in direct round trips, and their messages."""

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
from scripts.measure.release import ROOT, Version, working_tree

SIMULATED, REAL = 1024, 256
_LISTINGS_AT_ONCE, _LOSS = 20, 0.05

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


def _report_messages(title: str, played: Played) -> None:
    print(f"\nMessages a query, {title}; an idle peer sends {played[0][1]['idle']:.2f} a period")
    rows = [
        [asked.case.title, f"{result['messages']:,.1f}"] for _, asked, result in _rounds(played)
    ]
    print_table(rows, ["", "MESSAGES"])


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


def simulated(tree: Version) -> dict[str, dict[Case, Figures]]:
    print(f"\n{SIMULATED:,} simulated peers at airports, geo latency", flush=True)
    wide = scenes(SIMULATED)
    played = _simulate(tree, wide)
    now = _report_latencies(played)
    _report_messages("geo latency", played)
    at_once = [scene._replace(in_turn=False) for scene in wide]
    local = _simulate(tree, [scene._replace(delays=None) for scene in at_once])
    _report_messages("on a LAN", local)
    _judge_answers(local)
    _listings_under_loss(tree, at_once[0])
    print(f"\n{SIMULATED:,} simulated peers, several a site, with delays that stray from the map")
    rough = _simulate(tree, scenes(SIMULATED, shared_sites, rough_delays))
    return {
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
    styles = zip("od^", ("#1f6feb", "#8250df", "#1a7f37"), (-0.2, 0, 0.2), strict=True)
    for (label, figures), (marker, colour, shift) in zip(series.items(), styles, strict=True):
        medians = [figures[case].median for case in CASES]
        axis.semilogx(medians, [r + shift for r in rows], marker, color=colour, label=label, ms=5)
    axis.plot([case.target for case in CASES], rows, "k|", markersize=18, label="target")
    ticks = 1, 2, 3, 5, 10, 20
    axis.set_xticks(ticks, map(str, ticks))
    axis.set_yticks(rows, [case.title for case in CASES])
    axis.set(xlabel="median latency, in median round trips", ylim=(len(CASES) - 0.5, -0.5))
    axis.minorticks_off()
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


async def run() -> None:
    series = simulated(working_tree())
    plot(series | await on_sockets(), ROOT / "docs/images/distance.svg")
