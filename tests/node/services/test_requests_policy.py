"""The pure decisions of a request: whom to try next, how long to wait, and what to report."""

import asyncio

import pytest

from quadpeer import NoSuchService, Overloaded, PeerInfo, QueryTimeout, Refused, Unreachable, limits
from quadpeer.api.requests import Order
from quadpeer.node.asking.choosing import Candidate, Chosen
from quadpeer.node.services.requests.backlog import Backlog, Job
from quadpeer.node.services.requests.capacity import time_needed
from quadpeer.node.services.requests.failover import Failover, Unresponsive, pause_before
from quadpeer.rpc.errors import AtCapacity, TcpBlocked, WasDeclined, error_frame, error_in
from tests.support import eventually

A, B, C = (Candidate(PeerInfo(f"p{n}", (0.5, 0.5), f"127.0.0.1:{n}"), n, 1) for n in (1, 2, 3))


def after(*errors, problem=None):
    failover = Failover(Order.of("job", b"", "here", None, None, {}, to_all=False), 5)
    for candidate, error in zip((A, B, C), errors, strict=False):
        failover.failed(candidate, error("why"))
    failover.found(Chosen([], problem))
    return failover


def test_a_group_is_used_up_before_the_next():
    failover, order = after(), []
    failover.found(Chosen([[A, B], [C]], None))
    while candidate := failover.next(lambda group: group[-1]):
        order.append(candidate)
        failover.failed(candidate, Overloaded())
    assert order == [B, A, C]


@pytest.mark.parametrize(
    ("errors", "problem", "looks_again", "left_out", "reported"),
    [
        ((), None, False, set(), NoSuchService),
        ((), "silence", True, set(), QueryTimeout),
        ((TcpBlocked,), None, False, {1}, Unreachable),
        ((TcpBlocked,), "silence", True, {1}, Unreachable),
        ((Refused,), None, False, {1}, Refused),
        ((TcpBlocked, WasDeclined), None, False, {1, 2}, Overloaded),
        ((NoSuchService, WasDeclined), None, True, {2}, Overloaded),
        ((Unresponsive,), None, True, set(), Unreachable),
        ((Overloaded, AtCapacity), None, True, {2}, Overloaded),
    ],
)
def test_when_no_one_is_left(errors, problem, looks_again, left_out, reported):
    failover = after(*errors, problem=problem)
    assert (bool(failover.start_over(4)), failover.tried) == (looks_again, left_out)
    assert type(failover.error()) is reported


def test_one_walk_finds_all_that_are_likely_to_be_full():
    failover = Failover(Order.of("job", b"", "here", None, None, {}, to_all=False), 5, 2)
    assert failover.wanted() == 3
    failover.found(Chosen([[A], [B]], None))
    for candidate in (A, B):
        failover.failed(candidate, AtCapacity())
    assert failover.wanted() == 0
    assert failover.start_over(4) and failover.wanted() == 1


def test_an_instance_that_has_withdrawn_leaves_no_such_service():
    failover = after(NoSuchService)
    assert [bool(failover.start_over(4)) for _ in range(2)] == [True, False]
    assert type(failover.error()) is NoSuchService


def test_a_connection_gets_all_the_time_only_if_there_is_no_other():
    assert [after().patience(A, left) for left in (2, 60)] == [0.5, 1]
    assert after(Unresponsive, TcpBlocked).patience(A, 2) is None
    assert after(Unresponsive, AtCapacity).patience(A, 2) == 0.5


def test_pauses_grow_and_leave_time_for_the_try():
    assert [pause_before(retry, 5) for retry in (0, 1, 5000)] == [0.02, 0.04, 0.5]
    assert pause_before(9, 0.9) is None


@pytest.mark.parametrize(
    ("runs", "needed"), [([], 0), ([1, 1, 2], 2.2), ([0.1, 0.1, 60], 0.88), ([1] * 20 + [5], 1.1)]
)
def test_the_time_needed_is_a_long_run_that_is_no_outlier(runs, needed):
    assert time_needed(runs) == pytest.approx(needed)


@pytest.mark.parametrize("case", [AtCapacity, WasDeclined])
def test_a_released_caller_reads_full_and_declined_as_overloaded(case):
    frame = error_frame(1, case("why"))
    assert (frame["error"], type(error_in(frame))) == ("Overloaded", case)


async def test_few_of_a_burst_seek_a_slot_and_those_short_of_time_are_passed_over(monkeypatch):
    monkeypatch.setattr(limits, "CHOOSING_REQUESTS", 1)
    backlog, now = Backlog("job"), asyncio.get_running_loop().time()
    first, short, second, third = (Job(now, now + left) for left in (600, 100, 600, 600))
    await backlog.enter(first)
    await backlog.come_back(first, full_instances=1)
    backlog.note_needed(60)
    waits = [asyncio.create_task(backlog.enter(entry)) for entry in (short, second, third)]
    await asyncio.sleep(0)
    assert not any(wait.done() for wait in waits)
    backlog.note_sent(first)
    backlog.leave(first)
    await eventually(waits[1].done)
    assert [wait.done() for wait in waits] == [False, True, False]
    backlog.fail_all(Unreachable("left"))
    waits[0].cancel()
    with pytest.raises(Unreachable):
        await waits[2]


async def test_a_request_reuses_only_a_walk_that_began_after_it_was_made():
    backlog, now = Backlog("job"), asyncio.get_running_loop().time()
    chosen = Chosen([[object()]], None)
    await backlog.come_back(Job(now, now + 600), full_instances=1)
    backlog.note_found(chosen, began=now + 60)
    assert (backlog.found_since(now), backlog.found_since(now + 61)) == (chosen, None)
    backlog.note_found(chosen, began=now - 60)
    assert backlog.found_since(now - 61) is None  # it is too old
