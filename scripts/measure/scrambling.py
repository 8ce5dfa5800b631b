"""Real processes repair every kind of start, in about as many periods as the simulator needs."""

import quadpeer
from quadpeer.cli.asking.check import survey_until_legitimate
from quadpeer.cli.trying.launcher import Launcher
from quadpeer.sim import experiment
from quadpeer.sim.live.scrambling import in_order_of_names, scramble
from quadpeer.sim.starts import STARTS
from scripts.measure.common import placed, verdict

_PEERS, _SEED = 64, 1
# The paper's rules need tens of periods for a start, so theirs is shorter, to keep the run short.
_PERIOD = {"fast": 1.0, "paper": 0.5}
_FAST_PERIODS = 8


async def run() -> None:
    for protocol in _PERIOD:
        await _scramble_from_every_start(protocol)


async def _scramble_from_every_start(protocol: str) -> None:
    print(f"\n{_PEERS} processes scrambled, {protocol} protocol, period {_PERIOD[protocol]:g} s")
    space, sites = placed("uniform", _PEERS, _SEED)
    simulated = {
        kind: experiment.simulate(space, sites, protocol=protocol, start=kind, seed=_SEED).periods
        for kind in STARTS
    }
    options = [f"--protocol={protocol}", f"--period={_PERIOD[protocol]}", "--allow-scramble"]
    checked = violations = 0
    async with Launcher(options) as launcher:
        children = await launcher.start_all(sites, 0)
        for kind, start in STARTS.items():
            async with quadpeer.connect(children[0].address) as client:
                survey = await survey_until_legitimate(client, _PEERS, 120, lambda _: None)
            assert survey.legitimate, survey.problems
            statuses = in_order_of_names(survey.statuses)
            repair = await scramble(space, statuses, quadpeer.connect, start, _SEED)
            verdict(
                f"periods from {kind}, with {repair.problems[0]} wrong edges "
                f"({simulated[kind]:g} in the simulator)",
                repair.periods if repair.legitimate else float("inf"),
                at_most=1.5 * simulated[kind] + 3 if protocol == "paper" else _FAST_PERIODS,
            )
            checked += repair.searches_checked
            violations += len(repair.violations)
    verdict(f"violations of monotonicity, in {checked:,} searches", violations, at_most=0)
