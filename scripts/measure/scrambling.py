"""Real processes repair every kind of start, in about as many periods as the simulator needs."""

import contextlib
import math
from collections.abc import AsyncIterator
from statistics import median

import quadpeer
from quadpeer.cli.asking.check import survey_until_legitimate
from quadpeer.cli.trying.launcher import Launcher
from quadpeer.sim.live.scrambling import in_order_of_names, scramble
from quadpeer.sim.runs import experiment
from quadpeer.sim.starts import STARTS
from scripts.measure.common import placed, verdict

_PEERS = 64
_SPACE, _SITES = placed("uniform", _PEERS, seed=1)
_FAST_PERIODS = 8
# From one and the same graph, the paper's rules may take twice as long in one run as in another,
# as the peers' timers happen to fall. So medians are compared, and a short period saves time.
_PAPER_SEEDS, _PAPER_PERIOD = (1, 2, 3), 0.25


async def run() -> None:
    print(f"\n{_PEERS} processes scrambled under the accelerated rules, period 1 s")
    async with _overlay("fast", 1.0) as overlay:
        for kind in STARTS:
            periods = await overlay.periods_from(kind, seed=1)
            verdict(f"periods from {kind}", periods, at_most=_FAST_PERIODS)

    print(f"\nThe same under the paper's rules, period {_PAPER_PERIOD} s; medians of 3 seeds")
    async with _overlay("paper", _PAPER_PERIOD) as overlay:
        for kind in STARTS:
            simulated = [_simulated_periods(kind, seed) for seed in _PAPER_SEEDS]
            real = [await overlay.periods_from(kind, seed) for seed in _PAPER_SEEDS]
            verdict(
                f"periods from {kind} (real {real}, simulated {simulated})",
                median(real),
                at_most=1.5 * median(simulated) + 3,
            )


def _simulated_periods(kind: str, seed: int) -> float:
    return experiment.simulate(_SPACE, _SITES, protocol="paper", start=kind, seed=seed).periods


class _Overlay:
    def __init__(self, address: str) -> None:
        self._address = address
        self.searches_checked = self.violations = 0

    async def periods_from(self, kind: str, seed: int) -> float:
        async with quadpeer.connect(self._address) as client:
            survey = await survey_until_legitimate(client, _PEERS, 120, lambda _: None)
        assert survey.legitimate, survey.problems
        statuses = in_order_of_names(survey.statuses)
        repair = await scramble(_SPACE, statuses, quadpeer.connect, STARTS[kind], seed)
        self.searches_checked += repair.searches_checked
        self.violations += len(repair.violations)
        return repair.periods if repair.legitimate else math.inf


@contextlib.asynccontextmanager
async def _overlay(protocol: str, period: float) -> AsyncIterator[_Overlay]:
    options = f"--protocol={protocol}", f"--period={period}", "--allow-scramble"
    async with Launcher(options) as launcher:
        overlay = _Overlay((await launcher.start_all(_SITES, 0))[0].address)
        yield overlay
    what = f"violations of monotonicity in {overlay.searches_checked:,} searches"
    verdict(what, overlay.violations, at_most=0)
