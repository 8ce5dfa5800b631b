"""Questions that are routed to their centre, and walks that other peers coordinate."""

import math
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball, Box
from quadpeer.protocol.base.messages import Ask, Progress, Results
from quadpeer.sim.placement import random_position, random_sites
from tests.protocol.helpers import ask, cut_off, in_order, names
from tests.trials.checks import ask_all, brute_force
from tests.trials.scenarios import PLANE, evictions, overlay, settled_overlay


def far_apart(sender, recipient):
    return 0.035


def tap(network):
    sent = []
    network.on_send = lambda host, message: sent.append((host, message))
    return sent


def of_kind(sent, kind):
    return [(host, message) for host, message in sent if isinstance(message, kind)]


def sites_of(network):
    return [host.site for host in network.hosts.values()]


@pytest.mark.parametrize("latency", ["lan", "geo", "tail"])
@pytest.mark.parametrize("seed", range(2))
def test_answers_equal_brute_force_with_several_peers_at_a_site(latency, seed):
    rng = Random(seed)
    places = random_sites(PLANE, 40, rng)
    sites = [Site(f"{name}-{n}", at) for name, at in places for n in range(rng.choice([1, 2, 6]))]
    network = settled_overlay(sites, seed, latency=latency)
    network.loss, hosts = 0.03, in_order(network)
    for k, radius in (1, math.inf), (10, math.inf), (3, 0.1), (None, 0.3), (None, 2):
        balls = [Ball(PLANE, random_position(PLANE, rng), radius) for _ in range(8)]
        answers = ask_all(network, [(rng.choice(hosts), ball) for ball in balls], k, timeout=20)
        assert [(names(a), a.complete) for a in answers] == [
            (brute_force(sites, ball, k), True) for ball in balls
        ]


def test_a_repeated_question_goes_straight_to_the_peer_that_coordinated():
    network = settled_overlay(128, seed=1, latency="geo")
    origin, target = in_order(network)[::127]
    question, sent = [(origin, Ball(PLANE, target.ref.position))], tap(network)
    ask_all(network, question, 1)
    assert len(of_kind(sent, Ask)) > 1
    sent.clear()
    (answer,) = ask_all(network, question, 1)
    assert names(answer) == [target.ref.name]
    assert [host for host, _ in of_kind(sent, (Ask, Results))] == [origin, target]


@pytest.mark.parametrize("fate", ["crash", "leave"])
def test_a_stale_memory_of_a_coordinator_costs_only_time(fate):
    network = settled_overlay(32, seed=1)
    origin, coordinator = in_order(network)[::31]
    ball = Ball(PLANE, coordinator.ref.position)
    ask_all(network, [(origin, ball)], 1)
    getattr(network, fate)(coordinator)
    network.run(12)
    assert origin.fast.subqueries.remembers(coordinator.ref)
    began = network.now
    (answer,) = ask_all(network, [(origin, ball)], 1)
    assert (names(answer), answer.complete) == (brute_force(sites_of(network), ball, 1), True)
    assert network.now - began < 0.5
    assert not origin.fast.subqueries.remembers(coordinator.ref)


@pytest.mark.parametrize("seed", range(3))
def test_a_coordinator_that_dies_in_mid_query_is_done_without(seed):
    network = settled_overlay(64, seed, latency="geo")
    origin, coordinator = in_order(network)[::63]

    def crash_when_at_work(host, message):
        if host is coordinator and isinstance(message, Results) and host.alive:
            assert message.progress is Progress.WORKING
            network.crash(host)

    network.on_send = crash_when_at_work
    ball = Ball(PLANE, coordinator.ref.position)
    (answer,) = ask_all(network, [(origin, ball)], 40, timeout=15)
    assert not coordinator.alive
    assert answer.complete
    assert names(answer) in [
        brute_force([*sites_of(network), *s], ball, 40) for s in ([], [coordinator.site])
    ]


def test_a_coordinator_at_its_limit_says_so_at_once(monkeypatch):
    monkeypatch.setattr(limits, "COORDINATED_QUERIES", 0)
    network = settled_overlay(32, seed=1)
    origin, target = in_order(network)[::31]
    (answer,) = ask_all(network, [(origin, Ball(PLANE, target.ref.position))], 1, timeout=0.15)
    assert (names(answer), answer.complete) == ([target.ref.name], True)


def test_no_question_is_sent_to_a_peer_of_the_first_release():
    network = settled_overlay(64, seed=1, latency="geo")
    hosts, sent = in_order(network), tap(network)
    for host in hosts:
        host.core.table.quad = {at: replace(w, edition=0) for at, w in host.core.table.quad.items()}
    everywhere = Box(PLANE, PLANE.low, PLANE.high)
    answers = ask_all(network, [(hosts[0], Ball(PLANE, (0.9, 0.1))), (hosts[0], everywhere)])
    assert [(len(answer.matches), answer.complete) for answer in answers] == [(64, True)] * 2
    assert of_kind(sent, Ask) == []


def test_a_long_answer_comes_in_bursts_of_pages(monkeypatch):
    monkeypatch.setattr(limits, "PAGES_IN_FLIGHT", 2)
    network = settled_overlay(96, seed=1, latency=far_apart)
    network.loss, hosts = 0.1, in_order(network)
    for host in hosts:
        host.core.context.own.tags = {"ballast": "x" * 400}
    sent = tap(network)
    (answer,) = ask_all(network, [(hosts[0], Ball(PLANE, (0.9, 0.1)))], 80, timeout=20)
    assert (len(answer.matches), answer.complete) == (80, True)
    assert len(of_kind(sent, Results)) >= 40


def test_a_first_page_that_is_lost_starts_no_walk_elsewhere():
    network = settled_overlay(96, seed=1, latency=far_apart)
    hosts, coordinators = in_order(network), []
    for host in hosts:
        host.core.context.own.tags = {"ballast": "x" * 400}

    def lose_the_first_page(host, message):
        coordinators.extend([host] * isinstance(message, Results))
        network.loss = float(isinstance(message, Results) and len(coordinators) == 1)

    network.latency, network.on_send = None, lose_the_first_page
    (answer,) = ask_all(network, [(hosts[0], Ball(PLANE, (0.9, 0.1)))], 8)
    assert (len(answer.matches), answer.complete) == (8, True)
    assert len(coordinators) > 2 and len(set(coordinators)) == 1


def test_on_a_lan_a_long_walk_is_coordinated_by_the_peer_that_was_asked():
    network = settled_overlay(64, seed=1)
    network.run(10)
    sent, origin = tap(network), in_order(network)[0]
    (answer,) = ask_all(network, [(origin, Ball(PLANE, (0.9, 0.1)))], 10)
    assert answer.complete and of_kind(sent, Ask) == []


def test_on_a_lan_questions_for_one_crowd_do_not_queue_at_one_coordinator():
    crowd = [Site(f"crowd{number}", (0.9, 0.1)) for number in range(64)]
    network = overlay(random_sites(PLANE, 32, Random(1)) + crowd, seed=1)
    sent, origins = tap(network), in_order(network)[:16]
    answers = ask_all(network, [(origin, Ball(PLANE, (0.9, 0.1))) for origin in origins * 4], 1)
    assert {(*names(answer), answer.complete) for answer in answers} == {("crowd0", True)}
    assert any(results.progress is Progress.GAVE_UP for _, results in of_kind(sent, Results))


@pytest.mark.parametrize("latency", ["lan", "geo"])
def test_many_listings_at_once_under_loss_complete_and_evict_no_one(latency):
    network = settled_overlay(128, seed=1, latency=latency)
    network.loss, origin = 0.05, in_order(network)[0]
    listings = [ask(network, origin) for _ in range(20)]
    assert evictions(network, 6) == []
    assert Counter((len(a.matches), a.complete) for (a,) in listings) == {(128, True): 20}
    network.run(12)
    assert (
        sum(len(h.fast.coordinator) + len(h.fast.subqueries) for h in network.hosts.values()) == 0
    )


@pytest.mark.parametrize("size", [3, 16], ids=["a few", "half"])
def test_a_remembered_coordinator_in_another_part_hides_no_one(size):
    network = settled_overlay(32, seed=1, latency=far_apart)
    hosts = in_order(network)
    origin, coordinator, own_side = hosts[0], hosts[-1], {host.ref.name for host in hosts[:-size]}
    ball = Ball(PLANE, coordinator.ref.position)
    ask_all(network, [(origin, ball)], 32)
    assert origin.fast.subqueries.remembers(coordinator.ref)
    cut_off(network, hosts[-size:])
    network.run(20)
    network.is_cut = None
    (answer,) = ask_all(network, [(origin, ball)], 32)
    assert answer.complete
    assert own_side <= set(names(answer))
