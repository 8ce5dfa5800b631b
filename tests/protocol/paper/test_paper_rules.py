"""Single steps of the paper's algorithms, on its own example: v1 ≺ v2 ≺ v3 ≺ v4."""

from random import Random

import pytest

from quadpeer.protocol.base import messages as m
from quadpeer.protocol.core import Core
from scripts.measure.fuzz_targets import SPACE, V1, V2, V3, V4


def peer(me, left=None, right=None, quad=()):
    core = Core(me, SPACE.bits, 1.0, Random(0), 0.0)
    core.table.neighbours = [left, right]
    core.table.quad = {core.table.level(w.key): w for w in quad}
    return core


def sent(core):
    """Each message as (recipient, message), out of its envelope."""
    by_instance = {w.incarnation: w for w in (V1, V2, V3, V4)}
    outbox, core.context.outbox = core.context.outbox, []
    return [(by_instance[to], getattr(message, "content", message)) for _, to, message in outbox]


@pytest.mark.parametrize(
    ("right", "w", "new_right", "messages"),
    [
        (None, V3, V3, []),
        (V3, V2, V2, [(V2, m.Linearize(V3))]),
        (V3, V4, V3, [(V3, m.Linearize(V4))]),
        (V3, V3, V3, []),
        (V3, V1, V3, []),
    ],
    ids=["no neighbour", "closer", "farther", "the neighbour", "itself"],
)
def test_linearize(right, w, new_right, messages):
    v1 = peer(V1, right=right)
    v1.receive(m.Linearize(w), 0.0)
    assert v1.table.neighbours == [None, new_right]
    assert sent(v1) == messages


def test_list_timeout_corrects_swapped_neighbours_and_introduces_itself():
    v2 = peer(V2, left=V3, right=V1)
    v2.list_timeout(0.0)
    assert sent(v2) == [(V1, m.Linearize(V2)), (V3, m.Linearize(V2))]


def test_quad_timeout_asks_for_the_missing_areas_in_turn():
    v1 = peer(V1, right=V2)
    for _ in range(4):
        v1.quad_timeout(0.0)
    assert [message.areas for _, message in sent(v1)] == [0b001, 0b010, 0b100, 0b001]


def test_q_linearize_takes_the_asker_and_answers_with_a_peer_in_the_area():
    v2 = peer(V2, V1, V3, quad=[V4])
    v2.receive(m.QLinearize(m.Step.ASK, V1, 0b001), 0.0)
    assert set(v2.table.quad.values()) == {V1, V4}
    assert sent(v2) == [(V1, m.QLinearize(m.Step.ANSWER, V4))]


def test_a_quad_edge_is_never_replaced():
    v1 = peer(V1, right=V2, quad=[V4])
    v1.receive(m.QLinearize(m.Step.ANSWER, V3), 0.0)
    assert v1.table.quad == {0: V4}


def test_the_consistency_check_hands_surplus_edges_to_build_list():
    v1 = peer(V1, right=V2, quad=[V3])
    v1.table.quad |= {5: V4, 6: V1}
    v1.quad_tree.consistency_check()
    assert v1.table.quad == {0: V3}
    assert sent(v1) == [(V2, m.Linearize(V4))]


@pytest.mark.parametrize(
    ("target", "to", "in_area"),
    [((0.9, 0.1), V3, None), ((0.2, 0.9), V4, True), ((0.2, 0.2), V4, False)],
    ids=["over an edge", "its own area", "an empty area"],
)
def test_search(target, to, in_area):
    v1 = peer(V1, right=V2, quad=[V2, V3])
    key = SPACE.point_key(target)
    v1.receive(m.Search(7, V4, key, 64), 0.0)
    expected = m.Search(7, V4, key, 64, 1) if in_area is None else m.Found(7, V1, {}, 0, in_area)
    assert sent(v1) == [(to, expected)]


def test_a_delegated_reference_is_sent_until_it_is_acknowledged():
    v1 = peer(V1, right=V2)
    v1.receive(m.Linearize(V4), 0.0)
    ticket = v1.context.outbox[0][2].ticket
    v1.wake(0.5)
    assert sent(v1) == [(V2, m.Linearize(V4))] * 2
    v1.receive(m.Ack(ticket), 0.6)
    v1.wake(1.5)
    assert sent(v1) == []
