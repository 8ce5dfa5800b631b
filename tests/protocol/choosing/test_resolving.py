"""Look-ups in the simulator: what they name, how fresh that is, and what it costs."""

import math
from collections import Counter
from random import Random

import pytest

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base import timing
from quadpeer.protocol.choosing.resolving import Breadth, Lookup
from quadpeer.query.services import Offer
from tests.protocol.choosing.test_choosing import WEB, by_distance, choose, offer, sites_of
from tests.trials.scenarios import settled_overlay

ONE, GROUP, NEAREST = (Lookup("web", breadth) for breadth in Breadth)
LIFE = timing.confirmation_life(1.0)


def ask(network, host, lookup=ONE):
    """As the DNS server does. Gives a list that gets the resolution, and the periods it took."""
    began, result = network.now, []
    if ready := host.fast.resolving.current(lookup, began):
        return [ready, 0.0]
    with network.driving(host) as core:
        done = lambda resolution: result.extend((resolution, network.now - began))  # noqa: E731
        core.resolving.start(network.space, lookup, done)
    return result


def resolve(network, host, lookup=ONE):
    result = ask(network, host, lookup)
    assert network.run_until(lambda: result, 4.1, step=0.01) is not None
    return result


def named(result):
    return {match.name for group in result[0].groups for match in group}


def keep_asking(network, host, lookups, periods, step=0.05):
    """Each query's time, look-up and result."""
    asked = []
    for _ in range(round(periods / step)):
        asked += [(network.now, lookup, ask(network, host, lookup)) for lookup in lookups]
        network.run(step)
    assert network.run_until(lambda: all(result for *_, result in asked), 4.1, 0.01) is not None
    return asked


def crowd(size, seed=1, position=(0.3, 0.3), others=()):
    sites = [Site(f"p{seed}-{number}", position) for number in range(size)]
    network = settled_overlay([*sites, *others], seed)
    return network, list(network.hosts.values())


def set_services(network, host, services, unhealthy=()):
    with network.driving(host) as core:
        core.context.offer(services, unhealthy)


def count_questions(network):
    sent = Counter()
    network.on_send = lambda host, message: sent.update([host] * isinstance(message, m.Visit))
    return sent


@pytest.mark.parametrize("latency", ["lan", "geo"])
@pytest.mark.parametrize("seed", range(3))
def test_names_in_use_never_wait_and_are_right(seed, latency):
    network = settled_overlay(sites_of(seed, 12, 4), seed, latency=latency)
    rng, hosts = network.rng, list(network.hosts.values())
    services = [f"s{number}" for number in range(6)]
    offered = {host: rng.sample(services, 2) for host in hosts}
    for host, names in offered.items():
        set_services(network, host, dict.fromkeys(names, Offer(80)))
    network.run(4)
    asker, spread = hosts[0], [0.0, 0.001, 0.3][seed]
    lookups = [Lookup(name, breadth, spread) for name in services for breadth in Breadth]
    keep_asking(network, asker, lookups, 3, step=0.5)
    for _, lookup, result in keep_asking(network, asker, lookups, 9, step=0.1):
        away = {
            host.ref.name: math.dist(host.ref.position, asker.ref.position)
            for host in hosts
            if lookup.service in offered[host]
        }
        group = {name for name in away if away[name] <= min(away.values()) + spread}
        assert result[1] == 0 and result[0].complete
        if lookup.breadth is Breadth.ONE:
            assert set() < named(result) <= group
        else:
            assert named(result) == (group if lookup.breadth is Breadth.GROUP else set(away))


@pytest.mark.parametrize("latency", [0.002, 0.2])
@pytest.mark.parametrize("lookup", [ONE, GROUP, NEAREST])
def test_a_drain_shows_within_the_bound_and_a_resume_as_soon(lookup, latency):
    network = settled_overlay(12, 1, latency=lambda a, b: latency)
    network.run(20)
    asker, *others = network.hosts.values()
    nearest, second, *_ = by_distance(others, asker.ref.position)
    offer(network, [nearest, second])
    for turn in range(4):
        assert nearest.ref.name in named(keep_asking(network, asker, [lookup], 4 + turn / 7)[-1][2])
        set_services(network, nearest, {}, ["web"])
        drained_at = network.now
        for at, _, result in keep_asking(network, asker, [lookup], 5):
            if at + result[1] >= drained_at + LIFE:
                assert named(result) == {second.ref.name}
        set_services(network, nearest, WEB)
        assert nearest.ref.name in named(keep_asking(network, asker, [lookup], LIFE)[-1][2])


@pytest.mark.parametrize("how", ["stall", "stall with a reply on its way", "suspension"])
def test_the_bound_holds_across_a_pause_of_the_asker(how):
    network = settled_overlay(8, 2)
    asker, instance, *_ = network.hosts.values()
    offer(network, [instance])
    keep_asking(network, asker, [ONE], 2)
    if how == "suspension":  # its clock has stood still, so no time seems to pass
        set_services(network, instance, {}, ["web"])
        with network.driving(asker) as core:
            core.on_suspension(network.now)
    else:
        replies = []
        network.on_send = lambda _, message: isinstance(message, m.Report) and replies.append(1)
        network.run_until(lambda: replies or how == "stall", 1, step=0.0005)
        asker.stalled_until = network.now + 1.2
        set_services(network, instance, {}, ["web"])
        network.run(1.21)
    assert named(resolve(network, asker)) == set()


@pytest.mark.parametrize("seed", range(6))
def test_a_dead_site_is_replaced_within_a_period_and_a_half(seed):
    network = settled_overlay(sites_of(seed, 6, 8), seed)
    hosts = list(network.hosts.values())
    services = [f"s{number}" for number in range(5)]
    offer(network, hosts[8:], dict.fromkeys(services, Offer(80)))
    asker, lookups = hosts[seed], [Lookup(name) for name in services]
    keep_asking(network, asker, lookups, 4 + seed / 10)
    dead_site = by_distance(hosts[8:], asker.ref.position)[0].ref.name[:3]
    for host in hosts:
        if host.ref.name.startswith(dead_site):
            network.crash(host)
    crashed_at, survivors = network.now, [host for host in hosts[8:] if host.alive]
    next_site = by_distance(survivors, asker.ref.position)[0].ref.name[:3]
    for at, _, result in keep_asking(network, asker, lookups, 5):
        if at + result[1] >= crashed_at + LIFE:
            assert {name[:3] for name in named(result)} == {next_site}
            assert result[1] == 0 or at + result[1] <= crashed_at + 1.5


def test_a_nearer_instance_is_used_within_five_periods():
    network = settled_overlay(24, 3)
    asker, *others = network.hosts.values()
    *nearer, farthest = by_distance(others, asker.ref.position)
    offer(network, [farthest])
    for host in nearer[::-6]:
        keep_asking(network, asker, [ONE], 0.7)
        set_services(network, host, WEB)
        assert named(keep_asking(network, asker, [ONE], 5)[-1][2]) == {host.ref.name}


@pytest.mark.parametrize("before", [(), ["web"]], ids=["absent", "unhealthy"])
def test_a_first_instance_is_used_as_soon_as_its_offer_is_confirmed(before):
    network = settled_overlay(24, 4)
    asker, *others = network.hosts.values()
    for host in others:
        set_services(network, host, {"other": Offer()}, before)
    network.run(6)
    result = resolve(network, asker)
    assert not named(result) and result[0].complete
    confirmed = []
    with network.driving(others[7]) as core:
        core.context.offer(WEB)
        core.announcements.announce("web", lambda: confirmed.append(True))
    assert network.run_until(lambda: confirmed, 0.2, step=0.005) is not None
    assert named(resolve(network, asker)) == {others[7].ref.name}


def test_the_own_instance_comes_and_goes_at_once():
    network = settled_overlay(8, 5)
    asker, other, *_ = network.hosts.values()
    offer(network, [other], {"other": Offer()})
    for services in {}, WEB, {}, WEB:
        set_services(network, asker, services)
        assert named(resolve(network, asker)) == ({asker.ref.name} if services else set())


def test_a_local_lookup_never_leaves_the_site():
    network, hosts = crowd(4, others=[Site("far", (0.9, 0.9))])
    offer(network, [hosts[1], hosts[-1]])
    local = Lookup("web", Breadth.GROUP, 0.1, is_local=True)
    assert named(resolve(network, hosts[0], local)) == {hosts[1].ref.name}
    set_services(network, hosts[1], {}, ["web"])
    result = keep_asking(network, hosts[0], [local], 2)[-1][2]
    assert not named(result) and result[0].complete
    assert named(resolve(network, hosts[0], GROUP)) == {"far"}


@pytest.mark.parametrize("where", [(0.3, 0.3), (0.8, 0.6)], ids=["at the site", "elsewhere"])
def test_many_names_at_a_large_site_cost_little(where):
    network, hosts = crowd(100, others=[Site("asker", where)])
    services = dict.fromkeys((f"s{number}" for number in range(30)), Offer(80, True))
    offer(network, hosts[:-1], services)
    lookups = [Lookup(name) for name in services]
    keep_asking(network, hosts[-1], lookups, 4, step=0.5)
    sent = count_questions(network)
    assert all(r[1] == 0 for *_, r in keep_asking(network, hosts[-1], lookups, 14, step=0.5))
    assert sent[hosts[-1]] / 14 < 30
    sent.clear()
    network.run(timing.LOOKUP_IDLE + 2.5)
    sent.clear()
    network.run(5)
    assert not sent, "a name that is no longer asked for costs nothing"
    choose(network, hosts[-1], "s0")
    assert sent[hosts[-1]] <= 40


def test_an_outage_of_every_instance_costs_little_and_its_end_shows():
    network = settled_overlay(64, 6)
    asker, *others = network.hosts.values()
    offer(network, others)
    keep_asking(network, asker, [ONE], 4)
    sent = count_questions(network)
    for host in others:
        set_services(network, host, {}, ["web"])
    result = keep_asking(network, asker, [ONE], 10)[-1][2]
    assert not named(result) and result[0].complete and sent[asker] / 10 < 8
    set_services(network, farthest := by_distance(others, asker.ref.position)[-1], WEB)
    assert named(keep_asking(network, asker, [ONE], 1)[-1][2]) == {farthest.ref.name}


def shares(turns):
    load = Counter()
    for group in turns:
        total = sum(match.services["web"].weight for match in group)
        for match in group:
            load[match.name] += match.services["web"].weight / total / len(turns)
    return load


@pytest.mark.parametrize(
    "weights", [[1] * 40, [1, 3] * 20, [39] + [1] * 39], ids=["equal", "1 and 3", "one heavy"]
)
@pytest.mark.parametrize("by", [pytest.param("look-ups", marks=pytest.mark.slow), "requests"])
def test_over_time_one_asker_follows_the_weights_of_the_whole_group(by, weights):
    network, (*instances, asker) = crowd(40, others=[Site("asker", (0.3, 0.3))])
    for host, weight in zip(instances, weights, strict=True):
        set_services(network, host, {"web": Offer(80, True, weight)})
    network.run(2)
    if by == "requests":
        turns = [choose(network, asker)[0].groups[0] for _ in range(600)]
    else:
        turns = [r[0].groups[0] for *_, r in keep_asking(network, asker, [ONE], 500, step=2)]
    load = shares(turns)
    assert all(len(group) == limits.SUBSET for group in turns) and len(load) == len(instances)
    heaviest = [h.ref.name for h, w in zip(instances, weights, strict=True) if w == max(weights)]
    due = len(heaviest) * max(weights) / sum(weights)
    # One very heavy instance would get 17% with no regard for weights in the turns, and is due 50%.
    assert sum(load[name] for name in heaviest) == pytest.approx(
        due, abs=0.03 if due > 0.5 else 0.15
    )


def test_a_list_of_a_large_group_stays_the_same():
    network, hosts = crowd(48)
    offer(network, hosts)
    asked = keep_asking(network, hosts[0], [NEAREST, GROUP], 12, step=0.5)
    assert sorted(map(len, {frozenset(named(result)) for *_, result in asked})) == [32, 48]


def test_made_up_names_are_limited_and_disturb_no_name_in_use():
    network = settled_overlay(16, 7)
    asker, instance, *_ = network.hosts.values()
    offer(network, [instance])
    resolve(network, asker)
    rng, flood = Random(1), []
    for _ in range(12):
        flood += [ask(network, asker, Lookup(f"n{rng.random()}")) for _ in range(200)]
        network.run(0.25)
        result = ask(network, asker)
        assert named(result) == {instance.ref.name} and result[1] == 0
    assert {result[0].problem is None for result in flood} == {True, False}
    assert not any(result[0].groups for result in flood)
    assert len(asker.fast.resolving._unknown) <= limits.DNS_NAMES


def test_an_instance_too_far_to_be_confirmed_in_time_is_not_named():
    network = settled_overlay(4, 8, latency=lambda a, b: 0.6)
    network.run(30)
    asker, instance, *_ = network.hosts.values()
    offer(network, [instance])
    network.run(10)
    result = resolve(network, asker)
    assert not named(result) and not result[0].complete
