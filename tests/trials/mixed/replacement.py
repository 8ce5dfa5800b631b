"""Steady churn under the oracle. It shows that answers are not kept right by giving up."""

from random import Random

from quadpeer.protocol.base.events import State
from quadpeer.sim.placement import random_position
from tests.trials.mixed.asking import Asking
from tests.trials.mixed.plan import Plan, Population
from tests.trials.mixed.world import World
from tests.trials.oracle.report import Report
from tests.trials.scenarios import PLANE

_RATE = 0.01
_QUESTIONS_PER_PERIOD = 100


def replacement(seed: int, peers: int, periods: int, crash_share: float) -> Report:
    """Each period 1% of the peers crash or leave, and as many join. Ready peers ask `nearest`."""
    plan = Plan(seed, peers, Population(PLANE, Random(f"population {seed}")))
    world = World(plan, Report(str(plan)))
    rng, asking = world.rng, Asking(world, Random(f"questions {seed}"))

    def replace_one() -> None:
        victim = rng.choice(world.present())
        if rng.random() < crash_share:
            world.crash([victim])
        else:
            world.leave(victim)
        world.join(world.new_site(), rng.sample(world.members(), 3))

    def ask() -> None:
        ready = [life for life in world.present() if life.host.core.context.state is State.READY]
        question = asking.draw("nearest", rng.choice(ready), random_position(PLANE, rng))
        question.tags = {}
        asking.pose(question)

    for _ in range(round(_RATE * peers * periods)):
        world.later(rng.uniform(0, periods), replace_one)
    for _ in range(_QUESTIONS_PER_PERIOD * periods):
        world.later(rng.uniform(0, periods), ask)
    world.run(periods)
    asking.finish()
    return world.report
