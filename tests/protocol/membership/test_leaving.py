"""Each safeguard of leaving has a scenario here, which goes well with it and badly without it.

A leave that goes badly fails a search, takes longer than it must, or is repaired as a crash.
"""

import math
from functools import partial
from unittest.mock import patch

import pytest

from quadpeer.protocol.acceleration.careful_search import CarefulSearch
from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.acceleration.fast_quad_tree import FastQuadTree
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.table import LEFT, RIGHT, Table
from quadpeer.protocol.links.placement import Placement
from quadpeer.protocol.links.reliable_sender import ReliableSender
from quadpeer.protocol.links.tombstones import Tombstones
from quadpeer.protocol.membership import inbound
from quadpeer.protocol.membership.inbound import Inbound
from quadpeer.protocol.membership.leaving import Leaving
from quadpeer.protocol.membership.repair import Repair
from tests.protocol.helpers import cut_off
from tests.protocol.scene import HOP, Scene
from tests.trials.scenarios import overlay, periods_to_legitimate
from tests.undoing import edited, removed

PROMPTLY = 0.33  # periods: a leaver lingers for 0.25


def allow_no_detour(scene):
    for host in scene.hosts.values():
        scene.drop(None, host, m.IndirectProbe)


def an_edge_leaves(scene):
    scene.drop(*scene["af"], m.Ping)  # a probe that came as it lingered would be told too
    scene.leave(scene["f"])
    return scene.no_one_is_evicted()


def a_peer_leaves_after_one_that_had_an_edge_to_it(scene):
    scene.drop(*scene["af"], m.Ping)
    scene.leave(scene["a"])
    scene.run(1)
    scene.leave(scene["f"])
    return scene.is_gone_after(PROMPTLY, scene["f"])


def a_leaver_becomes_the_neighbour_of_a_peer_that_it_cannot_hear(scene):
    c, d, e = scene["cde"]
    scene.drop(e, c)
    scene.leave(d, c)
    return scene.no_one_is_evicted()


def a_peer_leaves_beside_a_joiner_that_its_other_neighbour_has_not_heard_of(scene):
    b, c, d = scene["bcd"]
    scene.drop(c, b, m.QLinearize)
    scene.drop(joiner := scene.add("joiner", 0.36), b)
    scene.network.join(joiner, [d])
    scene.run(0.1)
    scene.leave(c)
    scene.run(1.5 * HOP)
    return b.core.table.neighbours[RIGHT] == joiner.ref


def an_edge_leaves_and_requests_along_the_list_are_lost(scene):
    a = scene["a"]
    for other in scene["bc"]:
        scene.drop(a, other, m.QLinearize)
    scene.leave(scene["f"])
    scene.run(0.1)
    return 0 in a.core.table.quad


def a_peer_leaves_beside_a_partition(scene):
    c, d = scene["cd"]
    cut_off(scene.network, scene["efgh"])
    scene.network.run_until(lambda: d.core.table.neighbours[RIGHT] is None, 10)
    scene.leave(d)
    scene.run(0.5)
    return not c.fast.links.placement.proven_empty() & 1  # the half of the line that was cut off


def an_unknown_holder_turns_to_it(scene, message=m.Ping, after=0.0):
    """The leaver does not know that a has an edge to it, as when its table was full."""
    a, f = scene["af"]
    f.fast.links.reverse_edges.forget(a.ref)
    scene.drop(a, f, m.Ping, periods=after if message is m.Ping else math.inf)
    scene.leave(f)
    scene.run(after + 0.001)
    with scene.network.driving(a) as core:
        if message is m.Ping:
            core.links.detector.forget(f.ref)
            core.links.detector.suspect(f.ref)
        elif message is m.Envelope:
            core.links.reliable.deliver(f.ref, m.Linearize(scene["h"].ref))
        else:
            core.context.send(f.ref, m.QLinearize(message, a.ref, 1))
    return scene.no_one_is_evicted()


def its_answer_to_a_late_ping_is_lost(scene):
    scene.drop(scene["f"], scene["a"], periods=0.25)
    return an_unknown_holder_turns_to_it(scene, after=0.21)


def its_first_leaves_are_lost(scene, periods):
    b, c = scene["bc"]
    allow_no_detour(scene)
    scene.drop(None, b, m.Leave, periods=periods)
    scene.drop(b, c, (m.QLinearize, m.Linearize, m.Ping), periods=periods)
    scene.leave(c)
    return scene.no_one_is_evicted()


def a_peer_never_acknowledges(scene):
    scene.drop(scene["b"], scene["c"], m.Ack)
    scene.leave(scene["c"])
    return scene.is_gone_after(timing.LEAVE_DEADLINE + 0.1, scene["c"])


def a_search_crosses_the_leave(scene, target):
    scene.leave(scene["f"])
    outcome = scene.search(scene["a"], scene[target])
    if target == "f":
        return not outcome.reached(scene["f"])
    return outcome.reached(scene[target]) and outcome.ended_at - outcome.started_at < 0.1


def two_neighbours_leave_and_one_cannot_hear_the_other(scene):
    allow_no_detour(scene)
    scene.drop(*scene["cd"])
    return a_leaver_becomes_the_neighbour_of_a_peer_that_it_cannot_hear(scene)


def a_far_joiner_has_it_as_a_seed(scene):
    joiner = scene.add("joiner", 0.3)
    scene.network.latency = lambda *ends: 0.15 if joiner in ends else HOP
    scene.leave(scene["c"])
    scene.network.join(joiner, [scene["c"]])
    scene.run(1)
    return (joiner, scene["c"].ref) not in scene.adoptions


def its_timer_fires_as_it_lingers(scene):
    scene.leave(c := scene["c"])
    scene.run(0.2)
    with scene.network.driving(c) as core:
        core.build_list.list_timeout()
    return scene.is_gone_after(PROMPTLY - 0.2, c)


def it_loses_an_edge_as_it_leaves(scene):
    """A peer that takes a leaver for an in-neighbour waits for it when it leaves itself."""
    a, f = scene["af"]
    scene.leave(a, f)
    scene.run(1)
    return not any(a.ref in host.fast.links.reverse_edges for host in scene["eg"])


def the_last_two_leave_and_one_has_a_stale_reference(scene):
    g, h = scene["gh"]
    g.fast.links.reverse_edges.register(ghost := scene.ghost(0.99))
    scene.drop(g, scene["f"], periods=HOP / 2)  # its first Leave
    scene.leave(h, g)
    scene.run(1)
    return (scene["f"], ghost) not in scene.adoptions


def a_late_datagram_names_it(scene, message):
    b, c = scene["bc"]
    scene.leave(c)
    scene.run(1)
    scene.hand(b, message(c.ref))
    return (b, c.ref) not in scene.adoptions


def its_successor_has_left_already(scene):
    a, b, c, d = scene["abcd"]
    a.core.table.neighbour_states[RIGHT].spares = ()
    scene.hand(a, m.Leave(c.ref, d.ref, None))
    scene.hand(a, m.Leave(b.ref, c.ref, None))
    return a.core.table.neighbours[RIGHT] == d.ref


def false_leaves_take_the_only_references(_):
    network = overlay(2, seed=1)
    one, other = network.hosts.values()
    network.place_in_channel(one, m.Leave(other.ref, None, None), 0)
    network.place_in_channel(other, m.Leave(one.ref, None, None), 0)
    network.run(0.1)
    return periods_to_legitimate(network, limit=10) is not None


def the_last_peer_leaves_and_its_neighbour_has_a_stale_spare(scene):
    g, h = scene["gh"]
    g.core.table.neighbour_states[RIGHT].spares = (ghost := scene.ghost(0.99),)
    scene.hand(g, m.Leave(h.ref, None, None))
    return (g, ghost) not in scene.adoptions


def an_edge_leaves_and_names_no_replacement(scene):
    a, f, g = scene["afg"]
    scene.hand(a, m.Leave(f.ref, g.ref, None))
    return scene.search(a, g).reached(g)


def an_envelope_crosses_the_leave(scene):
    a, f, h = scene["afh"]
    scene.leave(f)
    with scene.network.driving(a) as core:
        core.links.reliable.deliver(f.ref, m.Linearize(h.ref))
    return scene.is_gone_after(PROMPTLY, f)


def two_peers_leave_just_after_a_crash_beside_them(scene):
    h, g, f, e = scene["hgfe"]
    scene.network.crash(g)
    scene.network.run_until(lambda: h.core.table.neighbours[LEFT] == f.ref, 10)
    scene.run(0.3)
    scene.hand(h, m.Leave(f.ref, e.ref, None))
    scene.hand(h, m.Leave(e.ref, scene["d"].ref, None))
    return not h.fast.links.placement.is_in_doubt(LEFT)


def as_if_staying(name):
    return edited(Inbound, name, "self._turns_away(", "(lambda *_: False)(")


def it_is_the_last_link_between_two_survivors(scene):
    a, f, g = scene["afg"]
    for host in scene["bcdeh"]:
        scene.network.crash(host)
    scene.leave(f)
    scene.run(8)
    return a.core.table.neighbours[1] == g.ref


SAFEGUARDS = {
    # What the leaver says
    "those with an edge to it are told": (
        an_edge_leaves,
        lambda: removed(Leaving, "_tell_those_with_an_edge_here"),
    ),
    "its own edges are told": (
        a_peer_leaves_after_one_that_had_an_edge_to_it,
        lambda: removed(Leaving, "_tell_own_edges"),
    ),
    "a new neighbour is told": (
        a_leaver_becomes_the_neighbour_of_a_peer_that_it_cannot_hear,
        lambda: edited(Leaving, "poll", "neighbours != self._told", "not any(self._told)"),
    ),
    "a successor is named": (
        a_peer_leaves_beside_a_joiner_that_its_other_neighbour_has_not_heard_of,
        lambda: edited(
            Leaving, "_leave_message", "table.neighbours[1 - table.side(to.key)]", "None"
        ),
    ),
    "a replacement is named": (
        an_edge_leaves_and_requests_along_the_list_are_lost,
        lambda: edited(Leaving, "_leave_message", "replacement, unsure)", "None, unsure)"),
    ),
    "it says when it is unsure": (
        a_peer_leaves_beside_a_partition,
        lambda: edited(Leaving, "_leave_message", "replacement, unsure)", "replacement, False)"),
    ),
    "whoever turns to it is told": (
        an_unknown_holder_turns_to_it,
        lambda: removed(Leaving, "turn_away"),
    ),
    "whoever asks for an edge is told": (
        partial(an_unknown_holder_turns_to_it, message=m.Step.CHOOSE),
        lambda: edited(Inbound, "_on_q_linearize", "self._leaving.turn_away(sender)", "pass"),
    ),
    # How long it stays
    "it lingers": (
        partial(an_unknown_holder_turns_to_it, after=0.15),
        lambda: patch.object(timing, "LINGER", 0),
    ),
    "it lingers anew when turned to": (
        its_answer_to_a_late_ping_is_lost,
        lambda: edited(Leaving, "turn_away", "if is_needed:", "if False:"),
    ),
    "it awaits acknowledgements": (
        partial(its_first_leaves_are_lost, periods=0.3),
        lambda: removed(Leaving, "_is_acknowledged", True),
    ),
    "it has a deadline": (
        a_peer_never_acknowledges,
        lambda: edited(Leaving, "begin", "context.now + allowance", str(math.ldexp(1, 40))),
    ),
    # What it still does
    "it forwards searches": (
        partial(a_search_crosses_the_leave, target="h"),
        lambda: edited(
            CarefulSearch, "search", "super().search", "context.is_leaving or super().search"
        ),
    ),
    "it accepts Leaves": (
        two_neighbours_leave_and_one_cannot_hear_the_other,
        lambda: patch.object(inbound, "_TAKEN_WHILE_LEAVING", ()),
    ),
    "it notes signs of life": (
        partial(its_first_leaves_are_lost, periods=1.0),
        lambda: edited(Inbound, "_turns_away", "self._links.detector.heard(sender)", "pass"),
    ),
    # What it no longer does
    "it answers no search": (
        partial(a_search_crosses_the_leave, target="f"),
        lambda: edited(CarefulSearch, "ends_here", "return not is_leaving", "return True"),
    ),
    "it accepts no envelope": (
        partial(an_unknown_holder_turns_to_it, message=m.Envelope),
        lambda: as_if_staying("_on_envelope"),
    ),
    "it answers no ping": (an_unknown_holder_turns_to_it, lambda: as_if_staying("_on_ping")),
    "it takes no heartbeat": (
        partial(an_unknown_holder_turns_to_it, message=m.Step.GREET),
        lambda: as_if_staying("_on_q_linearize"),
    ),
    "it admits no joiner": (
        a_far_joiner_has_it_as_a_seed,
        lambda: edited(Inbound, "_on_join_request", "not self._context.is_leaving", "True"),
    ),
    "it sends no heartbeat": (
        its_timer_fires_as_it_lingers,
        lambda: edited(FastList, "_send_heartbeat", " or context.is_leaving", ""),
    ),
    "it asks for no edge": (
        it_loses_an_edge_as_it_leaves,
        lambda: edited(FastQuadTree, "poll", "context.is_leaving or ", ""),
    ),
    "it guesses no neighbour": (
        the_last_two_leave_and_one_has_a_stale_reference,
        lambda: edited(Repair, "_replace_neighbour", "if self._context.is_leaving:", "if False:"),
    ),
    "after crashes it introduces the survivors": (
        it_is_the_last_link_between_two_survivors,
        lambda: removed(Leaving, "_introduce_survivors"),
    ),
    # What the others do
    "a leaver gets a tombstone": (
        partial(a_late_datagram_names_it, message=m.Linearize),
        lambda: removed(Tombstones, "add"),
    ),
    "its late messages do not revive it": (
        partial(a_late_datagram_names_it, message=partial(m.QLinearize, m.Step.ASK)),
        lambda: edited(
            Tombstones, "revive", "asked_at is not None and asked_at >= added_at", "True"
        ),
    ),
    "successors that have left are skipped": (
        its_successor_has_left_already,
        lambda: patch.object(Tombstones, "past_leavers", lambda _, peer: (peer, False)),
    ),
    "its tombstone is pinged": (
        false_leaves_take_the_only_references,
        lambda: removed(Repair, "_pings_after_leave", ()),
    ),
    "spares past the list's end are dropped": (
        the_last_peer_leaves_and_its_neighbour_has_a_stale_spare,
        lambda: edited(Repair, "on_leave", "leave.successor is None:", "False:"),
    ),
    "a lost edge's area is in doubt": (
        an_edge_leaves_and_names_no_replacement,
        lambda: edited(Table, "lose_edge", "self.doubts |= 1 << level", "pass"),
    ),
    "envelopes for it are taken back": (
        an_envelope_crosses_the_leave,
        lambda: removed(ReliableSender, "recall"),
    ),
    "a Leave proves the gap": (
        two_peers_leave_just_after_a_crash_beside_them,
        lambda: removed(Placement, "on_leave"),
    ),
}


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_a_safeguard_is_needed(name):
    scenario, without = SAFEGUARDS[name]
    assert scenario(Scene()), "it goes badly with the safeguard"
    with without():
        assert not scenario(Scene()), "it goes well without the safeguard"
