import airportsdata
import pytest

from quadpeer import limits
from quadpeer.geometry.division import Site
from quadpeer.geometry.regions import Ball, Box
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.messages import Deliver, Visit
from quadpeer.sim import starts
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position, random_sites
from tests.protocol.helpers import deliveries_in, names
from tests.trials.checks import ask_all, brute_force
from tests.trials.scenarios import PLANE, settled_overlay

SPACES = [*(parse_space("unit", dimensions) for dimensions in (1, 2, 3, 8)), parse_space("geo")]


def settled(space, sites, seed):
    network = Network(space, seed)
    hosts = [network.add(site) for site in sites]
    starts.settled(network, hosts)
    return network, hosts


@pytest.mark.parametrize("space", SPACES, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_answers_equal_brute_force_from_every_peer(space, seed):
    network = Network(space, seed)
    rng, sites = network.rng, random_sites(space, 30, network.rng)
    sites += [Site(f"twin{i}", sites[i % 2].position) for i in range(5)]
    network, hosts = settled(space, sites, seed)
    for host in hosts[::3]:
        host.core.context.own.tags = {"role": "cache"}

    def centre():
        return rng.choice([random_position(space, rng), rng.choice(sites).position])

    def ball_reaching_exactly_to_a_peer():
        return Ball(space, at := centre(), space.distance(at, rng.choice(sites).position))

    def box():
        return Box(space, *zip(*map(sorted, zip(centre(), centre(), strict=True)), strict=True))

    for k, tags, region in [
        (1, {}, lambda: Ball(space, centre())),
        (4, {}, lambda: Ball(space, centre())),
        (3, {"role": "cache"}, lambda: Ball(space, centre())),
        (None, {}, ball_reaching_exactly_to_a_peer),
        (None, {"role": "cache"}, box),
    ]:
        questions = [(host, region()) for host in hosts]
        candidates = sites[::3] if tags else sites
        for (_, asked), answer in zip(questions, ask_all(network, questions, k, tags), strict=True):
            assert answer.complete
            assert names(answer) == brute_force(candidates, asked, k)


def test_airports_take_few_visits():
    geo = parse_space("geo")
    sites = [Site(code, (a["lat"], a["lon"])) for code, a in airportsdata.load().items()][::20]
    network, hosts = settled(geo, sites, seed=1)
    questions = [(host, Ball(geo, random_position(geo, network.rng))) for host in hosts[:50]]
    answers = ask_all(network, questions, k=1)
    assert [names(a) for a in answers] == [brute_force(sites, ball, 1) for _, ball in questions]
    assert sum(answer.visited for answer in answers) <= 20 * len(answers)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("k", [5, None])
def test_with_loss_and_a_crash_an_answer_is_right_or_marked_incomplete(seed, k):
    network = settled_overlay(40, seed)
    network.loss = 0.1
    victim, *hosts = network.hosts.values()
    network.later(network.rng.uniform(0, 0.05), victim, network.crash)
    region, survivors = Ball(PLANE, victim.ref.position, 0.4), [host.site for host in hosts]
    right = [brute_force(sites, region, k) for sites in (survivors, [victim.site, *survivors])]
    answers = ask_all(network, [(host, region) for host in hosts], k)
    assert all(names(answer) in right for answer in answers if answer.complete)
    assert sum(answer.complete for answer in answers) > len(answers) / 2


def test_an_unreachable_part_makes_the_answer_incomplete():
    network = settled_overlay(16, seed=1)
    origin, *others = network.hosts.values()
    network.is_cut = lambda _, to: to == others[0].ref.address
    (answer,) = ask_all(network, [(origin, Ball(PLANE, (0.5, 0.5)))], timeout=1)
    assert not answer.complete
    assert others[0].ref.name not in names(answer)


def test_a_filter_that_matches_no_one_keeps_few_visits_in_flight():
    network, hosts = settled(PLANE, random_sites(PLANE, 300, Network(PLANE, 1).rng), seed=1)
    in_flight = []
    network.on_send = lambda host, m: (
        isinstance(m, Visit) and in_flight.append(len(host.fast.visits))
    )
    (answer,) = ask_all(network, [(hosts[0], Ball(PLANE, (0.5, 0.5)))], 1, {"role": "rare"})
    assert (answer.matches, answer.complete, answer.visited) == ([], True, 300)
    assert max(in_flight) <= limits.VISITS_IN_FLIGHT


@pytest.mark.parametrize("seed", range(3))
def test_with_loss_and_duplication_a_payload_arrives_exactly_once(seed):
    network = settled_overlay(40, seed)
    hosts, received, acknowledged = list(network.hosts.values()), deliveries_in(network), []
    network.loss = network.duplication = 0.2
    (answer,) = ask_all(network, [(hosts[0], Ball(PLANE, (0.5, 0.5)))])
    with network.driving(hosts[0]) as core:
        core.delivery.start(answer.matches, 1, b"hello", 5, acknowledged.extend)
    network.run(5)
    assert len(acknowledged) == len(received) == len(set(received)) == 40


def test_a_recorded_payload_is_refused_even_after_it_has_been_forgotten(monkeypatch):
    monkeypatch.setattr(limits, "DELIVERIES_REMEMBERED", 2)
    network = settled_overlay(2, seed=1)
    (sender, recipient), received = network.hosts.values(), deliveries_in(network)
    recording = [Deliver(n, sender.ref, n, network.now + n, b"%d" % n) for n in range(5)]
    for delay, message in enumerate(recording * 2):
        network.place_in_channel(recipient, message, delay + 0.5)
    network.run(11)
    assert [payload for _, payload in received] == [b"0", b"1", b"2", b"3", b"4"]
