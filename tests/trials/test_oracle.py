"""The oracle can fail: each test feeds it an answer or a delivery, right or wrong."""

from random import Random

import pytest

from quadpeer.geometry.spaces import parse_space
from quadpeer.protocol.base.messages import Linearize
from quadpeer.sim.placement import random_position
from tests.trials.mixed.plan import Plan, Population
from tests.trials.mixed.recovery import Recovery
from tests.trials.mixed.world import World
from tests.trials.oracle.question import Question, distance
from tests.trials.oracle.report import Report, Wrong
from tests.trials.oracle.truth import in_list_order
from tests.trials.scenarios import PLANE


@pytest.fixture
def world():
    return World(Plan(1, 10, Population(PLANE, Random(1))), Report())


def ask(world, origin, centre=None, **details):
    question = Question(
        "test", world.space, origin, world.now, centre or origin.position, **details
    )
    world.run(0.01)
    return question


def refs(lives):
    return [life.host.ref for life in lives]


def ranked(world, origin):
    return sorted(world.present(), key=lambda life: PLANE.distance(origin.position, life.position))


def found(world):
    kinds = [violation.kind for violation in world.report.violations]
    world.report.violations.clear()
    return kinds


def judge(world, question, lives, complete=True):
    world.oracle.judge_listing(question, lives, complete)
    return found(world)


def without(world, *missing):
    return [life for life in world.present() if life not in missing]


def test_a_short_answer_is_wrong_only_if_it_is_complete(world):
    a, b, *_ = world.present()
    question = ask(world, a)
    assert judge(world, question, world.present()) == []
    assert judge(world, question, without(world, b)) == [Wrong.SHORT]
    assert judge(world, question, without(world, b), complete=False) == []


def test_an_answer_may_be_incomplete_only_after_a_fault_and_before_the_repair(world):
    def give_up(**details):
        world.oracle.judge_answer(ask(world, a, **details), [], complete=False)
        return found(world)

    a, b, c, *_ = in_list_order(world.present())
    assert give_up() == [Wrong.GAVE_UP]
    world.cut(a, b, 20)
    world.run(2)
    assert give_up() == [Wrong.DEAD_LINK]
    assert give_up(timeout=1.0) == []
    world.crash([c])
    assert give_up() == []
    assert give_up(after_repair=True) == [Wrong.GAVE_UP]


def test_peers_come_nearest_first_or_else_by_name(world):
    def order(question, lives):
        world.oracle.judge_order(question, lives)
        return found(world)

    a, b, c, *_ = by_distance = ranked(world, world.present()[3])
    by_name = sorted(world.present(), key=lambda life: life.name)
    ball, box = ask(world, a), ask(world, a, box=(PLANE.low, PLANE.high))
    assert order(ball, by_distance) == order(box, by_name) == []
    assert order(ball, [a, c, b]) == order(box, by_distance) == [Wrong.ORDER]


def test_k_nearest(world):
    a, b, c, d, *_ = ranked(world, world.present()[0])
    question = ask(world, a, k=3)
    assert judge(world, question, [a, b, c]) == []
    assert judge(world, question, [a, b, d]) == [Wrong.SHORT]
    assert judge(world, question, [a, b]) == [Wrong.SHORT]
    assert judge(world, question, [a, b, c, d]) == [Wrong.LISTED]


def test_no_answer_lists_a_peer_twice_or_one_that_does_not_match(world):
    a, b, c, *_ = ranked(world, world.present()[0])
    ball = ask(world, a, radius=(distance(PLANE, a.position, b.position)))
    assert judge(world, ball, [a, b]) == []
    assert judge(world, ball, [a, b, b], complete=False) == [Wrong.LISTED]
    assert judge(world, ball, [a, b, c], complete=False) == [Wrong.LISTED]
    assert judge(world, ask(world, a, box=(a.position, a.position)), [a, b]) == [Wrong.LISTED]
    assert judge(world, ask(world, a, tags={"no": "one"}), [a]) == [Wrong.LISTED]


def test_a_peer_that_came_or_went_meanwhile_may_or_may_not_be_listed(world):
    a, victim, *_ = world.present()
    during = ask(world, a)
    world.crash([victim])
    joiner = world.join(world.new_site(), [a])
    world.run(8)
    assert judge(world, during, without(world, joiner)) == []
    assert judge(world, during, [*world.present(), victim]) == []
    after = ask(world, a)
    assert judge(world, after, without(world, joiner)) == [Wrong.SHORT]
    assert judge(world, after, [*world.present(), victim]) == [Wrong.LISTED]


def test_deliveries(world):
    a, b, c, *_ = ranked(world, world.present()[0])

    def deliver(question, *recipients):
        for recipient in recipients:
            world.oracle.judge_delivery(question, recipient)
        return found(world)

    assert deliver(ask(world, c, a.position, k=1), a) == []
    assert deliver(ask(world, c, a.position, k=1), a, a) == [Wrong.TWICE]
    assert deliver(ask(world, c, a.position, k=1), b) == [Wrong.RECIPIENT]
    assert deliver(ask(world, c, a.position, k=1), a, b) == [Wrong.RECIPIENT]
    assert deliver(ask(world, c, a.position, radius=0.0), a, b) == [Wrong.RECIPIENT]


def test_the_result_of_a_send(world):
    a, *_, victim = world.present()
    world.crash([victim])

    def result(question, acknowledged, found_all):
        world.oracle.judge_send(question, refs(acknowledged), [], found_all)
        world.oracle.judge_receipts()
        return found(world)

    assert result(ask(world, a, k=1, recipients=[a]), [a], True) == []
    assert result(ask(world, a, k=1), [a], True) == [Wrong.RECEIPT]
    assert result(ask(world, a, k=1, recipients=[a]), [a], False) == [Wrong.UNSURE_SEND]
    assert result(ask(world, a, recipients=[a]), [a], True) == [Wrong.SHORT]
    assert result(ask(world, a, recipients=[a]), [a], False) == []


def test_a_search_must_name_a_settled_peer(world):
    a, b, *_, victim = world.present()
    world.crash([victim])
    joiner = world.join(world.new_site(), [a])

    def answer(target, named):
        world.oracle.judge_search(ask(world, a, target.position), named and named.host.ref)
        return found(world)

    world.run(3)
    assert answer(b, b) == answer(b, None) == answer(joiner, b) == []
    assert answer(b, a) == [Wrong.SEARCH]
    world.run(6)
    assert answer(joiner, b) == [Wrong.SEARCH]


def test_a_split_excuses_the_other_side_from_the_eviction_until_it_is_knit(world):
    a, b, victim, *_ = world.present()
    world.split("blip", [[victim]], 12)
    assert judge(world, ask(world, a), without(world, victim)) == [Wrong.SHORT]
    world.run(11)
    overlapping = ask(world, a)
    assert judge(world, overlapping, without(world, victim)) == []
    assert world.report.counts["answers excused"] == 1
    assert judge(world, overlapping, without(world, victim, b)) == [Wrong.SHORT]
    world.run(15)
    assert judge(world, overlapping, without(world, victim)) == []
    assert judge(world, ask(world, a), without(world, victim)) == [Wrong.SHORT]


def test_a_search_is_excused_a_peer_of_its_own_side_only_if_it_ended_on_the_other(world):
    def search(answerer):
        world.oracle.judge_search(ask(world, origin, target.position), answerer.host.ref)
        return found(world)

    origin, target, near, *_, far = ordered = in_list_order(world.present())
    world.split("partition", [ordered[5:]], 20)
    world.run(10)
    assert search(near) == [Wrong.SEARCH]
    assert search(far) == []


@pytest.mark.parametrize("kind", ["one way", "both ways", "both ways, with a hole in the list"])
def test_the_own_side_is_excused_only_if_the_other_may_answer_and_only_while_healing(world, kind):
    def omit_a_near_peer():
        question = Question("test", world.space, origin, world.now, origin.position)
        return judge(world, question, without(world, near))

    origin, near, *_ = ordered = in_list_order(world.present())
    if kind == "one way":
        world.split_one_way(ordered[5:], 10, can_send=True)
    else:
        world.split("partition", [ordered[5:]], 10)
    world.run(9)
    assert omit_a_near_peer() == [Wrong.SHORT]
    if "hole" in kind:
        world.crash([ordered[3]])
    world.step(2)  # to the end of the split
    assert omit_a_near_peer() == ([Wrong.SHORT] if kind == "both ways" else [])
    world.run(10)
    assert omit_a_near_peer() == [Wrong.SHORT]


def test_a_peer_that_joins_while_a_split_heals_is_excused_either_side_until_it_is_knit(world):
    lives = in_list_order(world.present())
    near, far = lives[::2], lives[1::2]
    world.split("partition", [far], 12)
    world.run(12.05)
    newcomer = world.join(world.new_site(), near[:1])
    early = ask(world, newcomer)
    world.run(10)
    for missing in lives:
        assert judge(world, early, without(world, missing)) == []
        assert judge(world, ask(world, newcomer), without(world, missing)) == [Wrong.SHORT]


def test_a_rift_closes_although_peers_of_neither_part_lie_between(world):
    first, *_, last = in_list_order(world.present())
    world.rifts.open_between([[first], [last]])
    world.rifts.close_the_knit()
    world.run(1)
    assert judge(world, ask(world, first), without(world, last)) == [Wrong.SHORT]


def test_a_rift_is_not_closed_by_pointers_that_cross_a_partition(world):
    first, *between, last = in_list_order(world.present())
    world.split("partition", [between], 10)
    world.rifts.open_between([[first], [last]])
    world.rifts.close_the_knit()
    world.run(0.1)
    assert judge(world, ask(world, first), without(world, last)) == []
    world.run(25)
    assert judge(world, ask(world, first), without(world, last)) == [Wrong.SHORT]


def test_a_cut_pair_is_no_excuse(world):
    a, b, *_ = in_list_order(world.present())
    world.cut(a, b, 20)
    world.run(10)
    world.rifts.on_eviction(a, b)
    assert judge(world, ask(world, a), without(world, b)) == [Wrong.SHORT]


def test_a_short_silence_is_no_excuse(world):
    a, victim, *_ = in_list_order(world.present())
    world.split("blip", [[victim]], 0.6)
    world.run(0.7)
    world.rifts.on_eviction(a, victim)
    assert not world.rifts.excuses_giving_up(a, victim, since=0)


def test_a_peer_whose_datagrams_are_all_late_is_excused_and_no_other(world):
    a, b, victim, *_ = world.present()
    world.delay("slow", lambda *ends: 6.0 * (victim.host in ends), [], 12)
    world.run(6)
    assert judge(world, ask(world, a), without(world, victim)) == []
    assert judge(world, ask(world, a), without(world, victim, b)) == [Wrong.SHORT]


def test_peers_that_forget_a_survivor_are_not_excused_by_a_crash(world):
    a, b, victim, *_ = in_list_order(world.present())
    for life in without(world, victim):
        table = life.host.core.table
        table.neighbours[:] = [victim.host.ref, None]
        table.quad.clear()
        table.contacts.clear()
        for state in table.neighbour_states:
            state.spares = ()
        for peer in list(life.host.fast.links.reverse_edges):
            life.host.fast.links.reverse_edges.forget(peer)
    world.crash([victim])
    assert not world.rifts.excuses(a, b, since=0)


def crash_all_that_know(world, *lives):
    near = {
        ref.incarnation
        for life in lives
        for ref in (*life.host.core.table.known(), *life.host.fast.links.reverse_edges)
    }
    world.crash([life for life in without(world, *lives) if life.host.ref.incarnation in near])


def test_a_peer_that_returns_is_excused_one_that_crashes_have_stranded_meanwhile():
    world = World(Plan(1, 48, Population(PLANE, Random(1))), Report())
    away, *_, stranded = in_list_order(world.present())
    world.split("blip", [[away]], 2)
    crash_all_that_know(world, away)
    crash_all_that_know(world, stranded)
    stranded.host.stalled_until = world.now + 30  # so that it does not find its way back
    world.run(6)
    world.network.place_in_channel(away.host, Linearize(without(world, away)[0].host.ref), 0)
    world.run(12)
    question = ask(world, away)
    assert judge(world, question, without(world, stranded)) == []
    assert judge(world, question, [away, stranded]) == [Wrong.SHORT]


def test_crashes_excuse_only_survivors_that_no_reference_joins():
    world = World(Plan(1, 48, Population(PLANE, Random(1))), Report())
    a, b, *_ = in_list_order(world.present())
    crash_all_that_know(world, a, b)
    assert judge(world, ask(world, a), [a, b]) == []
    assert judge(world, ask(world, a), [a]) == [Wrong.SHORT]


def test_joiners_that_know_only_each_other_have_no_excuse(world):
    seed, victim, *_ = world.present()
    first = world.join(world.new_site(), [seed])
    world.cut(first, seed, 20)
    second = world.join(world.new_site(), [first])
    world.run(1)
    world.crash([victim])
    assert judge(world, ask(world, second), [first, second]) == [Wrong.SHORT]


def test_an_overlay_that_does_not_repair_is_reported(world):
    world.split("blip", [world.present()[:1]], 100)
    world.run(10)
    assert Recovery(world).wait() == []
    assert found(world) == [Wrong.UNREPAIRED]


@pytest.mark.parametrize("name", ["unit", "geo"])
def test_the_oracles_distance_agrees_with_the_spaces(name):
    space, rng = parse_space(name), Random(1)
    for _ in range(200):
        a, b = random_position(space, rng), random_position(space, rng)
        assert distance(space, a, b) == pytest.approx(space.distance(a, b), rel=1e-12)
