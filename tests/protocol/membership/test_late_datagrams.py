"""No datagram, however late, brings back a run of a peer that has ended, or does lasting harm."""

from functools import partial
from itertools import count

import pytest

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import EdgeChanged, State
from quadpeer.protocol.base.messages import Linearize, Pong, QLinearize, Step, Welcome
from tests.protocol.helpers import ask, in_order, new_host, state_of
from tests.trials.scenarios import overlay, periods_to_legitimate

DELAYS = [1, 3, 10, 2 * timing.TOMBSTONE_LIFE]


def a_stayer_and_all_that_a_joiner_sent_it():
    network, sent = overlay(1, seed=1), []
    (stayer,) = network.hosts.values()
    joiner = new_host(network, "joiner")
    network.on_send = lambda host, message: host is joiner and sent.append(message)
    network.join(joiner, [stayer])
    network.run(4)
    with network.driving(stayer) as core:
        core.context.request_join(joiner.ref.address)
    network.run(0.1)
    assert {Pong, QLinearize, Welcome} <= set(map(type, sent))
    return network, stayer, joiner, sent


def adoptions_in(network):
    adopted = []
    network.on_event = lambda _, event: isinstance(event, EdgeChanged) and adopted.append(event.new)
    return adopted


@pytest.mark.parametrize("delay", DELAYS)
@pytest.mark.parametrize("with_leave", [False, True])
def test_the_last_to_stay_ignores_late_copies_of_what_a_leaver_sent(delay, with_leave):
    network, stayer, leaver, sent = a_stayer_and_all_that_a_joiner_sent_it()
    late = sent if with_leave else list(sent)
    network.leave(leaver)
    network.run(delay)
    adopted = adoptions_in(network)
    for message in late:
        network.place_in_channel(stayer, message, network.rng.uniform(0, 5))
    network.run(20)
    answers = ask(network, stayer)
    network.run(1)
    assert leaver.ref not in adopted
    assert state_of(stayer) is State.READY
    assert answers[0].complete


@pytest.mark.parametrize("delay", DELAYS)
def test_late_copies_do_not_bring_back_a_run_that_a_restart_has_succeeded(delay):
    network, stayer, old, sent = a_stayer_and_all_that_a_joiner_sent_it()
    network.crash(old)
    network.run(5)
    network.join(network.add(old.site._replace(name="new"), old.ref.address), [stayer])
    network.run(delay)
    adopted = adoptions_in(network)
    for message in sent:
        network.place_in_channel(stayer, message, network.rng.uniform(0, 5))
    network.run(10)
    assert old.ref not in adopted
    assert periods_to_legitimate(network) == 0


def test_a_late_welcome_does_not_stop_the_search_for_a_lost_peer():
    network, stayer, lost, sent = a_stayer_and_all_that_a_joiner_sent_it()
    network.cut(stayer, lost)
    network.run(5)
    network.place_in_channel(stayer, next(m for m in sent if isinstance(m, Welcome)), 0)
    network.run(0.1)
    assert state_of(stayer) is State.ISOLATED
    assert lost.ref.address in stayer.fast.joining.lost


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("message", [Linearize, partial(QLinearize, Step.ASK)], ids=["of", "from"])
def test_a_late_message_of_a_leaver_with_no_tombstone_does_not_isolate_the_last_to_stay(
    message, side
):
    network = overlay(3, seed=1)
    stranger, stayer, leaver = in_order(network)[:: 1 - 2 * side]
    for host in (stranger, stayer):
        network.leave(host)
        network.run(2)
    network.join(stayer := network.add(stayer.site), [leaver])
    network.run(4)
    network.leave(leaver)
    network.run(3)
    network.place_in_channel(stayer, message(stranger.ref), 0)
    network.run(15)
    assert state_of(stayer) is State.READY


def test_a_late_copy_of_a_reply_is_not_taken_for_a_slow_network():
    network, stayer, _, sent = a_stayer_and_all_that_a_joiner_sent_it()
    pong = [message for message in sent if isinstance(message, Pong)][-1]
    network.run(8)
    network.place_in_channel(stayer, pong, 0)
    network.run(0.01)
    assert stayer.fast.links.round_trips.pace == timing.retry_interval(1, 0)


@pytest.mark.parametrize("hindrance", ["an alarm in the past", "one stall"])
def test_a_peer_that_has_timed_no_round_trip_evicts_a_dead_neighbour_in_good_time(hindrance):
    """The fault of seed 500023 of 0.2.0's mixed trial. That seed now draws other faults."""
    network = overlay(1, seed=1)
    (host,) = network.hosts.values()
    network.crash(dead := new_host(network, "dead"))
    network.place_in_channel(host, QLinearize(Step.GREET, dead.ref), 0)
    network.run(0.1)
    for period in range(9):
        assert period > 0 or not host.core.table.alone
        if hindrance == "an alarm in the past":
            with network.driving(host) as core:
                core.context.wake_by(network.now - 3)
        elif period < 2:
            host.stalled_until = network.now + 0.9
        network.run(1)
    assert host.core.table.alone


@pytest.mark.parametrize("seed", range(12))
def test_peers_leave_while_every_datagram_has_a_late_copy(seed):
    network, copies = overlay(2 + seed % 5, seed), count()
    rng, hosts = network.rng, list(network.hosts.values())
    network.duplication = 1.0
    network.latency = lambda *_: rng.uniform(0, 10) if next(copies) % 2 else 0.002
    stayers = rng.sample(hosts, rng.choice([1, 1, len(hosts) - 1]))
    for host in hosts:
        if host not in stayers:
            network.later(rng.uniform(1, 5), host, network.leave)
    network.run(8)
    network.duplication, network.latency = 0.0, None
    network.run(25)
    assert periods_to_legitimate(network) == 0
    assert set(map(state_of, stayers)) == {State.READY}
