"""The simulator's latency models, and links that are cut one way or both."""

import json
import statistics
import subprocess
import sys

import pytest

from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.sim import latency
from quadpeer.sim.network import Network
from quadpeer.sim.searches import finish, search
from tests.trials import scenarios

INSTANT = 1 / 4096


def two_hosts(space="unit", a=(0.0, 0.0), b=(1.0, 1.0), **options):
    network = Network(parse_space(space), 1, **options)
    return network, network.add(Site("a", a)), network.add(Site("b", b))


def delays(network, sender, recipient):
    """After how long each copy of one message arrives."""
    message, began, arrivals = object(), network.now, []
    recipient.core.receive = lambda got, now: got is message and arrivals.append(now - began)
    with network.driving(sender) as core:
        core.context.send(recipient.ref, message)
    network.run(1)
    return arrivals


@pytest.mark.parametrize(
    ("space", "a", "b", "seconds"),
    [
        ("geo", (51.47, -0.454), (40.64, -73.779), 0.002 + 5540 / 133_333),
        ("geo", (10.0, 20.0), (10.0, 20.0), 0.002),
        ("geo", (0.0, 0.0), (0.0, 180.0), 0.152),
        ("unit", (0.0, 0.0), (1.0, 1.0), 0.152),
        ("box:0,0:30,40", (0.0, 0.0), (15.0, 20.0), 0.077),
    ],
)
def test_geo_follows_the_distance(space, a, b, seconds):
    network, a, b = two_hosts(space, a, b)
    network.latency = latency.geo(network)
    assert delays(network, a, b) == [pytest.approx(seconds, abs=2 * INSTANT)]


def test_tail_adds_a_wait_that_is_mostly_short_and_sometimes_long():
    network, a, b = two_hosts()
    travel, tail = latency.geo(network)(a, b), latency.tail(network)
    waits = sorted(tail(a, b) - travel for _ in range(20_000))
    assert waits[0] >= 0 and 1 < waits[-1] < 3.001
    assert statistics.median(waits) == pytest.approx(0.006, rel=0.1)
    assert waits[19_800] == pytest.approx(0.2, rel=0.2)


def test_lan_is_the_constructors_delay():
    network, a, b = two_hosts(delay=(0.2, 0.21))
    network.latency = latency.LATENCIES["lan"](network)
    assert delays(network, a, b) == [pytest.approx(0.205, abs=0.006)]


def test_any_function_is_a_latency_and_duplicates_take_their_own_time():
    network, a, b = two_hosts(duplication=1.0)
    times = iter([0.5, 0.25])
    network.latency = lambda sender, recipient: next(times, 9) if sender is a else 9
    assert delays(network, a, b) == [0.25, 0.5]


def test_an_overlay_forms_on_the_lan_and_then_slows_down():
    network = scenarios.overlay(8, seed=1, latency=lambda sender, recipient: 0.05)
    a, b, *_ = network.hosts.values()
    outcome = search(network, a, b.ref.position)
    finish(network, [outcome])
    assert outcome.reached(b) and outcome.ended_at - outcome.started_at >= 0.1


@pytest.mark.parametrize("both_ways", [True, False])
def test_a_cut_drops_messages_until_it_is_mended(both_ways):
    network, a, b = two_hosts()
    c = network.add(Site("c", (0.5, 0.5)))
    network.cut(a, b, both_ways=both_ways)
    assert not delays(network, a, b)
    assert bool(delays(network, b, a)) != both_ways
    assert delays(network, a, c) and delays(network, c, b)
    network.mend(b, a)
    assert delays(network, a, b) and delays(network, b, a)


def test_a_cut_outlasts_a_restart():
    network, a, b = two_hosts()
    network.cut(a, b)
    network.crash(b)
    assert not delays(network, a, network.add(b.site, b.ref.address))


def test_simulate_takes_a_latency():
    def figures(model):
        command = ["quadpeer", "simulate", "--peers", "12", "--latency", model, "--json"]
        return json.loads(subprocess.check_output([sys.executable, "-m", *command]))

    lan, geo, tail = map(figures, latency.LATENCIES)
    assert lan["legitimate"] and geo["legitimate"] and tail["legitimate"]
    assert lan != geo != tail
