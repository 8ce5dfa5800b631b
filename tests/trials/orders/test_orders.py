"""The paper's guarantees, for three peers, in every order of delivery."""

import pytest

from quadpeer.protocol.paper.build_list import BuildList
from quadpeer.protocol.paper.build_quad_tree import BuildQuadTree
from tests.trials.orders.explorer import Check, Explorer
from tests.trials.orders.model import Model

# A tree of three leaves has two shapes. The third layout also has an empty area.
PAIR_ON_THE_LEFT, PAIR_ON_THE_RIGHT, EMPTY_AREA = (0.1, 0.3, 0.7), (0.1, 0.6, 0.9), (0.05, 0.2, 0.7)


def sparse_states(explorer):
    """Those that have only the two references that it takes to be connected."""
    return list(explorer.connected_states(references=2))


def assert_all_is_well(explorer, starts):
    violation = next(explorer.violations(starts), None)
    assert violation is None, str(violation)
    print(f"{len(starts):,} starts, {len(explorer.states):,} states")


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("positions", "backlog"),
    [(PAIR_ON_THE_LEFT, 1), (PAIR_ON_THE_RIGHT, 0), (EMPTY_AREA, 0)],
    ids=str,
)
def test_every_order_from_every_connected_state(positions, backlog):
    explorer = Explorer(Model(positions), backlog)
    starts = list(explorer.connected_states())
    assert len(starts) == 58_130  # as docs/internals/protocol.md says
    assert_all_is_well(explorer, starts)


def test_every_order_from_the_sparse_states():
    explorer = Explorer(Model(PAIR_ON_THE_LEFT), backlog=0)
    assert_all_is_well(explorer, sparse_states(explorer))


def drop_the_displaced_neighbour(monkeypatch):
    linearize = BuildList.linearize

    def without_handing_over(self, w):
        self.consistency_check()
        if self.table.is_closer(w):
            self.adopt(self.table.side(w.key), w)
        else:
            linearize(self, w)

    monkeypatch.setattr(BuildList, "linearize", without_handing_over)


def give_the_offered_edge_away(monkeypatch):
    quad_timeout = BuildQuadTree.quad_timeout

    def and_forget_it(self):
        quad_timeout(self)
        self.table.quad.pop(self.last_offered, None)

    monkeypatch.setattr(BuildQuadTree, "quad_timeout", and_forget_it)


def replace_quad_edges(monkeypatch):
    def take_always(self, w):
        if (level := self.table.level(w.key)) < self.table.depth:
            self.table.add_edge(level, w)

    monkeypatch.setattr(BuildQuadTree, "consider_edge", take_always)


def never_answer_with_an_edge(monkeypatch):
    monkeypatch.setattr(BuildQuadTree, "peer_in", lambda *_, **__: None)


@pytest.mark.parametrize(
    ("plant", "check"),
    [
        (drop_the_displaced_neighbour, Check.CONNECTIVITY),
        (give_the_offered_edge_away, Check.MONOTONICITY),
        (replace_quad_edges, Check.CLOSURE),
        (never_answer_with_an_edge, Check.REACHABILITY),
    ],
)
def test_each_check_catches_a_planted_bug(plant, check, monkeypatch):
    plant(monkeypatch)
    explorer = Explorer(Model(PAIR_ON_THE_LEFT), backlog=0)
    violations = explorer.violations(sparse_states(explorer))
    caught = next((violation for violation in violations if violation.check is check), None)
    assert caught and caught.trace[0].startswith("start: ")
    print(caught)
