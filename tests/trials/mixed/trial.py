"""One seed: faults and questions, then calm, the repair, and a last round of questions."""

import traceback
from functools import partial
from random import Random

from tests.trials.mixed import services
from tests.trials.mixed.asking import Asking
from tests.trials.mixed.faults import FAULTS
from tests.trials.mixed.plan import Plan, draw
from tests.trials.mixed.recovery import Recovery
from tests.trials.mixed.world import World
from tests.trials.oracle.report import Report, Violation, Wrong


def plan_of(seed: int) -> Plan:
    return draw(seed, {name: fault.weight for name, fault in FAULTS.items()})


def mixed_faults(seed: int) -> Report:
    return run(plan_of(seed))


def run(plan: Plan) -> Report:
    report, world = Report(str(plan)), None
    try:
        world = World(plan, report)
        _put_to_the_test(world, plan)
    except Exception:  # one seed's failure must not hide what the other seeds found
        at = world.now if world else 0.0
        report.violations.append(Violation(at, Wrong.EXCEPTION, traceback.format_exc()))
    return report


def _put_to_the_test(world: World, plan: Plan) -> None:
    asking = Asking(world, Random(f"questions {plan.seed}"))
    services.offer_services(world)
    kinds = {kind for _, kind in plan.faults}
    world.queries_name_services = not kinds.isdisjoint({"flap services", "corrupt summaries"})
    asking.begin()
    for delay, kind in plan.faults:
        world.fault_later(delay, partial(FAULTS[kind].begin, world))
    while world.faults_to_come:
        world.step(1.0)
    world.network.loss = world.network.duplication = 0.0
    world.log("all faults stop")
    parts = Recovery(world).wait()
    asking.stop()
    services.wait_for_the_index(world)
    for part in parts:
        asking.last_round(part)
    asking.last_lookups()
    asking.finish()
    for check in world.last_checks if parts else ():
        check()
    world.report.counts["messages"] = world.network.messages_sent
