"""Services in the mixed-fault trial: some that stay, some that flap, and corrupt summaries."""

import math
from functools import partial

from quadpeer.protocol.base import timing
from quadpeer.query.services import Offer
from quadpeer.sim import corruption
from tests.trials.mixed.world import World
from tests.trials.oracle.truth import Life

SERVICES = ("web", "rare", "flapping")
ABSENT = "absent"


def offer_services(world: World) -> None:
    """Before any fault."""
    rng, present = world.rng, world.present()
    for life in present:
        if rng.random() < 0.3:
            _toggle(world, life, "web")
        if rng.random() < 0.7:
            _toggle(world, life, "common")
    _toggle(world, rng.choice(present), "rare")
    world.has_services = True
    world.run(world.oracle.service_delay)


def flap_services(world: World) -> None:
    rng = world.rng
    for life in rng.choices(world.present(), k=rng.choice([1, 2, 4])):
        service, span = rng.choice(SERVICES), rng.choice([0.5, 4, 8])
        for _ in range(rng.choice([1, 1, 2, 5])):
            world.fault_later(rng.uniform(0, span), partial(_toggle, world, life, service))


def corrupt_summaries(world: World) -> None:
    """No answer for a service need be whole until each peer has checked each of its edges."""
    present = world.present()
    hosts = [life.host for life in present]
    for life in world.rng.choices(world.running() or present, k=1 + len(present) // 4):
        with world.network.driving(life.host):
            corruption.services(life.host.fast, corruption.Garbage(world.network, life.host, hosts))
    world.log("corrupt summaries")
    world.has_corrupt_summaries, world.oracle.index_is_sound_from = True, math.inf


def wait_for_the_index(world: World) -> None:
    if world.has_corrupt_summaries:
        edges = max(len(life.host.core.table.quad) for life in world.present())
        world.run(timing.SUMMARY_CHECK * (1 + timing.JITTER) * edges + world.oracle.service_delay)
        world.oracle.index_is_sound_from = world.now


def _toggle(world: World, life: Life, service: str) -> None:
    if life not in world.running():
        return
    spells, services = (
        life.offers.setdefault(service, []),
        dict(life.host.core.context.own.services),
    )
    if services.pop(service, None) is None:
        services[service] = Offer(80)
        spells.append((world.now, math.inf))
    else:
        spells[-1] = spells[-1][0], world.now
    # Half of the time the instance has only turned unhealthy, and its name stays in the index.
    unhealthy = [service] * (world.rng.random() < 0.5)
    for host in life.host.incarnations:
        with world.network.driving(host) as core:
            core.context.offer(services, unhealthy)
    if world.has_services:
        world.announce(
            f"{life.name} {'offers' if service in services else 'withdraws'} {service}", [life]
        )
