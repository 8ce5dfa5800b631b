"""Two versions side by side: searches, region queries on a LAN, start-up and memory. Linux only.

They take turns, so that a slow spell of the machine hits them alike. Each trial has fresh processes
and fresh overlays, since both differ by chance, and the noise is taken from the trials' spread.
"""

import contextlib
import json
import math
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median, stdev
from subprocess import DEVNULL, PIPE
from typing import Any

from quadpeer.cli.shell.output import print_table
from scripts.measure.common import placed, verdict
from scripts.measure.compare_overlay import QUERIES, SEARCHES
from scripts.measure.processes import resident_megabytes
from scripts.measure.release import RELEASE, Version, install, working_tree

_TRIALS, _STUDENTS_T = 8, 3.5  # for 99%, with 7 degrees of freedom
_ROUNDS = 6
_NOISE_MAX = 0.15
_IDLE_SECONDS = 3
_MEMORY = "an idle peer, MB"

Pair = tuple[float, float]  # the earlier version's figure, and the later one's


class Overlay:
    def __init__(self, version: Version, placement: str, peers: int, seed: int) -> None:
        self.version, self._peers = version, peers
        self._process = version.start(
            "-m", "scripts.measure.compare_overlay", stdin=PIPE, stdout=PIPE
        )
        space, sites = placed(placement, peers, seed)
        self._address = self._ask(space.name, sites)

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def settle(self) -> None:
        self._command("check", f"--expect={self._peers}", "--wait=120", "--via", self._address)

    def work(self, seed: int, job: str) -> float:
        return self._ask(job, seed)

    def version_time(self, _seed: int) -> float:
        return self._command("--version")

    def client_time(self, _seed: int) -> float:
        return self._command("search", "0.5,0.5", "--via", self._address)

    def peer_time(self, _seed: int) -> float:
        began = time.perf_counter()
        with self._peer():
            return 1000 * (time.perf_counter() - began)

    def idle_memory(self, _seed: int) -> float:
        with self._peer("--join", self._address) as pid:
            time.sleep(_IDLE_SECONDS)
            return resident_megabytes(pid)

    def _ask(self, *request: object) -> Any:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def _command(self, *words: str) -> float:
        began = time.perf_counter()
        self.version.output("-m", "quadpeer", *words)
        return 1000 * (time.perf_counter() - began)

    @contextlib.contextmanager
    def _peer(self, *options: str) -> Iterator[int]:
        """The block begins when it listens."""
        words = "-m", "quadpeer", "run", "--at=0.5,0.5", "--listen=127.0.0.1:0", *options
        with self.version.start(*words, stdout=PIPE, stderr=DEVNULL) as process:
            try:
                assert "reachable" in process.stdout.readline(), "the peer did not start"
                yield process.pid
            finally:
                process.kill()


Measure = Callable[[Overlay, int], float]

_OVERLAYS: dict[tuple[str, int], dict[str, Measure]] = {
    ("airports", 256): {name: partial(Overlay.work, job=name) for name in QUERIES},
    ("uniform", 64): {
        SEARCHES: partial(Overlay.work, job=SEARCHES),
        "`quadpeer --version`, ms": Overlay.version_time,
        "`quadpeer search`, ms": Overlay.client_time,
        "`quadpeer run` until it listens, ms": Overlay.peer_time,
        _MEMORY: Overlay.idle_memory,
    },
}


def _in_turns(measure: Measure, overlays: list[Overlay], seeds: range) -> list[Pair]:
    pairs = []
    for seed in seeds:
        order = overlays if seed % 2 else overlays[::-1]
        figures = {overlay: measure(overlay, seed) for overlay in order}
        pairs.append((figures[overlays[0]], figures[overlays[1]]))
    return pairs


def _trial(versions: list[Version], trial: int) -> Iterator[tuple[str, list[Pair]]]:
    for (placement, peers), measures in _OVERLAYS.items():
        with contextlib.ExitStack() as stack:
            overlays = [
                stack.enter_context(contextlib.closing(Overlay(version, placement, peers, trial)))
                for version in versions
            ]
            for overlay in overlays:
                overlay.settle()
            for name, measure in measures.items():
                if name == _MEMORY:
                    yield name, _in_turns(measure, overlays, range(1))
                else:  # the first round warms up
                    seeds = range(trial, trial + 1 + _ROUNDS)
                    yield name, _in_turns(measure, overlays, seeds)[1:]


def ratio_and_noise(trials: list[list[Pair]]) -> tuple[float, float]:
    """Later over earlier, and the share of it that the 99% confidence interval spans each way."""
    ratios = [median(later / earlier for earlier, later in pairs) for pairs in trials]
    error = stdev(map(math.log, ratios)) / math.sqrt(len(ratios))
    return geometric_mean(ratios), math.expm1(_STUDENTS_T * error)


async def run(before: str = RELEASE, after: str | None = None) -> None:
    """`after` is by default the working tree."""
    trials: dict[str, list[list[Pair]]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        versions = [
            install(before, Path(folder, "earlier")),
            install(after, Path(folder, "later")) if after else working_tree(),
        ]
        earlier, later = (version.name for version in versions)
        print(f"\n{later} beside {earlier}: {_TRIALS} trials of {_ROUNDS} rounds", flush=True)
        for trial in range(_TRIALS):
            for name, pairs in _trial(versions, trial):
                trials[name].append(pairs)
            print(f"  trial {trial + 1} is done", flush=True)
    _report(trials)


def _report(trials: dict[str, list[list[Pair]]]) -> None:
    rows, ratios = [], {name: ratio_and_noise(each) for name, each in trials.items()}
    for name, (ratio, noise) in ratios.items():
        columns = zip(*(pair for pairs in trials[name] for pair in pairs), strict=True)
        figures = [f"{m:,.0f}" if m >= 100 else f"{m:.3g}" for m in map(median, columns)]
        rows.append([name, *figures, f"{ratio:.3f}", f"±{noise:.1%}"])
    print_table(rows, ["", "EARLIER", "LATER", "RATIO", "NOISE"])
    for name, (ratio, noise) in ratios.items():
        what = f"{name.removesuffix(', ms')}, later over earlier"
        if name == SEARCHES:
            verdict(what, round(ratio, 3), at_least=round(1 / (1 + noise), 3))
        elif name != _MEMORY:
            verdict(what, round(ratio, 3), at_most=round(1 + noise, 3))
    # On a busy machine the noise would excuse anything.
    verdict("the largest noise", round(max(n for _, n in ratios.values()), 3), at_most=_NOISE_MAX)
    verdict(_MEMORY, round(max(later for ((_, later),) in trials[_MEMORY]), 1), at_most=40)
