"""Convergence, closure, growth of Q(v) and monotonic searches. A test's id shows its seed."""

import math
from random import Random

import pytest

from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.core import Core, FastCore
from quadpeer.sim import searches, starts
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_position, random_sites
from quadpeer.sim.runs.experiment import simulate
from tests.trials import scenarios
from tests.trials.scenarios import PLANE, stabilization

both_protocols = pytest.mark.parametrize("protocol", [Core, FastCore], ids=["paper", "fast"])


def assert_sound(trial):
    assert trial.periods is not None
    assert trial.violations == []
    assert trial.searches > 0


@both_protocols
@pytest.mark.parametrize("start", starts.STARTS)
@pytest.mark.parametrize(("seed", "loss"), [(1, 0), (2, 0.2), (3, 0.2)])
def test_every_start_stabilizes(protocol, start, seed, loss):
    peers = Random(f"{start} {seed}").randint(2, 24 if protocol is FastCore else 12)
    assert_sound(
        stabilization(seed, start, peers, protocol=protocol, loss=loss, joins=seed, pairs=12)
    )


@pytest.mark.parametrize("seed", range(6))
def test_delays_of_a_third_of_a_period_change_nothing(seed):
    assert_sound(stabilization(seed, "corrupt", 16, delay=(0.001, 0.3), pairs=12))


@pytest.mark.parametrize(
    ("space", "dimensions"),
    [("unit", 1), ("unit", 3), ("unit", 8), ("unit", 16), ("geo", 2), ("box:-5,0:5,900", 2)],
)
def test_every_space_stabilizes(space, dimensions):
    assert_sound(stabilization(1, "corrupt", 20, space=parse_space(space, dimensions), pairs=12))


@both_protocols
@pytest.mark.parametrize("seed", range(3))
def test_each_component_becomes_an_overlay_of_its_own(protocol, seed):
    network = Network(PLANE, seed, protocol, loss=0.2)
    hosts = [network.add(site) for site in random_sites(PLANE, 21, network.rng)]
    components = [hosts[:1], hosts[1:9], hosts[9:]]
    for component in components:
        starts.corrupt(network, component)
    checks = [Legitimacy(PLANE, component) for component in components]
    assert network.run_until(lambda: all(check() for check in checks), 300) is not None


def hops_beyond_the_bounds(protocol, seed, side=6):
    """Theorem 3, on a jittered grid, where any two peers are at least 1/n apart."""
    network = Network(PLANE, seed, protocol)
    rng, cells = network.rng, [(x, y) for x in range(side) for y in range(side)]
    spots = [tuple((c + rng.uniform(0.2, 0.8)) / side for c in cell) for cell in cells]
    hosts = [network.add(Site(f"p{i}", spot)) for i, spot in enumerate(spots)]
    starts.random_tree(network, hosts)
    legitimacy = Legitimacy(PLANE, hosts)
    assert network.run_until(legitimacy, 300) is not None
    targets = [random_position(PLANE, rng) for _ in range(200)]
    outcomes = [searches.search(network, rng.choice(hosts), target) for target in targets]
    searches.finish(network, outcomes)
    return [
        outcome.found.hops
        for target, outcome in zip(targets, outcomes, strict=True)
        if outcome.found.hops
        > min(len(legitimacy.division.cells_around(target)) - 1, 4 * math.log2(len(hosts)))
    ]


@both_protocols
@pytest.mark.parametrize("seed", range(2))
def test_the_hop_bound(protocol, seed):
    assert hops_beyond_the_bounds(protocol, seed) == []


@pytest.mark.parametrize("start", ["star", "merge"])
def test_the_accelerated_protocol_needs_few_periods_and_messages(start):
    figures = simulate(PLANE, random_sites(PLANE, 128, Random(1)), start=start, seed=1)
    assert figures.legitimate
    assert figures.periods <= 6
    assert figures.idle_messages_per_peer_period <= 5
    assert figures.hops_mean <= 0.65 * 7


def test_a_seed_decides_the_whole_run():
    sites = random_sites(PLANE, 12, Random(1))
    first, again, other = (
        simulate(PLANE, sites, start="corrupt", loss=0.1, seed=s) for s in (1, 1, 2)
    )
    assert first == again != other


def test_peers_that_join_in_sorted_order_stabilize():
    network = Network(PLANE, 1)
    sites = sorted(random_sites(PLANE, 24, network.rng), key=lambda s: PLANE.point_key(s.position))
    scenarios.join_one_by_one(network, sites)
    assert scenarios.periods_to_legitimate(network) == 0
