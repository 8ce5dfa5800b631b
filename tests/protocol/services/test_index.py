"""The index of services: it saves messages, and changes no answer."""

from dataclasses import replace

import pytest

from quadpeer import limits
from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.services.announcements import Announcements
from quadpeer.protocol.services.names import may_hold
from quadpeer.query.services import Offer
from quadpeer.sim import corruption
from quadpeer.sim.runs.experiment import idle_rate
from tests.protocol.helpers import in_order, names, new_host
from tests.trials.checks import ask_all
from tests.trials.scenarios import PLANE, settled_overlay
from tests.undoing import edited, removed

FOR_QUERIES = m.Ask, m.Results, m.Visit, m.Report
FOR_THE_INDEX = m.Subscribe, m.Summary, m.Announce


def offer(network, host, *services):
    with network.driving(host) as core:
        core.context.offer(dict.fromkeys(services, Offer(80)))


def count(network, kinds):
    sent = []
    network.on_send = lambda _, message: (
        isinstance(getattr(message, "content", message), kinds) and sent.append(message)
    )
    return sent


def found_from_everywhere(network, service, timeout=5):
    """The different complete answers. Each peer asks about its own position."""
    questions = [(host, Ball(PLANE, host.ref.position)) for host in network.hosts.values()]
    answers = ask_all(network, questions, service=service, timeout=timeout)
    return {tuple(sorted(names(answer))) for answer in answers if answer.complete}


def indexed(peers, seed=1, **options):
    network = settled_overlay(peers, seed, **options)
    offer(network, in_order(network)[0], "first")
    network.run(3)
    return network


def test_an_overlay_without_services_sends_nothing_for_them():
    network = settled_overlay(16, seed=1)
    sent = count(network, FOR_THE_INDEX)
    network.join(new_host(network, "joiner"), in_order(network)[:1])
    network.run(20)
    assert sent == []


def test_a_rare_service_is_cheap_and_an_absent_one_is_free():
    network = indexed(128)
    sent = count(network, FOR_QUERIES)
    assert found_from_everywhere(network, "absent") == {()}
    assert sent == []
    assert found_from_everywhere(network, "first") == {(in_order(network)[0].ref.name,)}
    assert len(sent) / 128 < 20
    assert idle_rate(network) <= 5


@pytest.mark.parametrize("latency", ["lan", "geo"])
@pytest.mark.parametrize("is_first", [True, False], ids=["the first service", "a later one"])
def test_a_new_service_is_found_within_two_periods_and_a_withdrawn_one_never(latency, is_first):
    network = (settled_overlay if is_first else indexed)(64, 1, latency=latency)
    host = in_order(network)[40]
    offer(network, host, "web")
    network.run(2)
    assert found_from_everywhere(network, "web") == {(host.ref.name,)}
    offer(network, host)
    assert found_from_everywhere(network, "web") == {()}


def offers_alone(network, host, _):
    offer(network, host, "web")
    return {host}


def offers_with_its_neighbour(network, host, neighbour):
    offer(network, host, "web")
    offer(network, neighbour, "web")
    return {host, neighbour}


def offers_after_its_neighbour_has_withdrawn(network, host, neighbour):
    offer(network, neighbour, "web")
    network.run(0.2)
    offer(network, neighbour)
    offer(network, host, "web")
    return {host}


def misses_after_a_crash(seed, start):
    """The peer that most others have an edge to crashes, and a service starts close to it."""
    network = indexed(64, seed)
    hosts = in_order(network)
    victim = max(hosts[2:-2], key=lambda host: len(host.fast.links.reverse_edges))
    rank = hosts.index(victim)
    neighbour, host = hosts[rank + 1 : rank + 3]
    network.crash(victim)
    offering = start(network, host, neighbour)
    network.run(2)
    return found_from_everywhere(network, "web") - {tuple(sorted(h.ref.name for h in offering))}


@pytest.mark.parametrize(
    ("start", "undone"),
    [
        (offers_alone, lambda: removed(Announcements, "_pass_on")),
        (
            offers_with_its_neighbour,
            lambda: edited(Announcements, "_is_left_to_others", "is_to_the_left and ", ""),
        ),
        (
            offers_after_its_neighbour_has_withdrawn,
            lambda: edited(
                Announcements,
                "_take_the_due_names",
                "if due is not None",
                "if context.own.offered and due is not None",
            ),
        ),
    ],
)
def test_a_crashed_edge_hides_no_new_service(start, undone):
    assert not any(misses_after_a_crash(seed, start) for seed in range(4))
    with undone():
        assert any(misses_after_a_crash(seed, start) for seed in range(4))


def test_a_service_that_flaps_causes_no_traffic():
    network = indexed(32)
    host = in_order(network)[0]
    sent = count(network, (m.Summary, m.Announce))
    for turn in range(40):
        if turn == 4:  # the first failure is news, as it may be an outage
            sent.clear()
        offer(network, host, *["first"] * (turn % 2))
        network.run(0.7)
    assert sent == []


def test_a_join_makes_no_news_up_the_tree():
    network = indexed(128)
    sent = count(network, m.Summary)
    network.join(new_host(network, "joiner"), in_order(network)[:1])
    network.run(3)
    assert 0 < len(sent) < 40


def test_peers_that_offer_one_name_at_once_do_not_each_tell_everyone():
    network = indexed(64)
    sent = count(network, m.Announce)
    for host in in_order(network):
        offer(network, host, "web")
    network.run(3)
    assert len(sent) < 64 * max(len(host.core.table.quad) for host in network.hosts.values())


def test_a_withdrawn_name_leaves_the_summaries():
    network = indexed(16)
    offer(network, in_order(network)[0])
    network.run(110)
    sent = count(network, FOR_QUERIES)
    assert (found_from_everywhere(network, "first"), sent) == ({()}, [])


def test_an_area_behind_a_peer_of_the_first_release_is_opened():
    network = settled_overlay(32, seed=1)
    hosts = in_order(network)
    old = {host.ref.incarnation: replace(host.ref, edition=0) for host in hosts[1::3]}
    for host in hosts:
        host.core.table.quad = {
            at: old.get(w.incarnation, w) for at, w in host.core.table.quad.items()
        }
    offer(network, hosts[20], "web")
    network.run(2)
    assert found_from_everywhere(network, "web") == {(hosts[20].ref.name,)}


def test_past_the_limit_of_subscribers_an_area_is_opened(monkeypatch):
    monkeypatch.setattr(limits, "REVERSE_EDGES", 1)
    network = indexed(32)
    host = in_order(network)[20]
    offer(network, host, "web")
    network.run(60)
    assert found_from_everywhere(network, "web") == {(host.ref.name,)}


@pytest.mark.parametrize("seed", range(3))
def test_corrupt_summaries_are_repaired(seed):
    network = indexed(32, seed)
    hosts = in_order(network)
    network.run(50)
    for host in hosts:
        with network.driving(host) as core:
            corruption.services(core, corruption.Garbage(network, host, hosts))
    network.run(20)
    assert found_from_everywhere(network, "first") == {(hosts[0].ref.name,)}


@pytest.mark.parametrize("delay", [1.5, 10, 20])
def test_late_copies_of_old_summaries_hide_no_service(delay):
    network, late = settled_overlay(8, seed=1), []
    first, last = in_order(network)[0], in_order(network)[-1]
    for host in network.hosts.values():
        receive = host.core._handlers[m.Summary]
        host.core._handlers[m.Summary] = lambda summary, host=host, receive=receive: (
            late.append((host, summary)),
            receive(summary),
        )
    offer(network, first, "first")
    network.run(3)
    old = list(late)
    offer(network, last, "second")
    network.run(delay)
    for host, summary in old:
        network.place_in_channel(host, summary, 0)
    network.run(0.3)
    for host in network.hosts.values():
        if host is not last:
            held = host.fast.index.held[host.core.table.level(last.ref.key)]
            assert may_hold(held.names, "second")
