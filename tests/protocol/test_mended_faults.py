"""Faults that random seeds have found. Each is a scenario that fails when its fix is undone.

A seed stops reaching its fault as soon as any code changes, so the seeds themselves are not kept.
"""

from itertools import count
from unittest.mock import patch

import pytest

from quadpeer.protocol.acceleration import fast_quad_tree
from quadpeer.protocol.acceleration.fast_list import FastList
from quadpeer.protocol.base import messages as m
from quadpeer.protocol.choosing import choosing
from quadpeer.protocol.choosing.attempt import Attempt
from quadpeer.protocol.choosing.resolving import Breadth, Lookup, Resolving
from quadpeer.protocol.links.placement import TRANSITIONS, Phase, Placement, Trigger
from quadpeer.protocol.links.round_trips import RoundTrips
from quadpeer.protocol.membership.joining import Joining
from quadpeer.protocol.membership.leaving import Leaving
from quadpeer.protocol.moving.markers import MoveMarkers
from quadpeer.protocol.queries.searches import Searches
from quadpeer.protocol.queries.walk import Walk
from quadpeer.protocol.services.index import Index
from quadpeer.protocol.services.names import healthy, may_hold, summarize
from quadpeer.sim import searches
from tests.protocol.choosing.test_choosing import WEB, offer, start
from tests.protocol.helpers import cut_off
from tests.protocol.scene import HOP, Scene
from tests.undoing import edited, removed


def copies_of_an_old_reply_keep_arriving(scene):
    a, b = scene["ab"]
    scene.hand(a, m.Pong(b.ref, stamp := scene.network.now - HOP, False))
    scene.network.crash(b)
    for step in range(1, 60):
        scene.network.place_in_channel(a, m.Pong(b.ref, stamp, False), step / 10)
    scene.run(6)
    return a.fast.links.round_trips.timeout(b.ref) < 1.5


def the_own_instance_comes_up_during_a_stalled_walk(scene):
    offer(scene.network, [scene["h"]])
    cut_off(scene.network, [a := scene["a"]])
    result = start(scene.network, a)
    scene.run(0.05)
    with scene.network.driving(a) as core:
        core.context.offer(WEB)
    scene.run(0.7)
    return bool(result)


def choices_keep_coming_while_every_walk_is_slow(scene):
    a, results = scene["a"], []
    offer(scene.network, scene["ah"])
    scene.network.latency = lambda *_: 0.45
    scene.run(12)
    for _ in range(12):
        results.append(start(scene.network, a, spread=1.0))
        scene.run(0.2)
    scene.run(4)
    return max(took for _, took in results) <= 1.5


def a_member_comes_between_two_newcomers(scene):
    """The first had told the second that no member lies from it to the end of the list."""
    network, a = scene.network, scene["a"]
    first, second = scene.add("first", 0.01), scene.add("second", 0.3)
    network.join(first, [second])
    network.join(second, [first])
    scene.run(0.5)
    scene.drop(a, second)
    scene.drop(first, a)  # so the delegation of the displaced neighbour gets nowhere
    scene.hand(first, m.Linearize(a.ref))
    scene.run(3 * HOP)
    return second.core.table.neighbours[0] == a.ref


def newcomers_tell_each_other_of_a_member_that_has_crashed(scene):
    network, a = scene.network, scene["a"]
    first, second = scene.add("first", 0.01), scene.add("second", 0.3)
    network.crash(a)
    network.join(first, [a])
    scene.hand(first, m.Welcome(a.ref, None))  # its last act
    network.join(second, [first])
    for asker, asked in [(first, second), (second, first)] * 3:
        scene.run(3)
        with network.driving(asker):  # as it would ask a peer that it had evicted
            asker.fast.joining.request_join(asked.ref.address)
    return first.fast.joining.is_new and second.fast.joining.is_new


def the_only_member_that_newcomers_hear_of_has_crashed(scene):
    network, a = scene.network, scene["a"]
    first, second = scene.add("first", 0.2), scene.add("second", 0.3)
    network.crash(a)
    network.join(first, [a])
    network.join(second, [first])
    scene.run(3)  # by now they agree that there is no one on either side
    scene.hand(first, m.Welcome(a.ref, None))
    scene.run(15)
    return first.fast.joining.is_new and second.fast.joining.is_new


def newcomers_find_areas_empty_before_they_reach_the_overlay(scene):
    """The announcements of those areas are then slow to come."""
    network, a, h = scene.network, scene["a"], scene["h"]
    newcomers = [scene.add(f"new{n}", x) for n, x in enumerate([0.04, 0.03, 0.02, 0.01])]
    scene.drop(newcomers[0], a, periods=2)
    for newcomer, seed in zip(newcomers, [a, *newcomers], strict=False):
        network.join(newcomer, [seed])
    network.latency = lambda *_: 9 if getattr(scene.sent[-1][1], "step", 0) == m.Step.HINT else HOP
    last = newcomers[-1]
    network.run_until(lambda: not last.fast.joining.is_new, 8, step=HOP)
    return scene.search(last, h).reached(h)


def a_peer_with_a_service_joins_before_anyone_has_an_edge_to_it(scene):
    network, a, h = scene.network, scene["a"], scene["h"]
    offer(network, [scene["b"]], {"first": WEB["web"]})
    joiner = scene.add("joiner", 0.01)
    with network.driving(joiner) as core:
        core.context.offer(WEB)
    network.latency = lambda *_: (
        9 if scene.sent[-1] == (joiner, m.QLinearize(m.Step.ANSWER, joiner.ref)) else HOP
    )
    network.join(joiner, [a])
    network.run_until(lambda: not joiner.fast.joining.is_new, 3, step=HOP)
    return not joiner.fast.joining.is_new and not h.fast.index.areas_without("web") & 1


def a_joiner_stalls_while_its_seed_answers_and_crashes(scene):
    network, joiner = scene.network, scene.add("joiner", 0.01)
    network.join(joiner, scene["ha"])
    scene.run(HOP / 2)
    joiner.stalled_until = network.now + 4
    scene.run(2 * HOP)
    network.crash(scene["h"])
    scene.run(10)
    return not joiner.fast.joining.is_new


def one_quad_edge_is_all_that_joins_two_lists(scene):
    """The lists are a, b and d, h. The edge leads from h to a, and neither is beside the break."""
    a, b, c, d, h = scene["abcdh"]
    b.core.table.quad[1], d.core.table.quad[1] = c.ref, scene.ghost(0.1)
    d.core.table.quad[0] = h.ref
    h.fast.links.reverse_edges.register(d.ref)
    b.fast.links.reverse_edges.forget(d.ref)
    d.fast.links.reverse_edges.forget(b.ref)
    for host in scene["cefg"]:
        scene.network.crash(host)
    scene.run(2 * HOP)
    for host in a, b, d:
        for state in host.core.table.neighbour_states:
            state.spares = ()
    with patch.object(fast_quad_tree, "_PERIODS_PER_EDGE_BETWEEN_OFFERS", 10**6):  # so no luck
        scene.run(7)
    return b.core.table.neighbours[1] == d.ref


def a_founder_restarts(scene):
    scene.network.crash(d := scene["d"])
    with scene.network.driving(founder := scene.network.add(d.site, d.ref.address)):
        founder.fast.joining.found()
    scene.run(0.2)
    return founder


def a_restarted_founder_is_asked_for_its_summary(scene):
    founder, e = a_founder_restarts(scene), scene["e"]
    scene.hand(founder, m.Linearize(e.ref))
    scene.hand(founder, m.Subscribe(e.ref, 0, None))
    summaries = [s for host, s in scene.sent if host is founder and isinstance(s, m.Summary)]
    return summaries and not any(summary.is_whole for summary in summaries)


def a_search_reaches_a_restarted_founder(scene):
    founder = a_founder_restarts(scene)
    scene.hand(founder, m.Linearize(scene["e"].ref))
    outcome = scene.search(founder, scene["a"])
    return not outcome.reached(founder)


def a_visit_reaches_a_founder_that_is_alone(scene):
    founder = a_founder_restarts(scene)
    scene.hand(founder, m.Visit(1, scene["a"].ref, 0, True))
    return not any(host is founder and isinstance(s, m.Report) for host, s in scene.sent)


def the_pages_of_a_coordinator_come_slowly(scene):
    a, *instances = scene["adefgh"]
    for host in instances:
        host.core.context.own.tags = {"padding": "x" * 500}  # so that few fit in a page
    offer(scene.network, instances)
    scene.network.latency, pages = lambda *_: 0.07, count()  # only a far question is routed
    scene.run(20)
    for host in scene.hosts.values():
        scene.drop(a, host, m.Visit)  # so that it cannot find them by itself meanwhile
    scene.network.latency = lambda *_: (
        0.07 + (0.12 * next(pages) if getattr(scene.sent[-1][1], "matches", None) else 0)
    )
    result = start(scene.network, a, at=(0.9,), k=len(instances))
    scene.run(4)
    return sum(map(len, result[0].groups)) == len(instances)


def an_old_summary_arrives_late(scene):
    a, f = scene["af"]
    offer(scene.network, [scene["b"]], {"first": WEB["web"]})
    old = [s for host, s in scene.sent if host is f and isinstance(s, m.Summary)][-1]
    offer(scene.network, [scene["h"]], {"second": WEB["web"]})
    scene.hand(a, old)
    return may_hold(a.fast.index.held[0].names, "second")


def the_way_clears_shortly_before_a_search_times_out(scene):
    a = scene["a"]
    for other in scene["bcdefgh"]:
        scene.drop(other, a, m.Found, periods=1.5)
    outcome = searches.search(scene.network, a, scene["h"].ref.position, timeout=2.2)
    scene.run(2.5)
    return outcome.reached(scene["h"])


def a_leaver_gets_replies_to_its_own_pings(scene):
    b, c = scene["bc"]
    scene.leave(c)
    scene.run(0.2)
    scene.hand(c, m.Pong(b.ref, scene.network.now - HOP, False))
    return scene.is_gone_after(0.13, c)


def a_founder_stays_one():
    kept = {key: to for key, to in TRANSITIONS.items() if key != (Phase.FOUNDER, Trigger.MET)}
    return patch.dict(TRANSITIONS, kept, clear=True)


def leavers_side_by_side_hold_move_markers(scene):
    with scene.network.driving(scene["d"]) as core:
        core.markers.mark_own_move(1.0)
    for host in scene["cde"]:
        scene.drop(None, host, m.Leave)  # so that the leavers go on holding each other
    scene.leave(*scene["cde"])
    scene.run(12 * HOP)
    return sum(isinstance(message, m.MoveMarker) for _, message in scene.sent) < 40


def a_list_waits_for_an_instance_that_died_after_a_slow_walk(scene):
    network, (a, b), answers = scene.network, scene["ab"], []
    offer(network, [a, b])
    network.latency = lambda *_: 0.55
    scene.run(12)
    with network.driving(a) as core:
        core.resolving.start(network.space, Lookup("web", Breadth.GROUP, 0.2), answers.append)
    scene.run(0.6)
    network.crash(b)
    scene.run(0.9)
    return bool(answers)


def the_instances_of_a_list_are_never_all_confirmed_at_once(scene):
    network, a, answers = scene.network, scene["a"], []

    def look_up():
        with network.driving(a) as core:
            core.resolving.start(network.space, Lookup("web", Breadth.NEAREST), answers.append)

    offer(network, scene["abcdefgh"])
    scene.run(2)
    look_up()
    scene.run(1)
    network.latency = lambda *_: network.rng.uniform(0.3, 0.6)
    for _ in range(40):
        scene.run(1)
        look_up()
    scene.run(4.1)
    return len(answers) == 41 and all(answer.groups for answer in answers)


def a_name_is_announced_while_its_first_walk_is_held_up(scene):
    network, a, answers = scene.network, scene["a"], []
    for host in scene["bcdefgh"]:
        scene.drop(a, host, m.Visit)
    offer(network, [scene["h"]])
    with network.driving(a) as core:
        core.resolving.start(network.space, Lookup("web"), answers.append)
    scene.run(2)
    with network.driving(a) as core:
        core.resolving.on_news(summarize([healthy("web")]))
    was_waiting = not answers
    scene.run(2.1)
    return was_waiting and bool(answers)


FAULTS = [
    (a_joiner_stalls_while_its_seed_answers_and_crashes, lambda: removed(RoundTrips, "on_stall")),
    (
        a_peer_with_a_service_joins_before_anyone_has_an_edge_to_it,
        lambda: edited(Index, "suppliers", "table.contacts | table.quad", "table.quad"),
    ),
    (
        newcomers_find_areas_empty_before_they_reach_the_overlay,
        lambda: edited(Placement, "on_heartbeat", "if self._phase.joins and", "if False and"),
    ),
    (
        one_quad_edge_is_all_that_joins_two_lists,
        lambda: patch.object(Placement, "may_have_lost_survivors", False),
    ),
    (
        the_only_member_that_newcomers_hear_of_has_crashed,
        lambda: edited(Placement, "in_quarantine", "not self.sees_a_member", "False"),
    ),
    (
        a_name_is_announced_while_its_first_walk_is_held_up,
        lambda: removed(Resolving, "_fail_if_overdue", None),
    ),
    (
        the_instances_of_a_list_are_never_all_confirmed_at_once,
        lambda: removed(Resolving, "_has_waited_enough", False),
    ),
    (
        a_list_waits_for_an_instance_that_died_after_a_slow_walk,
        lambda: removed(Resolving, "_has_waited_enough", False),
    ),
    (
        leavers_side_by_side_hold_move_markers,
        lambda: edited(
            MoveMarkers,
            "on_marker",
            "self._told[1 - self._table.side(sender.key)] = None",
            "self._told = [None, None]",
        ),
    ),
    (
        copies_of_an_old_reply_keep_arriving,
        lambda: edited(RoundTrips, "note", "sent_at <= estimate.sent_at", "False"),
    ),
    (
        the_own_instance_comes_up_during_a_stalled_walk,
        lambda: edited(Attempt, "review", "self._add_own_instance()", "False"),
    ),
    (
        choices_keep_coming_while_every_walk_is_slow,
        lambda: patch.object(choosing, "_ATTEMPTS_AT_ONCE", 3),
    ),
    (
        a_member_comes_between_two_newcomers,
        lambda: edited(FastList, "adopt", "self.reliable.deliver(old, Linearize(w))", "pass"),
    ),
    (
        newcomers_tell_each_other_of_a_member_that_has_crashed,
        lambda: edited(Joining, "on_join_request", "sees_a_member", "knows_a_member"),
    ),
    (a_restarted_founder_is_asked_for_its_summary, a_founder_stays_one),
    (a_search_reaches_a_restarted_founder, a_founder_stays_one),
    (
        a_visit_reaches_a_founder_that_is_alone,
        lambda: edited(Placement, "may_answer", "not any(self._table.neighbours)", "False"),
    ),
    (
        the_pages_of_a_coordinator_come_slowly,
        lambda: edited(Walk, "_on_results", "if results.matches:", "if False:"),
    ),
    (
        an_old_summary_arrives_late,
        lambda: edited(Index, "take", "summary.serial >= old.serial", "True"),
    ),
    (
        the_way_clears_shortly_before_a_search_times_out,
        lambda: edited(Searches, "poll", "(pending.deadline - context.now) / 2", "1e9"),
    ),
    (
        a_leaver_gets_replies_to_its_own_pings,
        lambda: edited(Leaving, "turn_away", "if is_needed:", "if True:"),
    ),
]


@pytest.mark.parametrize(("scenario", "undone"), FAULTS, ids=[s.__name__ for s, _ in FAULTS])
def test_a_fault_stays_mended(scenario, undone):
    assert scenario(Scene()), "it fails with the fix"
    with undone():
        assert not scenario(Scene()), "it passes without the fix"
