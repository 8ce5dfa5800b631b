"""scripts/soak: the simulator's measurements and trials, at full size. Everything is seeded."""

import sys
from functools import partial
from itertools import product
from random import Random

import click

from quadpeer.geometry.regions import Ball
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.core import Core, FastCore
from quadpeer.sim import starts
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position
from scripts.measure import adjacent, common, data_use, lookups, mixed, motion, scaling, services
from scripts.measure.common import verdict
from scripts.measure.scaling import in_parallel
from tests.trials import scenarios
from tests.trials.checks import ask_all, brute_force
from tests.trials.scenarios import Trial, overlay

_THOUSAND_SEEDS = [(seed,) for seed in range(1000)]


def _summarize(trials: list[Trial]) -> None:
    for seed, trial in enumerate(trials):
        for problem in trial.violations[:1] + ["never legitimate"] * (trial.periods is None):
            print(f"  seed {seed}: {problem}")
    verdict("runs that did not converge", sum(t.periods is None for t in trials), at_most=0)
    verdict("violations", sum(len(trial.violations) for trial in trials), at_most=0)


def _stabilize(seed: int) -> Trial:
    rng = Random(seed)
    return scenarios.stabilization(
        seed,
        rng.choice(list(starts.STARTS)),
        rng.randint(2, 48),
        protocol=Core if seed % 10 == 0 else FastCore,
        space=parse_space("unit", rng.choice([1, 2, 2, 2, 3, 8])),
        loss=rng.choice([0, 0, 0.1, 0.2]),
        joins=rng.randint(0, 8),
        delay=(0.001, rng.choice([0.005, 0.005, 0.05, 0.3])),
        limit=2000,
    )


def monotonic() -> None:
    print("\nSearches during stabilization and joins, 1,000 seeds")
    trials = in_parallel(_stabilize, _THOUSAND_SEEDS)
    verdict("searches checked", sum(trial.searches for trial in trials), at_least=1_000_000)
    _summarize(trials)


def _depart(seed: int) -> Trial:
    return scenarios.departures(overlay(Random(seed).choice([4, 8, 16, 32, 64, 128]), seed))


def leaves() -> None:
    trials = in_parallel(_depart, _THOUSAND_SEEDS)
    print(f"\nHalf the peers leave, 1,000 seeds, {sum(t.searches for t in trials):,} searches")
    _summarize(trials)
    adjacent.schedules()


def _mass_crash(pattern: str, seed: int) -> float:
    network = overlay(1024, seed)
    return scenarios.crash(network, scenarios.MASS_CRASHES[pattern](network)).periods or 1e9


def _one_crash(seed: int) -> Trial:
    network = overlay(32, seed)
    return scenarios.crash(network, [network.rng.choice(list(network.hosts.values()))], within=1.5)


def crashes() -> None:
    print("\nOne of 32 peers crashes, 200 seeds; a search may take 1.5 periods")
    trials = in_parallel(_one_crash, _THOUSAND_SEEDS[:200])
    verdict("periods to legitimate", max(trial.periods or 1e9 for trial in trials), at_most=10)
    _summarize(trials)
    print("\nMany of 1,024 peers crash, the worst of 3 seeds")
    for pattern in scenarios.MASS_CRASHES:
        periods = in_parallel(_mass_crash, list(product([pattern], scaling.SEEDS)))
        verdict(f"periods to legitimate, {pattern}", max(periods), at_most=30)


def _evictions(loss: float) -> int:
    network = overlay(256, seed=1)
    network.loss = loss
    return len(
        scenarios.evictions(network, 1000, None if loss else list(network.hosts.values())[7])
    )


def evictions() -> None:
    print("\n256 peers, 1,000 periods")
    at_loss, with_stalls = in_parallel(_evictions, [(0.1,), (0.0,)])
    verdict("healthy peers evicted at 10% loss", at_loss, at_most=0)
    verdict("healthy peers evicted while one stalls 90% of the time", with_stalls, at_most=0)


def _partition(first: int, last: int) -> float:
    network = overlay(64, seed=first)
    periods = scenarios.partition(network, set(list(network.hosts.values())[first:last]))
    return 1e9 if periods is None else periods


def partitions() -> None:
    print("\n64 peers, cut for 2,000 periods: the seed alone, halves, and small seedless sides")
    periods = in_parallel(_partition, [(0, 1), (0, 32), (9, 10), (20, 24)])
    verdict("periods to heal", max(periods), at_most=40)


def churn() -> None:
    trial, peaks = scenarios.churn(overlay(256, seed=1), 1000)
    print(f"\n256 peers, 1% churn a period, 1,000 periods, {trial.searches:,} searches")
    print(f"  the largest tables: {dict(peaks)}")
    verdict(
        "share of searches that succeed", 1 - len(trial.violations) / trial.searches, at_least=0.999
    )


def airports() -> None:
    space, sites = parse_space("geo"), common.all_airports()
    print(f"\n1,000 queries over all {len(sites):,} airports")
    network = Network(space, seed=1, delay=(0.0002, 0.0003))
    rng, hosts, wrong = network.rng, [network.add(site) for site in sites], 0
    starts.settled(network, hosts)
    for k, radius in ((1, None), (10, None), (None, 100e3), (None, 600e3)):
        centres = [
            rng.choice([rng.choice(sites).position, random_position(space, rng)])
            for _ in range(250)
        ]
        balls = [Ball(space, centre, radius or float("inf")) for centre in centres]
        answers = ask_all(network, [(rng.choice(hosts), ball) for ball in balls], k)
        for ball, answer in zip(balls, answers, strict=True):
            expected = brute_force(sites, ball, k)
            wrong += not answer.complete or [match.name for match in answer.matches] != expected
    verdict("answers that differ from brute force", wrong, at_most=0)


PARTS = {
    "cost": scaling.cost_of_ten_thousand,
    "convergence": scaling.convergence,
    "joins": scaling.joins,
    "monotonic": monotonic,
    "leaves": leaves,
    "crashes": crashes,
    "evictions": evictions,
    "partitions": partitions,
    "churn": churn,
    "replacement": mixed.replacement,
    "services": services.run,
    "lookups": lookups.run,
    "motion": motion.motion,
    "watching": motion.watching,
    "data": data_use.run,
    "mixed": mixed.mixed,
    "harmless": mixed.harmless,
    "undone": mixed.undone,
    "airports": airports,
}
LONG_PARTS = {
    "convergence-10k": scaling.convergence_large,
    "cost-100k": partial(scaling.cost, 100_000),
    "plot": scaling.plot,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS, *LONG_PARTS]))
@click.option(
    "--seeds",
    type=mixed.seed_range,
    metavar="N|FIRST:STOP",
    help=f"For mixed: N new seeds, or a range to repeat. The default is {len(mixed.SEEDS)}.",
)
@click.option("--seed", type=int, metavar="N", help="For mixed: replay one, with its timeline.")
def soak(parts: tuple[str, ...], seeds: range | None, seed: int | None) -> None:
    """Run the named parts, or all but the last three. Exits 1 if a target is missed."""
    runners = PARTS | LONG_PARTS
    if seed is not None:
        runners["mixed"] = partial(mixed.replay, seed)
    elif seeds is not None:
        runners["mixed"] = partial(mixed.mixed, seeds)
    if (seed is not None or seeds is not None) and "mixed" not in parts:
        raise click.UsageError("--seed and --seeds belong to the part mixed")
    print(common.machine())
    for part in parts or PARTS:
        runners[part]()
    sys.exit(bool(common.missed))


if __name__ == "__main__":
    soak(prog_name="scripts/soak")
