"""Invariant 4, for the state that is added to the paper's."""

import math

import pytest

from quadpeer.geometry.division import Site
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import Leave, Linearize
from quadpeer.sim import corruption
from quadpeer.sim.network import Network
from quadpeer.sim.runs.experiment import idle_rate
from tests.protocol.helpers import ask, deliveries_in, in_order, send, state_of
from tests.trials.scenarios import PLANE, overlay, periods_to_legitimate


def a_leave_message_for_a_live_peer(network, a, b, c):
    a.fast.links.tombstones.add(b.ref, has_left=True)
    network.place_in_channel(a, Linearize(b.ref), 0)


def a_stale_leave(network, a, b, c):
    a.core.table.neighbours[1] = b.ref
    network.place_in_channel(a, Leave(b.ref, None, None), 0)


def a_request_in_the_future(network, a, b, c):
    a.fast.quad_tree._asked_at[0] = math.inf
    a.core.table.neighbours[1] = a.core.table.contacts[0] = b.ref


def a_delegation_that_was_never_sent(network, a, b, c):
    b.core.table.neighbours[1] = None
    a.core.table.neighbours[1] = b.ref
    a.core.links.reliable._delegations[b.ref.incarnation, c.ref.incarnation] = 7
    network.place_in_channel(a, Linearize(c.ref), 0)


@pytest.mark.parametrize(
    "spoil",
    [
        a_leave_message_for_a_live_peer,
        a_stale_leave,
        a_request_in_the_future,
        a_delegation_that_was_never_sent,
    ],
)
def test_the_only_link_survives(spoil):
    network = Network(PLANE, 1)
    a, b, c = (network.add(Site(f"p{x}", (x, 0.5))) for x in (0.1, 0.6, 0.9))
    b.core.table.neighbours[1] = c.ref
    spoil(network, a, b, c)
    assert periods_to_legitimate(network) <= 8


@pytest.mark.parametrize("corrupt", corruption.CORRUPTIONS, ids=lambda f: f.__name__)
@pytest.mark.parametrize("seed", range(3))
def test_each_mechanism_repairs_itself_and_works_again(corrupt, seed):
    network = overlay(10, seed)
    hosts = in_order(network)
    for host in hosts:
        with network.driving(host) as core:
            corrupt(core, corruption.Garbage(network, host, hosts))
    network.run(15)
    assert periods_to_legitimate(network) == 0
    assert set(map(state_of, hosts)) == {State.READY}
    network.run(2 * timing.NAMES_LINGER if corrupt is corruption.services else 25)
    assert idle_rate(network) <= 5

    victim, received = hosts.pop(4), deliveries_in(network)
    network.crash(victim)
    listings = [ask(network, host) for host in hosts]
    for host in hosts:
        send(network, hosts[0], host.ref.position, timeout=8)
    assert periods_to_legitimate(network) <= 8
    network.run(8)
    assert all((len(answer.matches), answer.complete) == (9, True) for (answer,) in listings)
    assert {host for host, _ in received} == set(hosts)


def test_a_neighbour_on_the_wrong_side_is_kept_in_spite_of_a_false_leave():
    left, right = in_order(overlay(2, seed=1))
    left.fast.links.tombstones.add(right.ref, has_left=True)
    left.core.table.neighbours.reverse()
    left.core.build_list.consistency_check()
    assert left.core.table.neighbours == [None, right.ref]
