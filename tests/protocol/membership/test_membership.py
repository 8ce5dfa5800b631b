"""Crashes, leaves, stalls and partitions, simulated. `scripts/soak` runs them at full size."""

import pytest

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Outranked, State
from quadpeer.protocol.base.messages import Linearize, QLinearize, Step
from quadpeer.sim import searches
from tests.protocol.helpers import in_order, new_host
from tests.trials import scenarios
from tests.trials.scenarios import overlay, periods_to_legitimate


def neighbours_of(host):
    return host.core.table.neighbours


@pytest.mark.parametrize("seed", range(8))
def test_one_crash_is_repaired_and_delays_no_search_for_long(seed):
    network = overlay(32, seed)
    left, victim, right = in_order(network)[3 * seed : 3 * seed + 3]
    replaced = []
    network.later(
        4, left, lambda _: replaced.extend([neighbours_of(left)[1], neighbours_of(right)[0]])
    )
    trial = scenarios.crash(network, [victim], within=1.5)
    network.run(4)
    assert replaced == [right.ref, left.ref]
    assert trial.periods <= 10
    assert trial.violations == []


@pytest.mark.parametrize("pattern", scenarios.MASS_CRASHES)
def test_survivors_of_a_mass_crash_converge(pattern):
    network = scenarios.settled_overlay(96, seed=1)
    assert scenarios.crash(network, scenarios.MASS_CRASHES[pattern](network)).periods <= 30


@pytest.mark.parametrize("seed", range(24))
def test_half_the_peers_leave_and_no_search_fails(seed):
    network = overlay([4, 12, 40][seed % 3], seed)
    network.loss = 0.1 * (seed % 4 == 0)
    trial = scenarios.departures(network)
    assert trial.periods is not None
    assert trial.violations == []


def test_no_healthy_peer_is_evicted_at_ten_percent_loss():
    network = overlay(24, seed=1)
    network.loss = 0.1
    assert scenarios.evictions(network, 200) == []


def test_a_peer_that_stalls_nine_tenths_of_the_time_evicts_no_one_and_comes_back():
    network = overlay(16, seed=1)
    assert scenarios.evictions(network, 200, stalling=in_order(network)[5]) == []
    assert periods_to_legitimate(network) <= 10


def test_a_peer_too_flooded_to_hear_pings_is_not_evicted():
    network = overlay(32, seed=1)
    flooded = max(network.hosts.values(), key=lambda host: len(host.fast.links.reverse_edges))
    network.is_cut = lambda _, to: to == flooded.ref.address
    for _ in range(400):
        with network.driving(flooded) as core:
            core.shed(None, network.now)
        network.run(0.05)
    assert not any(host.core.context.counters["evictions"] for host in network.hosts.values())


def test_a_peer_frozen_for_two_minutes_comes_back():
    network = overlay(16, seed=1)
    frozen = in_order(network)[5]
    frozen.stalled_until = network.now + 120
    network.run(119)
    others = [host for host in network.hosts.values() if host is not frozen]
    assert all(frozen.ref not in host.core.table.routes() for host in others)
    assert scenarios.evictions(network, 10) == []
    assert periods_to_legitimate(network) == 0


@pytest.mark.parametrize(
    "side", [slice(0, 1), slice(0, 4), slice(5, 7)], ids=["the seed", "with the seed", "without"]
)
def test_a_partition_that_outlasts_every_timer_heals(side):
    network = overlay(8, seed=1)
    cut_off = set(list(network.hosts.values())[side])
    assert scenarios.partition(network, cut_off, periods=2 * timing.REVERSE_EDGE_LIFE) <= 40


def test_seeds_alone_heal_a_partition_when_the_lost_peers_are_forgotten():
    network = overlay(12, seed=1)
    hosts = list(network.hosts.values())
    for host in hosts:
        network.later(50, host, lambda host: host.fast.joining.lost.clear())
    assert scenarios.partition(network, set(hosts[6:]), periods=100) <= 40


def test_the_last_survivor_is_isolated_and_the_last_to_stay_is_not():
    for depart, state in (("crash", State.ISOLATED), ("leave", State.READY)):
        network = overlay(2, seed=1)
        stayer, goer = network.hosts.values()
        getattr(network, depart)(goer)
        network.run(6)
        assert stayer.core.context.state is state


def test_hearsay_does_not_bring_a_dead_peer_back():
    network = overlay(8, seed=1)
    left, victim, right = in_order(network)[2:5]
    scenarios.crash(network, [victim])
    network.place_in_channel(left, Linearize(victim.ref), 0)
    assert network.run_until(lambda: neighbours_of(left)[1] is not right.ref, 5, 0.01) is None


@pytest.mark.parametrize("same_address", [True, False])
@pytest.mark.parametrize("pause", [0, 1, 10])
def test_a_restarted_peer_has_one_entry_and_misleads_no_search(same_address, pause):
    network = overlay(16, seed=pause)
    victim, *others = network.hosts.values()
    network.crash(victim)
    network.run(pause)
    reborn = network.add(victim.site, victim.ref.address if same_address else None)
    network.join(reborn, others[:1])
    outcomes = [(b, searches.search(network, a, b.ref.position)) for a in others for b in others]
    assert periods_to_legitimate(network) <= 10
    assert all(outcome.reached(target) for target, outcome in outcomes)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_met_by_a_joiner", [True, False])
def test_a_restarted_founder_claims_no_inhabited_area_to_be_empty(is_met_by_a_joiner, seed):
    network = overlay(24, seed)
    victim, member, *_ = network.hosts.values()
    network.crash(victim)
    with network.driving(founder := network.add(victim.site, victim.ref.address)):
        founder.fast.joining.found()
    network.run(0.5)
    table, placement = founder.core.table, founder.fast.links.placement
    others = [host for host in network.hosts.values() if host is not founder]
    if is_met_by_a_joiner:
        network.join(new_host(network, "joiner"), [founder, member])
    else:
        with network.driving(member):
            member.fast.joining.request_join(founder.ref.address)
    for _ in range(200):
        network.run(0.01)
        for level in () if table.alone else {table.level(host.ref.key) for host in others}:
            assert not founder.fast.search_quad.ends_here(level, network.space.bits)
            assert not placement.proven_empty() >> level & 1
    assert not table.alone and periods_to_legitimate(network) <= 10


def a_lone_founder_and_a_member():
    network = overlay(8, seed=1)
    member, *_ = network.hosts.values()
    with network.driving(founder := new_host(network, "founder")):
        founder.fast.joining.found()
    network.run(0.5)
    return network, founder, member


def test_a_lone_founder_doubts_every_area_before_it_becomes_an_edge():
    network, founder, member = a_lone_founder_and_a_member()
    area = 1 << member.core.table.level(founder.ref.key)
    network.place_in_channel(founder, QLinearize(Step.CHOOSE, member.ref, area), 0)
    network.run(0.0005)
    assert founder.core.table.doubts and not founder.fast.links.placement.proven_empty()


def test_a_peer_restarted_with_no_seed_and_no_state_is_found_again():
    network = overlay(8, seed=1)
    victim = in_order(network)[3]
    scenarios.crash(network, [victim])
    network.add(victim.site, victim.ref.address)
    assert periods_to_legitimate(network) <= 10


@pytest.mark.parametrize("seed", range(4))
def test_the_second_of_two_peers_with_one_identity_is_refused(seed):
    network = overlay(8, seed)
    first, seed_host = network.rng.choices(list(network.hosts.values()), k=2)
    refused = []
    network.on_event = lambda host, event: isinstance(event, Outranked) and refused.append(host)
    network.join(second := network.add(first.site), [seed_host])
    network.run(2)
    assert refused == [second]
    assert periods_to_legitimate(network) <= 10


def test_a_joiner_backs_off_until_its_seed_starts_a_minute_later():
    network = overlay(1, seed=1)
    (seed,) = network.hosts.values()
    network.crash(seed)
    joiner = network.add(seed.site._replace(name="joiner"))
    network.join(joiner, [seed])
    sent = network.messages_sent
    network.run(60)
    assert joiner.core.context.state is State.JOINING
    assert 10 < network.messages_sent - sent < 45
    network.add(seed.site, seed.ref.address)
    assert periods_to_legitimate(network) <= 6


def test_churn_fails_no_search_and_tables_stay_bounded():
    trial, peaks = scenarios.churn(overlay(48, seed=1), periods=80)
    assert trial.periods is not None
    assert len(trial.violations) <= trial.searches / 1000
    assert peaks["references"] <= 32
    assert peaks["lost"] <= limits.LOST_PEERS


@pytest.mark.parametrize(
    ("period", "delay", "retry"),
    [(1, 0.001, 1 / 16), (1, 0.1, 0.2), (1, 5, 0.5), (0.05, 0, 0.01), (60, 0, 0.25)],
    ids=["a LAN", "congestion", "capped", "floored", "a long period"],
)
def test_the_retry_interval(period, delay, retry):
    assert timing.retry_interval(period, delay) == retry


def test_a_joiner_that_members_find_first_still_reaches_its_own_seed():
    network = overlay(4, seed=1)
    seed, joiner = new_host(network, "seed"), new_host(network, "joiner")
    network.place_in_channel(joiner, Linearize(next(iter(network.hosts.values())).ref), 0)
    network.cut(joiner, seed)
    network.join(joiner, [seed])
    network.run(3)
    assert joiner.core.context.state is State.READY
    network.mend(joiner, seed)
    assert periods_to_legitimate(network) <= 5
