"""Region queries: peers visited at 10,000 airports, and latency on real sockets."""

from random import Random
from statistics import mean

from quadpeer.cli.shell.output import print_table
from quadpeer.geometry.regions import Ball
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position
from quadpeer.sim.starts import settled
from scripts.measure.common import Load, all_airports, local_overlay, milliseconds, placed, verdict
from tests.trials.checks import ask_all

_QUERIES = 500


async def run() -> None:
    _count_visits()
    print("\n256 airports in one process, one query at a time")
    rng, rows = Random(1), []
    async with local_overlay(*placed("airports", 256, seed=1)) as peers:

        def somewhere() -> tuple[float, ...]:
            return rng.choice(all_airports()).position

        for name, job in {
            "nearest, k=1": lambda: rng.choice(peers).nearest(somewhere()),
            "nearest, k=10": lambda: rng.choice(peers).nearest(somewhere(), 10),
            "within 500 km": lambda: rng.choice(peers).within(somewhere(), "500km"),
            "peers": lambda: rng.choice(peers).peers(),
        }.items():
            await (load := Load(job, 1)).run(2)
            rows.append([name, *milliseconds(load.latencies)])
    print_table(rows, ["", "P50 MS", "P99 MS"])


def _count_visits() -> None:
    print(f"\n10,000 airports in the simulator, {_QUERIES} queries each, from random peers")
    space, sites = placed("airports", 10_000, seed=1)
    network = Network(space, seed=1, delay=(0.0002, 0.0003))  # short, so that little upkeep runs
    hosts = [network.add(site) for site in sites]
    settled(network, hosts)
    rng = network.rng
    centres = {
        "at an airport": lambda: rng.choice(all_airports()).position,
        "anywhere": lambda: random_position(space, rng),
    }
    for where, centre in centres.items():
        for k, target in ((1, 20), (10, 40)):
            questions = [(rng.choice(hosts), Ball(space, centre())) for _ in range(_QUERIES)]
            answers = ask_all(network, questions, k)
            verdict(
                f"mean visits, nearest k={k} {where}",
                mean(a.visited for a in answers),
                at_most=target,
            )
    for kilometres in (50, 500, 2000):
        questions = [
            (rng.choice(hosts), Ball(space, centres["at an airport"](), 1000 * kilometres))
            for _ in range(_QUERIES if kilometres < 2000 else 50)
        ]
        answers = ask_all(network, questions)
        matches = mean(len(a.matches) for a in answers)
        what = f"mean visits, within {kilometres} km ({matches:.1f} matches)"
        verdict(what, mean(a.visited for a in answers), at_most=round(1.5 * matches + 30, 1))
        over = sum(a.visited > 1.5 * len(a.matches) + 30 for a in answers)
        print(f"         {over} of {len(answers)} single queries went over that bound")
