"""The kinds of fault. To add one, write a function of the world and enter it in `FAULTS`.

A fault draws from `world.rng` only, and schedules its later steps with `world.fault_later`. One
member always stays.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from quadpeer.protocol.base.messages import Progress
from quadpeer.sim.network import Host
from tests.trials.mixed import motion, services
from tests.trials.mixed.world import World
from tests.trials.oracle.truth import Life, in_list_order

LATEST = 10.0  # periods by which a datagram may be late


def _is_coordinating(life: Life) -> bool:
    runs = life.host.fast.coordinator._runs.values()
    return any(run.progress is Progress.WORKING for run in runs)


def cut_links(world: World) -> None:
    """Mostly links that are in use, as any other is rarely noticed."""
    rng, present = world.rng, world.present()
    for a in rng.choices(present, k=rng.choice([1, 1, 2, 4])):
        table = a.host.core.table
        refs = rng.choice([list(filter(None, table.neighbours)), list(table.quad.values()), []])
        b = world.lives[rng.choice(refs).incarnation] if refs else rng.choice(present)
        if b is not a and b.is_present:
            ends = rng.sample([a, b], 2)
            world.cut(ends[0], ends[1], rng.uniform(1, 14), both_ways=rng.random() < 0.5)


def blip(world: World) -> None:
    victims = _some(world, world.present(), world.rng.choice([1, 1, 1, 2, 3]))
    world.split("blip", [[life] for life in victims], world.rng.uniform(0.5, 8))


def stall(world: World) -> None:
    for life in _some(world, world.running(), world.rng.choice([1, 1, 2])):
        world.stall(life, world.rng.uniform(0.3, 8))


def partition(world: World) -> None:
    rng, present = world.rng, world.present()
    if len(present) > 1:
        side = _some(world, present, rng.randint(1, len(present) - 1))
        # Now and then, longer than a peer remembers whom it has evicted.
        is_long = len(present) <= 16 and rng.random() < 0.05
        world.split("partition", [side], 70 if is_long else rng.uniform(1, 14))


def partition_one_way(world: World) -> None:
    rng, present = world.rng, world.present()
    if len(present) > 1:
        group = _some(world, present, rng.randint(1, len(present) - 1))
        world.split_one_way(group, rng.uniform(1, 14), can_send=rng.random() < 0.5)


def late_datagrams(world: World) -> None:
    """Each copy of a duplicate is held up by itself, so one may come long after the other."""

    def delay(sender: Host, recipient: Host) -> float:
        return network.rng.uniform(0, latest) if network.rng.random() < share else 0.0

    rng, network = world.rng, world.network
    share, latest = rng.choice([0.01, 0.05, 0.15]), rng.choice([3, LATEST, LATEST])
    network.duplication = max(network.duplication, rng.choice([0, 0.2, 0.5]))
    what = f"{share:.0%} of datagrams are up to {latest:g} periods late"
    world.delay(what, delay, [rng.choice(world.present())], rng.uniform(1, 8))
    # A late datagram does most harm when its sender has gone by the time it arrives.
    if then := rng.choice([None, leave, leave, restart, motion.move_some]):
        world.fault_later(rng.uniform(0.5, 3), partial(then, world))


def slow_peers(world: World) -> None:
    rng = world.rng
    for life in _some(world, world.present(), rng.choice([1, 1, 2, 3])):
        world.slow_down(life, rng.choice([0.1, 0.3, 0.6, 1.0]), rng.uniform(2, 12))


def crash_one(world: World) -> None:
    _crash(world, [world.rng.choice(world.present())])


def crash_a_coordinator(world: World, patience: int = 300) -> None:
    """In the middle of a walk for another peer. Those that it served before still remember it."""
    if busy := [life for life in world.running() if _is_coordinating(life)]:
        _crash(world, [world.rng.choice(busy)])
    elif patience:
        world.fault_later(0.01, partial(crash_a_coordinator, world, patience - 1))


def crash_a_run(world: World) -> None:
    present = world.present()
    _crash(world, _adjacent(world, present, min(world.rng.randint(2, 16), _most(present))))


def crash_many(world: World) -> None:
    present = world.present()
    _crash(world, world.rng.sample(present, world.rng.randint(_most(present) // 2, _most(present))))


def restart(world: World) -> None:
    def start_again(life: Life) -> None:
        world.join(life.host.site, _seeds(world), life.address)

    rng = world.rng
    for life in _crash(world, _some(world, world.present(), rng.choice([1, 1, 2, 4]))):
        world.fault_later(rng.uniform(0.01, rng.choice([0.5, 8])), partial(start_again, life))


def restart_with_no_seed(world: World) -> None:
    rng = world.rng
    for life in _crash(world, [rng.choice(world.present())]):
        pause = rng.uniform(0.01, rng.choice([0.5, 8]))
        world.fault_later(pause, partial(world.found, life.host.site, life.address))


def join(world: World) -> None:
    def start() -> None:
        joiner = world.join(world.new_site(), _seeds(world))
        if rng.random() < 0.15:
            ordered = in_list_order(world.present())
            neighbour = ordered[ordered.index(joiner) - 1 if ordered[0] is not joiner else 1]
            world.cut(joiner, neighbour, rng.uniform(2, 10), both_ways=rng.random() < 0.5)

    rng = world.rng
    spread = rng.choice([0.0, 0.3, 3.0])
    for _ in range(rng.choice([1, 2, 4, 8])):
        world.fault_later(rng.uniform(0, spread), start)


def join_in_a_chain(world: World) -> None:
    """Each knows only the one before it, and the first cannot reach its seed for a while."""

    def extend() -> None:
        chain.append(world.join(world.new_site(), [chain[-1]]))

    rng = world.rng
    seed = rng.choice(world.members())
    chain = [world.join(world.new_site(), [seed])]
    world.cut(chain[0], seed, rng.uniform(2, 10))
    for _ in range(rng.randint(1, 3)):
        world.fault_later(rng.uniform(0, 2), extend)


def leave(world: World) -> None:
    def go(life: Life) -> None:
        if life in world.running() and any(other is not life for other in world.members()):
            world.leave(life)

    rng, present = world.rng, world.present()
    most = rng.choice([1, 1, 3, len(present) // 2, len(present) - 1 if len(present) <= 32 else 8])
    spread = rng.choice([0.0, 0.1, 0.5, 3.0])
    for life in _some(world, present, most):
        world.fault_later(rng.uniform(0, spread), partial(go, life))


def _most(present: list[Life]) -> int:
    return len(present) * 7 // 10


def _some(world: World, lives: list[Life], count: int) -> list[Life]:
    """Scattered or adjacent, as often as not."""
    count = min(count, len(lives))
    if world.rng.random() < 0.5:
        return world.rng.sample(lives, count)
    return _adjacent(world, lives, count)


def _adjacent(world: World, lives: list[Life], count: int) -> list[Life]:
    first = world.rng.randint(0, len(lives) - count)
    return in_list_order(lives)[first : first + count]


def _seeds(world: World) -> list[Life]:
    members = world.members()
    return world.rng.sample(members, min(world.rng.randint(1, 3), len(members)))


def _crash(world: World, victims: list[Life]) -> list[Life]:
    members = world.members()
    if all(life in victims for life in members):
        victims = [life for life in victims if life is not members[0]]
    if victims:
        world.crash(victims)
    return victims


class Fault(NamedTuple):
    begin: Callable[[World], None]
    weight: float


FAULTS = {
    "cut links": Fault(cut_links, 3),
    "blip": Fault(blip, 4),
    "stall": Fault(stall, 2),
    "partition": Fault(partition, 2),
    "one-way partition": Fault(partition_one_way, 2),
    "late datagrams": Fault(late_datagrams, 3),
    "slow peers": Fault(slow_peers, 2),
    "crash one": Fault(crash_one, 1),
    "crash a coordinator": Fault(crash_a_coordinator, 1.5),
    "crash a run": Fault(crash_a_run, 1.5),
    "crash many": Fault(crash_many, 1.5),
    "restart": Fault(restart, 2),
    "restart with no seed": Fault(restart_with_no_seed, 1.5),
    "join": Fault(join, 2),
    "join in a chain": Fault(join_in_a_chain, 1),
    "leave": Fault(leave, 2),
    "move": Fault(motion.move_some, 3),
    "watch": Fault(motion.watch, 2),
    "flap services": Fault(services.flap_services, 3),
    "corrupt summaries": Fault(services.corrupt_summaries, 0.7),
}
