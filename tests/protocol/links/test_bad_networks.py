"""Answers are exact or marked incomplete, whatever the network does. Each id shows its seed."""

import math
from itertools import combinations, pairwise

import pytest

from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base.events import Evicted, State
from quadpeer.protocol.base.messages import Envelope, Found, Linearize, Relay
from quadpeer.protocol.core import FastCore
from quadpeer.sim import searches, starts
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position, random_sites
from tests.protocol.helpers import (
    ask,
    cut_off,
    deliveries_in,
    in_order,
    names,
    new_host,
    send,
    state_of,
)
from tests.trials import scenarios
from tests.trials.checks import ask_all
from tests.trials.scenarios import PLANE, periods_to_legitimate, settled_overlay


def all_ready(network):
    return lambda: all(state_of(host) is State.READY for host in network.hosts.values())


def assert_everything_works(network, origins, targets):
    received, everyone = deliveries_in(network), sorted(h.ref.name for h in network.hosts.values())
    pairs = [(origin, target) for origin in origins for target in targets]
    sought = [searches.search(network, a, b.ref.position, trace=True) for a, b in pairs]
    sends = [send(network, a, b.ref.position, payload=a.ref.name.encode()) for a, b in pairs]
    listings = [ask(network, origin) for origin in origins]
    assert network.run_until(lambda: all(sends + listings), 6) is not None
    searches.finish(network, sought)
    assert all(outcome.reached(b) for (_, b), outcome in zip(pairs, sought, strict=True))
    assert all((names(answer), answer.complete) == (everyone, True) for (answer,) in listings)
    assert [[m.peer for m in sent.acknowledged] for (sent,) in sends] == [[b.ref] for _, b in pairs]
    assert sorted((host.ref.name, payload) for host, payload in received) == sorted(
        (b.ref.name, a.ref.name.encode()) for a, b in pairs
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_one_gets_a_payload_while_the_nearest_is_silent(seed):
    network = settled_overlay(32, seed)
    sender, nearest = network.rng.sample(in_order(network), 2)
    received = deliveries_in(network)
    cut_off(network, [nearest])
    result = send(network, sender, nearest.ref.position, timeout=1.5)
    network.run(2)
    assert (result, received) == ([([], [], False)], [])


def test_a_send_to_a_radius_reaches_those_that_it_found():
    network = settled_overlay(16, seed=1)
    sender, silent, *_ = network.hosts.values()
    received = deliveries_in(network)
    cut_off(network, [silent])
    result = send(network, sender, (0.5, 0.5), radius=1, timeout=1.5)
    network.run(2)
    ((acknowledged, _, found_all),) = result
    assert not found_all
    assert len(acknowledged) == len(received) > 1


def test_a_slow_walk_for_a_rare_tag_delivers_to_the_nearest_or_to_no_one():
    network = settled_overlay(200, seed=1, latency=lambda a, b: 0.045)
    tagged, received = network.rng.sample(in_order(network), 3), deliveries_in(network)
    for host in tagged:
        host.core.context.own.tags = {"gpu": "1"}
    outcomes = set()
    for timeout in (0.2, 0.5, 1, 2, 30) * 2:
        point = random_position(PLANE, network.rng)
        result = send(network, tagged[0], point, tags={"gpu": "1"}, timeout=timeout)
        network.run_until(result.__len__, timeout + 1)
        nearest = min(tagged, key=lambda host: math.dist(host.ref.position, point))
        assert [host for host, _ in received] == [nearest] * result[0].found_all
        outcomes.add(result[0].found_all)
        received.clear()
    assert outcomes == {True, False}


@pytest.mark.parametrize("periods", [1, 3.5, 8, 30])
def test_a_sender_that_is_cut_off_does_not_deliver_to_itself(periods):
    network = settled_overlay(16, seed=1)
    sender, target = in_order(network)[3::8]
    received = deliveries_in(network)
    cut_off(network, [sender])
    network.run(periods)
    result = send(network, sender, target.ref.position)
    network.run(6)
    assert (result, received) == ([([], [], False)], [])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("count", [1, 3], ids=["one peer", "three neighbours"])
def test_peers_that_lost_their_network_hide_no_one(seed, count):
    network = settled_overlay(64, seed)
    first = network.rng.randrange(60)
    absent = in_order(network)[first : first + count]
    healthy = [host for host in in_order(network) if host not in absent]
    cut_off(network, absent)
    network.run(network.rng.uniform(4, 6))
    network.is_cut = None
    refs = [host.ref for host in absent]
    unaware = [h for h in healthy if any(w in refs for w in h.core.table.quad.values())]
    listings = [ask(network, host, timeout=12) for host in unaware + healthy[:2]]
    sought = [(b, searches.search(network, a, b.ref.position)) for a in unaware for b in healthy]
    assert network.run_until(lambda: all(listings), 13) is not None
    assert all(answer.complete for (answer,) in listings)
    assert all({h.ref.name for h in healthy} <= set(names(answer)) for (answer,) in listings)
    assert all(outcome.reached(b) for b, outcome in sought if outcome.found)


@pytest.mark.parametrize(("seed", "share"), [(0, 0.2), (1, 0.2), (2, 0.5), (4, 0.7)])
def test_after_many_crashes_an_answer_has_every_survivor_or_is_incomplete(seed, share):
    network = settled_overlay(48, seed)
    hosts, count = in_order(network), int(48 * share)
    for victim in hosts[9 : 9 + count] if share < 0.5 else network.rng.sample(hosts, count):
        network.crash(victim)
    survivors, listings = in_order(network), []
    for _ in range(40):
        listings.append(ask(network, network.rng.choice(survivors), timeout=2))
        network.run(0.35)
    network.run(2)
    everyone = sorted(host.ref.name for host in survivors)
    assert all(names(answer) == everyone for (answer,) in listings if answer.complete)
    assert listings[-1][0].complete


@pytest.mark.parametrize(("crashes", "is_complete"), [(1, True), (2, True), (3, False)])
def test_up_to_two_neighbours_that_crash_hold_answers_up_only_until_noticed(crashes, is_complete):
    network = settled_overlay(128, seed=1)
    origin, victims = in_order(network)[5], in_order(network)[70 : 70 + crashes]
    for victim in victims:
        network.crash(victim)
    region = Ball(PLANE, victims[0].ref.position)
    (answer,) = ask_all(network, [(origin, region)], 4, {}, 5)
    assert answer.complete is is_complete


def test_a_joiner_beside_a_peer_that_has_just_crashed_sits_out_no_quarantine():
    network = settled_overlay(128, seed=1)
    before, victim = in_order(network)[70:72]
    network.crash(victim)
    names_at_its_place = (Site(f"new{number}", before.ref.position) for number in range(100))
    site = next(
        s for s in names_at_its_place if PLANE.peer_key(s.position, s.name) > before.ref.key
    )
    network.join(network.add(site), [before])
    assert network.run_until(all_ready(network), 4.5) is not None


@pytest.mark.parametrize("chained", [1, 2, 6])
def test_joiners_whose_seed_is_down_stay_joining(chained):
    network = settled_overlay(16, seed=chained)
    members = in_order(network)
    chain = [new_host(network, f"j{number}") for number in range(1 + chained)]
    cut_off(network, chain)
    for seed, joiner in zip([members[0], *chain], chain, strict=False):
        network.join(joiner, [seed])
    listing = ask(network, chain[-1])
    states = set()
    for _ in range(100):
        network.run(0.2)
        states |= set(map(state_of, chain))
    assert (states, listing[0].complete) == ({State.JOINING}, False)
    network.is_cut = None
    assert network.run_until(all_ready(network), 8) is not None
    assert periods_to_legitimate(network) <= 2


@pytest.mark.parametrize("count", [2, 3, 24])
def test_joiners_that_are_all_each_others_seeds_found_an_overlay(count):
    network = Network(PLANE, count)
    ring = [network.add(site) for site in random_sites(PLANE, count, network.rng)]
    for number, host in enumerate(ring):
        network.join(host, [ring[number - 1]])
    assert network.run_until(all_ready(network), 5) is not None
    assert periods_to_legitimate(network) == 0


@pytest.mark.parametrize("both_ways", [True, False], ids=["both ways", "one way"])
@pytest.mark.parametrize("count", [3, 4, 6])
def test_any_one_pair_may_be_cut(count, both_ways):
    for seed, pair in enumerate(combinations(range(count), 2)):
        network = settled_overlay(count, seed)
        hosts = in_order(network)
        a, b = network.rng.sample([hosts[index] for index in pair], 2)
        network.cut(a, b, both_ways)
        network.run(network.rng.choice([0, 10]))
        assert_everything_works(network, hosts, hosts)
        assert scenarios.evictions(network, 10) == []
        named = {(h, detour.peer) for h in hosts for detour in h.fast.links.detours.broken()}
        assert named == {(a, b.ref), (b, a.ref)}


@pytest.mark.parametrize("latency", ["lan", "geo"])
@pytest.mark.parametrize("seed", range(2))
def test_others_reach_two_neighbours_that_cannot_talk(seed, latency):
    network = settled_overlay(32, seed, latency=latency)
    hosts = in_order(network)
    network.cut(*hosts[10:12])
    assert scenarios.evictions(network, 30) == []
    assert_everything_works(network, hosts, hosts[10:12])


def test_a_detour_outlives_its_helper_and_ends_with_the_cut():
    network = settled_overlay(8, seed=1)
    a, b = in_order(network)[3:5]
    network.cut(a, b)
    network.run(5)
    (detour,) = a.fast.links.detours.broken()
    network.crash(network.hosts[detour.helper.address])
    network.run(8)
    assert_everything_works(network, [a, b], [a, b])
    network.mend(a, b)
    network.run(4)
    relays = []
    network.on_send = lambda _, message: isinstance(message, Relay) and relays.append(message)
    assert_everything_works(network, [a, b], [a, b])
    assert relays == []


@pytest.mark.parametrize("seed", range(4))
def test_a_joiner_that_is_cut_from_a_neighbour_joins(seed):
    network = settled_overlay(16, seed)
    joiner = new_host(network, "joiner")
    hosts = in_order(network)
    rank = hosts.index(joiner)
    neighbour = hosts[rank - 1 if rank else 1]
    network.cut(joiner, neighbour, both_ways=seed % 2)
    network.join(joiner, [next(host for host in hosts if host not in (joiner, neighbour))])
    assert network.run_until(all_ready(network), 5) is not None
    assert_everything_works(network, hosts, [joiner])


def test_a_joiner_that_cannot_hear_its_only_seed_joins():
    network = settled_overlay(4, seed=1)
    seed, joiner = in_order(network)[0], new_host(network, "joiner")
    network.cut(seed, joiner, both_ways=False)
    network.join(joiner, [seed])
    assert network.run_until(all_ready(network), 8) is not None


@pytest.mark.parametrize("seed", range(12))
def test_the_last_to_stay_is_an_overlay_of_one(seed):
    network = settled_overlay(32, seed)
    network.latency = lambda a, b: network.rng.uniform(0.0025, 0.0475)
    last, *others = network.rng.sample(in_order(network), 32)
    for host in others:
        network.later(network.rng.uniform(0, (0, 0.075, 0.5)[seed % 3]), host, network.leave)
    network.run(8)
    (answer,) = ask_all(network, [(last, Ball(PLANE, (0.5, 0.5)))])
    assert (state_of(last), names(answer), answer.complete) == (State.READY, [last.ref.name], True)


@pytest.mark.parametrize("start", ["star", "line", "messages"])
@pytest.mark.parametrize("seed", range(2))
def test_a_delay_of_several_periods_causes_no_storm(start, seed):
    network = Network(PLANE, seed, delay=(1, 3))
    hosts = [network.add(site) for site in random_sites(PLANE, 8, network.rng)]
    starts.STARTS[start](network, hosts)
    rates = []
    for _ in range(60):
        before = network.messages_sent
        network.run(5)
        rates.append((network.messages_sent - before) / 5 / len(hosts))
    assert max(rates) <= 60
    assert rates[-1] <= 8
    assert periods_to_legitimate(network) == 0
    assert all_ready(network)()


def test_each_destination_is_timed_by_itself():
    network = settled_overlay(8, seed=1)
    origin, near, far = in_order(network)[0], *in_order(network)[1::6]
    network.latency = lambda a, b: 0.4 if far in (a, b) else 0.001
    events = []
    network.on_event = lambda _, event: events.append(type(event))
    for _ in range(10):
        ask(network, origin)
        network.run(2)
        origin.fast.links.detector.ping_once(far.ref)
    assert Evicted not in events
    assert origin.fast.links.round_trips.timeout(near.ref) < 0.1
    assert 0.8 < origin.fast.links.round_trips.timeout(far.ref) < 2


def test_a_busy_spell_on_a_lan_is_not_taken_for_distance():
    network = Network(PLANE, seed=1)
    hosts = [network.add(site) for site in random_sites(PLANE, 32, network.rng)]
    network.latency = lambda a, b: 0.02
    starts.star(network, hosts)
    network.run(10)
    assert all(host.fast.links.round_trips.is_wide for host in hosts)
    network.latency = lambda a, b: 0.001
    network.run(3)  # an estimate lives ten times as long
    assert not any(host.fast.links.round_trips.is_wide for host in hosts)


def test_a_lan_that_turns_into_a_wide_area_is_noticed():
    network = settled_overlay(32, seed=1)
    network.run(10)
    network.latency = lambda a, b: 0.04
    network.run(2)
    assert all(host.fast.links.round_trips.is_wide for host in network.hosts.values())


def test_the_answer_to_a_repeated_search_survives_one_loss():
    network = settled_overlay(2, seed=1)
    a, b = network.hosts.values()
    answers = []

    def lose_all_but_the_third(_, message):
        answers.extend([message] * isinstance(message, Found))
        network.loss = float(isinstance(message, Found) and len(answers) != 3)

    network.on_send = lose_all_but_the_third
    outcome = searches.search(network, a, b.ref.position, timeout=0.4)  # time for one repeat
    searches.finish(network, [outcome])
    assert outcome.reached(b)


def test_an_idle_peer_is_woken_only_by_its_two_timeouts(monkeypatch):
    network = settled_overlay(16, seed=1)
    network.run(3)
    wakes, wake = [], FastCore.wake
    monkeypatch.setattr(FastCore, "wake", lambda core, now: (wakes.append(now), wake(core, now)))
    network.run(20)
    assert len(wakes) < 1.2 * 16 * 20  # each ListTimeout ends with one


def test_repeats_to_a_silent_peer_back_off():
    network = settled_overlay(2, seed=1)
    a, b = network.hosts.values()
    sent_at = []
    network.on_send = lambda _, m: isinstance(m, Envelope) and sent_at.append(network.now)
    network.crash(b)
    with network.driving(a) as core:
        core.links.reliable.deliver(b.ref, Linearize(a.ref))
    network.run(0.3)
    pauses = [later - earlier for earlier, later in pairwise(sent_at)]
    assert pauses == pytest.approx([1 / 16, 1 / 16, 1 / 8], abs=0.001)
