"""The shared retransmission timer: its waits, and when it reports a peer."""

import math

import pytest

from quadpeer.protocol.base.messages import Ack
from quadpeer.protocol.links.retransmission import BackgroundRetransmitter, Timer
from tests.protocol.helpers import in_order
from tests.trials.scenarios import settled_overlay


@pytest.fixture
def pair():
    sender, recipient = in_order(settled_overlay(2, seed=1))
    sender.fast.links.detector.forget(recipient.ref)
    return sender.fast.links, recipient.ref


@pytest.mark.parametrize("may_suspect", [True, False])
def test_waits_double_twice_and_the_third_try_raises_a_suspicion(pair, may_suspect):
    (links, peer), timer, seen = pair, Timer(), []
    for _ in range(6):
        links.retransmitter.send(timer, peer, Ack(1), may_suspect=may_suspect)
        timeouts = (timer.due_at - links.context.now) / links.round_trips.timeout(peer)
        seen.append((round(timeouts, 6), links.detector.suspects(peer)))
    assert seen == [(1, False), (1, False), (2, may_suspect), *[(4, may_suspect)] * 3]
    assert [message for *_, message in links.context.outbox].count(Ack(1)) == 6


def test_upkeep_slows_to_one_try_a_period(pair):
    links, peer = pair
    background = BackgroundRetransmitter(links.context, links.detector, links.round_trips)
    assert background.wait(peer, 7) < background.wait(peer, 8) == links.context.period


@pytest.mark.parametrize("due_at", [1e9, math.inf, math.nan])
def test_a_corrupt_timer_is_pulled_back(pair, due_at):
    (links, peer), timer = pair, Timer(due_at, 1)
    links.retransmitter.repair(timer, peer)
    assert timer.due_at == links.context.now + links.round_trips.timeout(peer)
