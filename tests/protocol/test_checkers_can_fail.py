"""Each checker catches a protocol that is broken on purpose."""

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.table import RIGHT, Table
from quadpeer.protocol.core import Core
from quadpeer.protocol.links.reliable_sender import ReliableSender
from quadpeer.protocol.paper.build_list import BuildList
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree
from quadpeer.protocol.paper.search_quad import SearchQuad
from quadpeer.sim import starts
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_sites
from tests.protocol.acceleration.test_stabilization import hops_beyond_the_bounds
from tests.trials import scenarios
from tests.trials.scenarios import PLANE, stabilization


def before_each(monkeypatch, cls, method, sabotage):
    original = getattr(cls, method)
    monkeypatch.setattr(cls, method, lambda self, *args: (sabotage(self), original(self, *args))[1])


def test_convergence_fails_if_delegated_references_are_dropped(monkeypatch):
    monkeypatch.setattr(ReliableSender, "deliver", lambda *_: None)
    assert stabilization(1, "star", 12, protocol=Core, limit=60).periods is None


def test_convergence_at_loss_fails_without_acknowledgements(monkeypatch):
    monkeypatch.setattr(
        ReliableSender, "deliver", lambda self, to, what: self._context.send(to, what)
    )
    trials = (stabilization(s, "messages", 12, protocol=Core, loss=0.2, limit=60) for s in range(8))
    assert any(trial.periods is None for trial in trials)


def test_closure_fails_if_edges_are_replaced(monkeypatch):
    def take_the_neighbour(self):
        if (right := self.table.neighbours[RIGHT]) and self.context.now > 1:
            self.table.quad[self.table.level(right.key)] = right

    before_each(monkeypatch, BuildQuadTree, "quad_timeout", take_the_neighbour)
    monkeypatch.setitem(starts.STARTS, "settled", starts.settled)
    trial = stabilization(1, "settled", 12, protocol=Core)
    assert "an edge changed in the legitimate state" in trial.violations


def test_growth_fails_if_a_neighbour_is_forgotten(monkeypatch):
    before_each(
        monkeypatch, BuildList, "list_timeout", lambda self: self.table.set_neighbour(RIGHT, None)
    )
    trial = stabilization(1, "star", 12, protocol=Core, limit=10)
    assert any("lost an area" in violation for violation in trial.violations)


def test_monotonicity_fails_if_quad_edges_are_dropped_for_a_while(monkeypatch):
    def forget(self):
        if 3 < self.context.now < 5:
            self.table.quad.clear()

    before_each(monkeypatch, BuildQuadTree, "quad_timeout", forget)
    trial = stabilization(1, "star", 12, protocol=Core)
    assert trial.periods is not None
    assert any(" found " in violation for violation in trial.violations)


def test_the_hop_bound_fails_if_searches_walk_the_list(monkeypatch):
    delegate = SearchQuad.delegate

    def next_door(self, search, w):
        delegate(self, search, self.table.neighbours[self.table.side(w.key)])

    monkeypatch.setattr(SearchQuad, "delegate", next_door)
    assert hops_beyond_the_bounds(Core, seed=1)


def test_departures_fail_if_a_lost_area_is_taken_for_empty(monkeypatch):
    monkeypatch.setattr(Table, "lose_edge", lambda self, level: self.quad.pop(level))
    assert scenarios.departures(scenarios.overlay(32, seed=1), searches_per_step=32).violations


def test_healthy_peers_are_evicted_if_one_ping_is_enough(monkeypatch):
    network = scenarios.overlay(16, seed=1)
    monkeypatch.setattr(timing, "PINGS_TO_EVICT", 1)
    network.loss = 0.1
    assert scenarios.evictions(network, 10)


def test_a_partition_stays_if_no_one_sends_join_requests(monkeypatch):
    network = scenarios.overlay(8, seed=1)
    monkeypatch.setattr(Context, "request_join", lambda *_, **__: None)
    assert scenarios.partition(network, set(list(network.hosts.values())[:4]), periods=100) is None


def test_legitimacy_names_each_wrong_edge():
    network = Network(PLANE, 1)
    hosts = [network.add(site) for site in random_sites(PLANE, 9, network.rng)]
    starts.settled(network, hosts[:8])
    legitimacy = Legitimacy(PLANE, hosts[:8])
    assert legitimacy.problems() == []
    first, second, third = (hosts[index] for index in legitimacy.division.order[:3])
    table = first.core.table
    table.neighbours[RIGHT] = third.ref
    table.quad = {0: table.quad[0], 20: table.quad[0], 21: hosts[8].ref}
    problems = "\n".join(legitimacy.problems())
    assert f"right is {third.ref.name}, and should be {second.ref.name}" in problems
    assert "has several quad edges into" in problems
    assert "has no quad edge into" in problems
    assert "has a quad edge to p8, which is not there" in problems
