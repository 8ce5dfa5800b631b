"""`quadpeer.sim` as a library: runs, traces, and variants of the paper's rules."""

import subprocess
import sys

import pytest

from quadpeer import InvalidInput, sim
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.sim import BuildList, BuildQuadTree, Core, SearchQuad, simulate
from quadpeer.sim.network import Network


class NewestEdgeWins(BuildQuadTree):
    def consider_edge(self, w):
        level = self.table.level(w.key)
        old = self.table.quad.get(level)
        if level < self.table.depth and w != old:
            self.table.add_edge(level, w)
            if old:
                self.build_list.linearize(old)


class NoDelegation(BuildList):
    def delegate(self, w, neighbour):
        pass


class AlongTheList(SearchQuad):
    def delegate(self, search, w):
        super().delegate(search, self.table.neighbours[self.table.side(w.key)])


def variant(**rules):
    return type("Variant", (Core,), rules)


def test_the_figures_agree_with_each_other():
    figures = simulate(16, protocol="paper", start="corrupt", seed=1)
    assert figures.passed and not figures.problems and not figures.violations
    assert sum(figures.hops.values()) == 1000
    assert sum(h * n for h, n in figures.hops.items()) / 1000 == pytest.approx(
        figures.hops_mean, abs=0.005
    )
    assert max(figures.hops) == figures.hops_max <= figures.depth
    assert figures == simulate(16, protocol=Core, start="corrupt", seed=1)


def test_peers_can_be_placed_by_name():
    corners = {"a": (0.1, 0.1), "b": (0.1, 0.9), "c": "0.9,0.1", "d": [0.9, 0.9]}
    figures = simulate(corners, protocol="paper")
    assert (figures.peers, figures.depth, figures.hops_max) == (4, 2, 2)


def test_a_variant_that_replaces_quad_edges_breaks_monotonicity():
    figures = simulate(32, protocol=variant(quad_rules=NewestEdgeWins), start="corrupt", seed=1)
    assert figures.legitimate and not figures.passed
    assert figures.monotonic_violations == len(figures.violations) > 0
    assert figures.violations[0] in str(figures)


def test_a_variant_that_drops_references_never_converges():
    figures = simulate(12, protocol=variant(list_rules=NoDelegation), limit=20)
    assert (figures.legitimate, figures.periods) == (False, 20)
    assert "no, after 20 periods" in str(figures)
    assert figures.problems[0] in str(figures)


def test_a_run_is_judged_at_its_limit_and_not_a_step_later():
    needed = simulate(6, protocol="paper").periods
    assert simulate(6, protocol="paper", limit=needed).legitimate
    early = simulate(6, protocol="paper", limit=needed - 0.1)
    assert not early.legitimate and early.problems


def test_a_variant_that_walks_the_list_exceeds_the_bound_on_hops():
    figures = simulate(16, protocol=variant(search_rules=AlongTheList), seed=1)
    assert figures.hops_max > figures.depth


@pytest.mark.parametrize("protocol", ["paper", "fast"])
@pytest.mark.parametrize("start", ["corrupt", "merge"])
def test_tracing_does_not_change_the_run(protocol, start):
    lines = []
    options = {"protocol": protocol, "start": start, "loss": 0.1, "seed": 2}
    assert simulate(6, trace=lines.append, **options) == simulate(6, **options)
    assert any("Linearize(" in line for line in lines)
    assert not any(line.endswith(("Ack", "Ping", "Pong")) for line in lines)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"peers": 0}, "peers must be"),
        ({"peers": ["a", "b"]}, "peers must be"),
        ({"peers": {"a": (2, 2)}}, "outside"),
        ({"protocol": NoDelegation}, "a subclass of Core that names"),
        ({"protocol": "slow"}, "protocol must be"),
        ({"latency": "wan"}, "latency must be"),
        ({"loss": 1}, "loss must be"),
        ({"limit": 0}, "limit must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        simulate(**arguments)


@pytest.mark.parametrize("rules", ["build_list", "quad_tree", "search_quad"])
def test_the_rules_have_no_private_name(rules):
    core = Network(parse_space("unit"), 1, Core).add(Site("a", (0, 0))).core
    names = dir(getattr(core, rules))
    assert [name for name in names if name[0] == "_" and name[1] != "_"] == []


def test_every_export_is_there_and_is_loaded_only_when_used():
    assert [getattr(sim, name).__name__ for name in sim.__all__] == sim.__all__
    script = (
        "import sys, quadpeer; assert 'quadpeer.sim' not in sys.modules;"
        "import quadpeer.sim; assert 'quadpeer.protocol' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
