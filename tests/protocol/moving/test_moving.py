"""Peers that move, simulated. `scripts/soak motion` runs many of them at once."""

import math
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quadpeer import limits
from quadpeer.geometry.regions import Ball, Box
from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import Visit
from quadpeer.protocol.moving.markers import MoveMarkers
from quadpeer.protocol.moving.moving import Moving
from quadpeer.query.services import Offer
from quadpeer.sim.placement import random_position
from tests.protocol.helpers import ask, deliveries_in, in_order, names, new_host, send, state_of
from tests.trials.checks import ask_all
from tests.trials.scenarios import overlay, periods_to_legitimate


def with_slack(slack, peers=24, seed=1, **options):
    return overlay(peers, seed, parse_space("unit", 2, slack), **options)


def move(network, host, position):
    arrived = []
    network.move(host, position, lambda: arrived.append(network.now))
    return arrived


def current(network, host):
    return network.hosts[host.ref.address]


def position_of(network, host):
    (answer,) = ask_all(network, [(in_order(network)[0], Ball(network.space, (0.5, 0.5)))])
    (position,) = [match.position for match in answer.matches if match.name == host.ref.name]
    return position


def settle(network):
    assert network.run_until(lambda: not network.other_incarnations, 15) is not None
    assert periods_to_legitimate(network) is not None


def test_a_move_within_the_slack_sends_nothing_and_shows_at_once():
    network = with_slack(0.1)
    host = in_order(network)[10]
    there, sent = (
        tuple(x + 0.05 * (1 if x < 0.5 else -1) for x in host.ref.position),
        network.messages_sent,
    )
    assert move(network, host, there) == [network.now]
    assert network.messages_sent == sent
    asked = [(origin, Ball(network.space, there, 0)) for origin in in_order(network)]
    assert {tuple(names(answer)) for answer in ask_all(network, asked)} == {(host.ref.name,)}


@pytest.mark.parametrize("slack", [0, 0.05])
@pytest.mark.parametrize("peers", [1, 2, 24])
def test_a_peer_is_listed_once_throughout_a_jump(slack, peers):
    network = with_slack(slack, peers)
    host, everyone = in_order(network)[0], sorted(h.ref.name for h in in_order(network))
    arrived, listings = move(network, host, (0.9, 0.1)), []
    for _ in range(60):
        listings.append((bool(arrived), ask(network, network.rng.choice(in_order(network)))))
        network.run(0.05)
    settle(network)
    assert arrived[0] - listings[0][1][0].matches[0].stamp < 1
    for has_arrived, (answer,) in listings:
        assert (names(answer), answer.complete) == (everyone, True)
        assert not has_arrived or (0.9, 0.1) in [match.position for match in answer.matches]
    assert current(network, host).ref.position == (0.9, 0.1)


def test_moves_that_come_too_fast_collapse_into_the_last():
    network = with_slack(0)
    host, most, moves = in_order(network)[3], 0, []
    for step in range(200):
        moves.append(move(network, host, (0.1 + step / 250, 0.5)))
        most = max(most, len(host.incarnations))
        network.run(0.01)
    assert network.run_until(lambda: all(moves), 3) is not None
    assert position_of(network, host) == (0.1 + 199 / 250, 0.5)
    assert most <= limits.INCARNATIONS
    settle(network)


def test_a_peer_may_return_to_where_it_was():
    network = with_slack(0)
    host = in_order(network)[3]
    for there in [(0.7, 0.7), host.ref.position] * 2:
        assert network.run_until(move(network, host, there).__len__, 4) is not None
        assert position_of(network, host) == there
    move(network, host, (0.2, 0.9))
    network.run(0.1)
    assert move(network, host, host.ref.position)  # before the new anchor is ready
    settle(network)
    assert position_of(network, host) == host.ref.position


def rejoins_a_survivor_that_only_its_old_incarnation_knows(*, is_busy):
    network = with_slack(0)
    old, survivor, *others = in_order(network)
    assert network.run_until(move(network, old, (0.9, 0.4)).__len__, 3, step=0.005) is not None
    new = current(network, old)
    assert not {old.ref, survivor.ref} & set(new.core.table.known())
    old.seeds = new.seeds = survivor.seeds = []
    old.core.moving._is_busy = lambda: is_busy
    for host in others:
        network.crash(host)
    return network.run_until(lambda: survivor.ref in new.core.table.neighbours, 20) is not None


@pytest.mark.parametrize("is_busy", [False, True])
def test_an_old_incarnation_introduces_its_successor(is_busy, monkeypatch):
    assert rejoins_a_survivor_that_only_its_old_incarnation_knows(is_busy=is_busy)
    monkeypatch.setattr(Moving, "_introduce", lambda *_: None)
    assert not rejoins_a_survivor_that_only_its_old_incarnation_knows(is_busy=is_busy)


def test_a_steady_motion_rarely_needs_a_new_anchor():
    # A heartbeat that is overtaken by the one before it would hold a joiner up for a period.
    network = with_slack(0.05, latency=lambda *_: 0.003)
    host, anchors = in_order(network)[0], set()
    network.run_until(move(network, host, (0.1, 0.1)).__len__, 3)
    for step in range(1, 140):
        assert move(network, host, (0.1 + step * 0.005, 0.1)), "it had to wait"
        anchors.add(current(network, host).ref)
        network.run(1)
    assert len(anchors) <= 10


def test_a_new_anchor_is_not_held_up_by_a_spare_that_has_left():
    network = with_slack(0)
    host, _, _, leaver = in_order(network)[8:12]
    spares = host.core.table.neighbour_states[1].spares
    network.leave(leaver)
    network.run(1)
    host.core.table.neighbour_states[1].spares = spares  # as before its neighbour's next heartbeat
    assert leaver.ref in spares
    assert network.run_until(move(network, host, leaver.ref.position).__len__, 1) is not None


def test_a_peer_that_has_not_joined_can_move():
    network = with_slack(0, peers=4)
    seed, joiner = in_order(network)[0], new_host(network, "joiner")
    network.cut(joiner, seed)
    network.join(joiner, [seed])
    assert network.run_until(move(network, joiner, (0.3, 0.3)).__len__, 0.2) is not None
    network.run(5)
    assert state_of(current(network, joiner)) is State.JOINING
    network.mend(joiner, seed)
    settle(network)
    assert current(network, joiner).ref.position == (0.3, 0.3)


def test_an_incarnation_that_never_joined_goes_at_once_even_with_a_query_open():
    network = with_slack(0, peers=4)
    seed, joiner = in_order(network)[0], new_host(network, "joiner")
    network.cut(joiner, seed)
    network.join(joiner, [seed])
    ask(network, joiner, timeout=10)
    move(network, joiner, (0.3, 0.3))
    network.run(1)
    assert not joiner.alive  # it would join later, and report where the peer used to be


@pytest.mark.parametrize("seed", range(4))
def test_a_service_is_found_where_its_peer_is_as_soon_as_the_move_returns(seed):
    network = with_slack(0, seed=seed)
    host = in_order(network)[0]
    with network.driving(host) as core:
        core.context.offer({"web": Offer(80)})
    network.run(2)
    network.loss = 0.1
    assert network.run_until(move(network, host, (0.9, 0.1)).__len__, 5, step=0.005) is not None
    asked = [(origin, Ball(network.space, (0.9, 0.1), 0.01)) for origin in in_order(network)]
    assert {tuple(names(a)) for a in ask_all(network, asked, service="web")} == {(host.ref.name,)}


def test_a_mover_keeps_its_services_and_its_memory_of_payloads():
    network = with_slack(0)
    origin, host = in_order(network)[::23]
    received = deliveries_in(network)
    with network.driving(host) as core:
        core.context.offer({"web": Offer(80)})
    network.run(2)
    arrived = move(network, host, (0.4, 0.4))
    for _ in range(50):
        (answer,) = ask_all(network, [(origin, Ball(network.space, (0.5, 0.5)))], service="web")
        assert (names(answer), answer.complete) == ([host.ref.name], True)
        network.rng, rng = Random(1), network.rng  # the same id each time
        send(network, origin, (0.4, 0.4) if arrived else host.ref.position, radius=1e-9)
        network.rng = rng
        network.run(0.1)
    assert len(received) == 1


def a_slow_walk_that_a_peer_moves_past():
    """The walk sees the right half, and only periods later the left, which the peer has left."""
    network = with_slack(0, peers=12, seed=2)
    hosts = in_order(network)
    mover, origin, transmit, until = hosts[1], hosts[-1], network._transmit, network.now + 3

    def hold_back(sender, outbox):
        is_held = network.now < until and sender is origin
        left = {host.ref.address for host in hosts if host.ref.position[0] < 0.5}
        transmit(
            sender, [o for o in outbox if not (is_held and o[0] in left and type(o[2]) is Visit)]
        )

    network._transmit = hold_back
    listing = ask(network, origin, timeout=10)
    network.run(0.2)
    move(network, mover, (0.95, 0.05))
    network.run_until(listing.__len__, 11)
    return listing[0].complete, mover.ref.name in names(listing[0])


def test_a_slow_walk_does_not_miss_a_mover():
    assert a_slow_walk_that_a_peer_moves_past() == (True, True)


def test_it_would_without_move_markers(monkeypatch):
    monkeypatch.setattr(MoveMarkers, "_max_walk_age", lambda _: None)
    assert a_slow_walk_that_a_peer_moves_past() == (True, False)


@pytest.mark.parametrize("space", ["unit", "geo"])
@given(st.integers(0, 10**6), st.floats(0, 0.6))
def test_a_widened_box_holds_all_that_is_near_it(space, seed, share):
    space, rng = parse_space(space), Random(seed)
    a, b, far = (random_position(space, rng) for _ in range(3))
    low, high = zip(*map(sorted, zip(a, b, strict=True)), strict=True)
    inside = rng.choice([low, high, (low[0], high[1])])
    distance = share * space.distance(space.low, space.high)
    near = space.beyond(far, inside, distance)
    assert space.distance(inside, near) <= distance * (1 + 1e-9) + 1e-6
    assert Box(space, low, high).widened(distance + 1e-6).rank(near) == 0
    assert math.isfinite(sum(near))
