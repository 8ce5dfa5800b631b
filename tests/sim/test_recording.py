"""A recorded start is the simulator's own, and connects the peers."""

from random import Random

import pytest

from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.core import Core, FastCore
from quadpeer.sim.checkers import Legitimacy
from quadpeer.sim.live.recording import Recording
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_sites
from quadpeer.sim.starts import STARTS

SPACE = parse_space("unit")
SITES = random_sites(SPACE, 12, Random(1))


def recorded(protocol, kind, seed):
    """Each peer's state, with names in place of references."""
    recording = Recording(SPACE, SITES, protocol, STARTS[kind], seed)
    return recording, recording.states([site.name for site in SITES])


@pytest.mark.parametrize("kind", STARTS)
@pytest.mark.parametrize(("protocol", "core"), [("paper", Core), ("fast", FastCore)])
def test_it_has_the_simulators_edges_and_is_weakly_connected(protocol, core, kind):
    network = Network(SPACE, 5, core)
    hosts = [network.add(site) for site in SITES]
    STARTS[kind](network, hosts)
    recording, states = recorded(protocol, kind, 5)
    assert recording.problems == Legitimacy(SPACE, hosts).problems() != []

    groups = []
    for host, state in zip(hosts, states, strict=True):
        table = host.core.table
        assert [state["left"], state["right"]] == [w and w.name for w in table.neighbours]
        assert dict(state["quad"]) == {level: w.name for level, w in table.quad.items()}
        group = {host.ref.name, state["left"], state["right"], *dict(state["quad"]).values()}
        group = (group | {message[2] for message in state["channel"]}) - {None}
        joined = group.union(*(other for other in groups if other & group))
        groups = [joined, *(other for other in groups if not other & group)]
    assert len(groups) == 1


def test_a_join_becomes_a_linearize_of_the_seed():
    first, *others = recorded("fast", "star", 1)[1]
    assert first["channel"] == []
    for state in others:
        ((delay, kind, seed),) = state["channel"]
        assert (kind, seed) == ("Linearize", "p0") and 0 <= delay < 1


def test_joins_that_have_happened_are_not_recorded():
    assert sum(len(state["channel"]) for state in recorded("paper", "merge", 1)[1]) == 1
