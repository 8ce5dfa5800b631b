"""What joiners tell each other of the gaps behind them, and how often."""

from collections import Counter

import pytest

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import BEHIND, NO_MEMBER_BEHIND, UNSURE, Step
from quadpeer.protocol.links.placement import are_no_worse
from quadpeer.sim import starts
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_sites
from tests.trials.scenarios import PLANE, periods_to_legitimate


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (0, BEHIND),
        (0, NO_MEMBER_BEHIND),
        (3 * BEHIND, 2 * BEHIND),
        (NO_MEMBER_BEHIND, NO_MEMBER_BEHIND | 6 * BEHIND),
        (2 * BEHIND, NO_MEMBER_BEHIND | 2 * BEHIND),
    ],
)
def test_only_good_news_may_wait(better, worse):
    assert are_no_worse(better, worse)
    assert not are_no_worse(worse, better)


@pytest.mark.parametrize(("one", "other"), [(0, UNSURE), (NO_MEMBER_BEHIND, BEHIND)])
def test_a_quarantine_and_mixed_news_never_wait(one, other):
    assert not are_no_worse(one, other)
    assert not are_no_worse(other, one)


def heartbeats_in_a_mass_start(peers):
    network, steps = Network(PLANE, seed=1), Counter()
    network.on_send = lambda _, message: steps.update([getattr(message, "step", None)])
    starts.star(network, [network.add(site) for site in random_sites(PLANE, peers, network.rng)])
    assert periods_to_legitimate(network) is not None
    return steps[Step.ASK] / peers


def test_peers_that_start_together_pass_on_little_news_that_they_would_take_back(monkeypatch):
    sent = heartbeats_in_a_mass_start(128)
    monkeypatch.setattr(timing, "GOOD_NEWS_HOLD", 0)
    monkeypatch.setattr(timing, "GOOD_NEWS_WAIT", 0)
    assert sent <= 25 < heartbeats_in_a_mass_start(128)
