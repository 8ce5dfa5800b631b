"""Choices in the simulator: the nearest group with no fault, and a live instance during one."""

import math
from random import Random

import pytest

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.query.filters import Filter
from quadpeer.query.question import Question
from quadpeer.query.services import Offer
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position
from tests.protocol.helpers import cut_off, new_host, state_of
from tests.trials.scenarios import PLANE, settled_overlay

WEB = {"web": Offer(80, True)}


def offer(network, hosts, services=WEB):
    for host in hosts:
        with network.driving(host) as core:
            core.context.offer(services)
    network.run(timing.SERVICE_SPREADING)


def start(network, origin, service="web", *, at=None, k=1, spread=0.0, timeout=5.0, **options):
    """A list that gets the choice, and the periods that it took."""
    region, began, result = Ball(network.space, at or origin.ref.position), network.now, []
    question = Question(region, k, Filter(service=service, handler=True), spread=spread)
    with network.driving(origin) as core:
        core.choosing.start(
            question, timeout, lambda c: result.extend((c, network.now - began)), **options
        )
    return result


def choose(network, origin, *arguments, **options):
    result = start(network, origin, *arguments, **options)
    network.run_until(lambda: result, 6, step=0.01)
    return result


def names(choice):
    return [[match.name for match in group] for group in choice.groups]


def sites_of(seed, sites, size):
    """Every other site's machines stand at one position, and the rest close together."""
    rng, found = Random(seed), []
    for site in range(sites):
        x, y = random_position(PLANE, rng)
        for machine in range(size):
            found.append(Site(f"s{site}-{machine}", (0.99 * x + site % 2 * machine * 1e-5, y)))
    return found


def by_distance(hosts, point):
    return sorted(hosts, key=lambda host: (math.dist(host.ref.position, point), host.ref.name))


@pytest.mark.parametrize("latency", ["lan", "geo"])
@pytest.mark.parametrize("seed", range(1, 4))
def test_with_no_fault_the_groups_are_the_true_ones(seed, latency):
    network = settled_overlay(sites_of(seed, 16, 4), seed, latency=latency)
    rng, hosts = network.rng, list(network.hosts.values())
    offer(network, instances := rng.sample(hosts, 24))
    for origin in rng.sample(hosts, 12):
        at = rng.choice([origin.ref.position, random_position(PLANE, rng)])
        spread, k = rng.choice([0, 0, 0.001, 0.2]), rng.choice([1, 1, 5])
        choice, _ = choose(network, origin, at=at, spread=spread, k=k)
        away = {host.ref.name: math.dist(host.ref.position, at) for host in instances}
        nearest = [name for name in away if away[name] <= min(away.values()) + spread]
        assert set(names(choice)[0]) <= set(nearest)
        assert len(names(choice)[0]) >= min(len(nearest), limits.SUBSET)
        found = [name for group in names(choice) for name in group]
        if len(found) < limits.SUBSET:  # or some of the last group may have been left out
            assert found[:k] == [host.ref.name for host in by_distance(instances, at)[:k]]


@pytest.mark.parametrize("seed", range(6))
def test_the_next_site_takes_over_within_a_period_and_a_half(seed):
    network = settled_overlay(sites_of(seed, 6, 8), seed)
    hosts = list(network.hosts.values())
    offer(network, hosts[8:])
    askers = hosts[:8]
    dead_site = by_distance(hosts[8:], askers[0].ref.position)[0].ref.name[:3]
    for asker in askers:
        choose(network, asker)
    for host in hosts:
        if host.ref.name.startswith(dead_site):
            network.crash(host)
    survivors = [host for host in hosts[8:] if host.alive]
    for _ in range(8):
        results = [start(network, asker) for asker in askers]
        network.run(1)
        for asker, (choice, _) in zip(askers, results, strict=True):
            nearest = by_distance(survivors, asker.ref.position)[0]
            assert names(choice)[0][0][:3] == nearest.ref.name[:3]


def test_a_walk_that_is_merely_far_is_not_cut_short():
    network = settled_overlay(24, 1, latency=lambda a, b: 0.6)
    network.run(30)  # until the round trips are known
    origin, *others = network.hosts.values()
    nearest, *_, farthest = by_distance(others, origin.ref.position)
    offer(network, [farthest])
    network.run(20)
    assert names(choose(network, origin, timeout=5.9)[0]) == [[farthest.ref.name]]
    offer(network, [nearest])
    network.run(20)
    assert names(choose(network, origin, timeout=5.9)[0]) == [[nearest.ref.name]]


def test_the_own_instance_needs_no_overlay():
    network = settled_overlay(4, 1)
    alone, dead_seed, *_ = network.hosts.values()
    offer(network, [alone])
    cut_off(network, [alone])
    network.crash(dead_seed)
    network.join(joiner := new_host(network, "joiner"), [dead_seed])
    offer(network, [joiner])
    for _ in range(12):
        for host in (alone, joiner):
            choice, took = choose(network, host)
            assert names(choice) == [[host.ref.name]] and took < 0.5
        network.run(0.5)
    assert (state_of(alone), state_of(joiner)) == (State.ISOLATED, State.JOINING)
    choice, _ = choose(network, alone, "absent")
    assert not choice.groups and not choice.complete


def test_a_remembered_instance_is_found_although_no_edge_leads_there():
    network = settled_overlay(32, 2)
    origin, *others = network.hosts.values()
    known = {w.incarnation for w in (*origin.core.table.known(), *origin.fast.links.reverse_edges)}
    stranger = next(host for host in others if host.ref.incarnation not in known)
    offer(network, [stranger])
    choose(network, origin)
    cut_off(network, [origin, stranger])
    choice, took = choose(network, origin)
    assert names(choice) == [[stranger.ref.name]] and not choice.complete and took < 0.5


def test_an_exact_choice_waits_for_the_nearest():
    network = settled_overlay(16, 3)
    origin, *others = network.hosts.values()
    nearest, second, *_ = by_distance(others, origin.ref.position)
    offer(network, [nearest, second])
    network.crash(nearest)
    exact, available = start(network, origin, spread=None, timeout=1), start(network, origin)
    network.run(1.1)
    assert not exact[0].complete and exact[1] == pytest.approx(1, abs=0.01)
    assert names(available[0]) == [[second.ref.name]] and available[1] < 0.5


def test_tried_and_skipped_instances_give_way_to_the_next():
    network = settled_overlay(16, 4)
    origin, *others = network.hosts.values()
    offer(network, instances := by_distance(others, origin.ref.position)[:3])
    numbers = [host.ref.incarnation for host in instances]
    first, second, third = (host.ref.name for host in instances)
    assert names(choose(network, origin, tried=numbers[:1])[0])[0] == [second]
    assert choose(network, origin, tried=numbers)[0][:2] == ([], True)
    origin.fast.choosing.skip(numbers[0])
    assert names(choose(network, origin, tried=numbers[1:2])[0])[0] == [third]
    assert names(choose(network, origin, tried=numbers[1:])[0]) == [[first]]  # for want of another
    network.run(timing.SKIP_UNREACHABLE + 1.2)
    assert names(choose(network, origin)[0]) == [[first]]


def test_choices_share_walks_but_never_one_from_before_them():
    network = settled_overlay(16, 5)
    origin, *others = network.hosts.values()
    nearest, second, *_ = by_distance(others, origin.ref.position)
    offer(network, [nearest, second])
    visits = []
    network.on_send = lambda _, message: isinstance(message, m.Visit) and visits.append(message)
    choose(network, origin)
    for_one, _ = len(visits), visits.clear()
    burst = [start(network, origin) for _ in range(200)]
    network.run(0.2)
    assert all(names(choice) == [[nearest.ref.name]] for choice, _ in burst)
    assert len(visits) <= 3 * (for_one + 1)

    def withdraw_after_its_report(sender, message):
        if sender is nearest and isinstance(message, m.Report) and not late:
            nearest.core.context.offer({})
            late.append(start(network, origin))

    late, network.on_send = [], withdraw_after_its_report
    assert names(choose(network, origin)[0]) == [[nearest.ref.name]]
    network.run(0.2)
    assert names(late[0][0]) == [[second.ref.name]]


def test_made_up_names_during_a_fault_disturb_no_name_in_use():
    network = settled_overlay(16, 6)
    origin, instance, *others = network.hosts.values()
    offer(network, [instance])
    choose(network, origin)
    for host in others[:7]:
        network.crash(host)
    network.run(0.5)
    flood = [start(network, origin, f"n{i}", timeout=2) for i in range(2 * limits.NAMES_REMEMBERED)]
    choice, took = choose(network, origin)
    assert names(choice) == [[instance.ref.name]] and took < 0.5
    network.run(2.1)
    assert all(not choice.groups for choice, _ in flood)
    choosing = origin.fast.choosing
    assert any(choosing._known.offering("web"))
    assert len(choosing) == len(origin.fast.walks) == len(origin.fast.visits) == 0


def test_more_questions_than_walks_all_get_their_turn():
    network = settled_overlay(16, 7)
    origin, instance, *_ = network.hosts.values()
    offer(network, [instance])
    points = [random_position(PLANE, network.rng) for _ in range(5 * limits.CHOICE_WALKS)]
    results = [start(network, origin, at=point) for point in points]
    network.run(1)
    assert all(choice.complete and names(choice) == [[instance.ref.name]] for choice, _ in results)


@pytest.mark.parametrize("pause", [0.1, 0.9, 2.0, 40.0])
@pytest.mark.parametrize("stop", [Network.crash, Network.leave])
def test_a_founder_that_restarts_is_found_within_two_periods(stop, pause):
    network = settled_overlay(48, 8)
    founder, instance, *_ = network.hosts.values()
    founder.fast.joining.found()
    offer(network, [instance])
    stop(network, founder)
    network.run_until(lambda: not founder.alive, 5, step=0.01)
    network.run(pause)
    with network.driving(again := network.add(founder.site, founder.ref.address)):
        again.fast.joining.found()
    assert choose(network, again, patient=False)[0][:2] == ([], False)
    choice, took = choose(network, again)
    assert names(choice) == [[instance.ref.name]] and took <= 2
    network.run(2 - took)
    beside = [h for h in network.hosts.values() if again.ref in h.core.table.neighbours]
    assert len(beside) == 2


def test_a_founder_that_no_one_finds_says_that_there_is_none():
    network = Network(PLANE, 1)
    with network.driving(founder := new_host(network, "founder")):
        founder.fast.joining.found()
    assert choose(network, founder, timeout=0.5)[0][:2] == ([], True)
    choice, took = choose(network, founder)
    assert choice[:2] == ([], True) and took < timing.FOUNDER_DOUBT
