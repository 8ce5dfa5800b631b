"""Each check of the mixed-fault trial passes on a small scene, and fails there on a planted bug."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import product
from random import Random
from unittest.mock import patch

import pytest

from quadpeer.protocol.acceleration.careful_search import CarefulSearch
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import Delivered, Found
from quadpeer.protocol.base.table import Table
from quadpeer.protocol.choosing import choosing
from quadpeer.protocol.choosing.confirmations import Confirmations
from quadpeer.protocol.choosing.resolving import Lookup
from quadpeer.protocol.links.detours import Detours
from quadpeer.protocol.payloads.delivery import Delivery
from quadpeer.protocol.payloads.sending import Sending
from quadpeer.protocol.queries.searches import Searches
from quadpeer.protocol.queries.walk import Walk
from quadpeer.protocol.watching.rounds import Round
from quadpeer.protocol.watching.view import View
from quadpeer.query.filters import Filter
from scripts.measure.undoing import wait_for_a_complete_answer
from tests.trials.mixed import motion
from tests.trials.mixed.asking import Asking
from tests.trials.mixed.faults import FAULTS, Fault
from tests.trials.mixed.plan import Plan, Population
from tests.trials.mixed.trial import run
from tests.trials.oracle.choices import AVAILABILITY
from tests.trials.oracle.report import Wrong
from tests.trials.oracle.truth import in_list_order
from tests.trials.scenarios import PLANE

PEERS = 10

pytestmark = pytest.mark.slow


def all_ask_for(world, kind, targets):
    """The trial's own questions are few, and would meet a bug only by luck."""
    asking = Asking(world, Random(1))
    for origin, target in product(world.present()[:PEERS], targets):
        asking.pose(asking.draw(kind, origin, target.position))


def calm(world):
    world.network.duplication = 0.5
    world.has_had_a_fault = False  # The trial counts every scene as a fault, and this is none.
    world.fault_later(2, lambda: None)
    for kind in ("send to the nearest", "choice"):
        all_ask_for(world, kind, world.present()[:3])


def dead_links(world):
    ordered = in_list_order(world.present())
    for a, b in zip(ordered[::2], ordered[1::2], strict=True):
        world.cut(a, b, 9)


def leaves(world):
    ordered = in_list_order(world.present())
    for life in ordered[::2]:
        world.leave(life)
    for delay in (0, 0.004, 0.008, 0.012):
        world.later(delay, partial(all_ask_for, world, "search", ordered[1::2]))
    world.fault_later(5.5, lambda: None)


def joins(world):
    joiners = [world.join(world.new_site(), world.members()[:1]) for _ in range(3)]
    for turn in range(12):
        world.fault_later(turn / 4, partial(all_ask_for, world, "search", joiners))


def short_blips(world):
    for life in in_list_order(world.present())[::4]:
        world.split("blip", [[life]], 0.9)


def partition(world):
    world.split("partition", [in_list_order(world.present())[::2]], 6)
    for kind in ("send to the nearest", "choice"):
        all_ask_for(world, kind, world.present()[:3])


def own_instances_in_a_partition(world):
    """With a wide spread, each peer's group has an instance on the other side of the partition."""
    instances = [life for life in world.present() if "web" in life.offers]
    world.split("partition", [instances[::2]], 6)
    asking = Asking(world, Random(1))
    for life in instances:
        question = asking.draw("choice", life, life.position)
        question.service, question.centre, question.spread = "web", life.position, 2.0
        asking.pose(question)


def watched_crash(world):
    for _ in range(12):
        motion.watch(world)
    world.fault_later(2, partial(world.crash, in_list_order(world.present())[1::3]))


def stalled_resolver(world):
    """A peer stalls with a name in use, and meanwhile the instance that it names crashes."""
    instance = next(life for life in world.present() if "rare" in life.offers)
    asker = next(life for life in world.present() if life is not instance)
    asking = Asking(world, Random(1))
    asking.keep_looking_up(asker, Lookup("rare"))
    world.fault_later(1, partial(world.stall, asker, 1.4))
    world.fault_later(1.1, partial(world.crash, [instance]))


def trial(scene):
    plan = Plan(1, PEERS, Population(PLANE, Random(1)), faults=((0.5, "scene"),))
    with patch.dict(FAULTS, scene=Fault(scene, 0)):
        return run(plan)


sound_trial = cache(trial)


@contextmanager
def wrapping(owner, name, wrapper):
    """The wrapper is given the original, and then the arguments."""
    original = getattr(owner, name)
    with patch.object(owner, name, lambda *a, **k: wrapper(original, *a, **k)):
        yield


def answers_are(change):
    def changed(answer, walk, **options):
        right = answer(walk, **options)
        return right._replace(matches=change(right.matches))

    return wrapping(Walk, "answer", changed)


def answers_come_reversed():
    return answers_are(lambda matches: matches[::-1])


def answers_lack_the_nearest():
    return answers_are(lambda matches: matches[1:])


def no_answer_is_complete():
    return wrapping(Walk, "answer", lambda answer, walk, **_: answer(walk))


def filters_ignore_tags():
    def admit(admits, wanted, *arguments, **options):
        return admits(replace(wanted, tags=None), *arguments, **options)

    return wrapping(Filter, "admits", admit)


def no_one_goes_round_a_dead_link():
    return patch.object(Detours, "_probe_indirectly", lambda *_: None)


def searches_are_never_repeated():
    return patch.object(timing, "SEARCH_RETRY", 1000)


def searches_never_time_out():
    return patch.object(Searches, "poll", lambda _: None)


def a_lost_area_is_taken_for_empty():
    return patch.object(Table, "lose_edge", lambda table, level: table.quad.pop(level))


def joiners_go_unfound_for_a_while():
    def end_here(search, searching, message):
        context = searching.context
        if 1 < context.now - context.started_at < 2:  # a joiner's second period
            context.send(message.origin, Found(message.id, message.origin, {}, 0, False))
        else:
            search(searching, message)

    return wrapping(CarefulSearch, "search", end_here)


def peers_are_given_up_too_soon():
    return patch.object(timing, "PINGS_TO_EVICT", 3)


def the_silent_are_never_given_up():
    return patch.object(timing, "PINGS_TO_EVICT", 10**6)


def payloads_are_not_remembered():
    def forget(on_deliver, delivery, deliver):
        on_deliver(delivery, deliver)
        delivery._memory.received.clear()

    return wrapping(Delivery, "on_deliver", forget)


def payloads_are_acknowledged_and_dropped():
    def acknowledge(delivery, deliver):
        delivery._context.send(deliver.sender, Delivered(deliver.id))

    return patch.object(Delivery, "on_deliver", acknowledge)


def send_acts_on_an_unfinished_walk():
    return patch.object(Sending, "_recipients", lambda _, send, answer: answer.matches)


def all_found_are_one_group():
    def widen(start, chooser, question, *arguments, **options):
        return start(chooser, question._replace(spread=2.0), *arguments, **options)

    return wrapping(choosing.Choosing, "start", widen)


def a_stall_does_not_age_a_record():
    return wrapping(Confirmations, "fresh_until", lambda fresh_until, *a: fresh_until(*a) + 1.4)


def a_watch_overlooks_a_member():
    def overlook(store, round, generation, answer):
        met = answer.matches[1:] if round._cache.identities() else answer.matches
        store(round, generation, answer._replace(matches=met))

    return wrapping(Round, "_store", overlook)


def a_watch_tells_of_no_one():
    return patch.object(View, "update", lambda *_: [])


PLANTED = [
    (Wrong.SHORT, calm, answers_lack_the_nearest),
    (Wrong.SHORT, short_blips, peers_are_given_up_too_soon),
    (Wrong.LISTED, calm, filters_ignore_tags),
    (Wrong.ORDER, calm, answers_come_reversed),
    (Wrong.GAVE_UP, calm, no_answer_is_complete),
    (Wrong.DEAD_LINK, dead_links, no_one_goes_round_a_dead_link),
    (Wrong.LEAVES, leaves, searches_are_never_repeated),
    (Wrong.SEARCH, leaves, a_lost_area_is_taken_for_empty),
    (Wrong.MONOTONIC, joins, joiners_go_unfound_for_a_while),
    (Wrong.ENDLESS, partition, searches_never_time_out),
    (Wrong.UNREPAIRED, watched_crash, the_silent_are_never_given_up),
    (Wrong.RECIPIENT, calm, filters_ignore_tags),
    (Wrong.TWICE, calm, payloads_are_not_remembered),
    (Wrong.RECEIPT, calm, payloads_are_acknowledged_and_dropped),
    (Wrong.UNSURE_SEND, partition, send_acts_on_an_unfinished_walk),
    (Wrong.OWN_INSTANCE, own_instances_in_a_partition, wait_for_a_complete_answer),
    (Wrong.GROUP, calm, all_found_are_one_group),
    (Wrong.STALE, stalled_resolver, a_stall_does_not_age_a_record),
    (Wrong.EVENT, watched_crash, a_watch_overlooks_a_member),
    (Wrong.VIEW, watched_crash, a_watch_tells_of_no_one),
]


@pytest.mark.parametrize(
    ("check", "scene", "bug"), PLANTED, ids=[f"{c.name}-{bug.__name__}" for c, _, bug in PLANTED]
)
def test_a_check_catches_its_bug(check, scene, bug):
    assert not sound_trial(scene).violations, sound_trial(scene).story()
    with bug():
        report = trial(scene)
    assert check in {violation.kind for violation in report.violations}, report.story()


def test_too_few_choices_are_served_if_they_wait_for_a_complete_answer():
    def served(report):
        return 1 - report.counts["choices unserved"] / report.counts["choices owed"]

    assert served(sound_trial(partition)) >= AVAILABILITY
    with wait_for_a_complete_answer():
        assert served(trial(partition)) < AVAILABILITY


def test_every_check_of_a_promise_has_a_planted_bug():
    accidents = {Wrong.STOPPED, Wrong.EXCEPTION}
    assert {check for check, _, _ in PLANTED} == set(Wrong) - accidents
