"""The states of placement, and what joiners tell each other of the gaps behind them."""

import re
from collections import Counter

import pytest

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.messages import BEHIND, NO_MEMBER_BEHIND, UNSURE, Step
from quadpeer.protocol.links.placement import Phase, Trigger, are_no_worse
from quadpeer.sim import starts
from quadpeer.sim.network import Network
from quadpeer.sim.placement import random_sites
from tests.protocol.helpers import new_host
from tests.support import ROOT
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


# Each row is a state, and each column an event, in the order of `Trigger`. A dot is no change.
TABLE = """
              JOIN      FOUND     MET        PROVEN  CUT_OFF   DESERTED  LEAVE
MEMBER        NEWCOMER  FOUNDER   .          .       ISOLATED  .         LEAVING
FOUNDER       .         .         MERGING    .       ISOLATED  .         LEAVING
NEWCOMER      .         FOUNDER   .          MEMBER  .         .         LEAVING
MERGING       .         .         .          MEMBER  ISOLATED  FOUNDER   LEAVING
REJOINING     .         .         .          MEMBER  ISOLATED  ISOLATED  LEAVING
ISOLATED      .         .         REJOINING  .       .         .         LEAVING
LEAVING       .         .         .          .       .         .         .
"""
EVENTS, *ROWS = map(str.split, TABLE.strip().splitlines())
EXPECTED = {(row[0], event): to for row in ROWS for event, to in zip(EVENTS, row[1:], strict=True)}


@pytest.mark.parametrize("trigger", Trigger)
@pytest.mark.parametrize("phase", Phase, ids=lambda phase: phase.name)
def test_every_state_with_every_event(phase, trigger):
    network = Network(PLANE, seed=1)
    core = new_host(network, "peer").fast
    placement, expected = core.links.placement, EXPECTED[phase.name, trigger.name]
    placement._phase, core.context.state = phase, phase.shown
    placement.fire(trigger)
    after = phase if expected == "." else Phase[expected]
    assert (placement.phase, core.context.state) == (after, after.shown)
    assert bool(core.table.doubts) == (after.joins and after is not phase)
    assert bool(placement.proven_empty()) == after.vouches
    assert placement.may_answer(core.context.me) != after.joins


def test_a_founder_joins_its_first_joiner_and_still_shows_as_ready():
    network, phases, states = Network(PLANE, seed=1), [], set()
    with network.driving(founder := new_host(network, "founder")) as core:
        core.joining.found()
    network.join(new_host(network, "joiner"), [founder])
    for _ in range(200):
        phases.append(core.links.placement.phase)
        states.add(core.context.state)
        network.run(0.01)
    assert list(dict.fromkeys(phases)) == [Phase.FOUNDER, Phase.MERGING, Phase.MEMBER]
    assert states == {State.READY}


def test_no_other_module_touches_the_fields_of_placement():
    """The simulator's corrupt start is the one exception: it is there to do that."""
    reaching_in = re.compile(r"placement\._|placement\.(?!on_isolation)\w+ [-+|&]?= ")
    package = ROOT / "quadpeer"
    guilty = [path for path in package.rglob("*.py") if reaching_in.search(path.read_text())]
    assert guilty == [package / "sim/corruption.py"]
