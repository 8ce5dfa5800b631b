"""A peer's trace, as a client reads it."""

import asyncio
import contextlib

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.node.incarnations import Incarnations
from quadpeer.rpc.dispatch import Call
from tests.support import PATIENCE, eventually, overlay

POSITIONS = [(0.1, 0.8), (0.8, 0.2)]


@contextlib.asynccontextmanager
async def traced(peer, *kinds):
    async with (
        asyncio.timeout(PATIENCE),
        quadpeer.connect(peer.address) as client,
        client.trace_at(peer.address, kinds) as trace,
    ):
        yield trace


async def lines_until(trace, is_enough):
    lines = []
    async for _, batch in trace.batches():
        lines += batch
        if is_enough(lines):
            break
    return lines


def kinds_of(lines):
    return {(line.event, line.kind) for line in lines}


@pytest.mark.parametrize("protocol", ["fast", "paper"])
async def test_it_shows_messages_and_timeouts_by_name(protocol):
    due = {("received", "Search"), ("sent", "Found"), ("sent", "QLinearize")}
    due |= {("timeout", "ListTimeout"), ("timeout", "QuadTimeout")}
    async with overlay(POSITIONS, protocol=protocol) as (a, b), traced(b) as trace:
        await a.search(POSITIONS[1])
        lines = await lines_until(trace, lambda lines: kinds_of(lines) >= due)
    assert trace.name == "p1"
    assert {line.name for line in lines if line.event != "timeout"} == {"p0"}
    assert "Search(from p0 hops=1)" in [line.text for line in lines]
    assert not {"Ack", "Ping", "Pong"} & {line.kind for line in lines}


async def test_each_reader_gets_its_own_kinds_and_no_payload():
    async with (
        overlay(POSITIONS) as (a, b),
        traced(b, "ping") as pings,
        traced(b, "Deliver") as deliveries,
    ):
        await a.send(POSITIONS[1], b"secret")
        assert {line.kind for line in await lines_until(pings, bool)} == {"Ping"}
        [line, *_] = await lines_until(deliveries, bool)
    assert line.kind == "Deliver" and "secret" not in repr(line)


async def test_it_shows_the_edges_that_change_and_ends_when_the_peer_leaves():
    async with overlay(POSITIONS) as (a, b), traced(a, "EdgeChanged") as trace:
        await b.leave()
        await lines_until(trace, lambda lines: "right: p1 => -" in [line.text for line in lines])
        await a.leave()
        assert kinds_of(await lines_until(trace, lambda _: False)) <= {("edges", "EdgeChanged")}


async def test_a_slow_reader_loses_lines_and_is_told_how_many(monkeypatch):
    monkeypatch.setattr(limits, "TRACE_BACKLOG", 5)
    is_reading, send = asyncio.Event(), Call.send

    async def send_when_read(call, item):  # a full socket would take megabytes of lines
        if "lines" in item:
            await is_reading.wait()
        await send(call, item)

    monkeypatch.setattr(Call, "send", send_when_read)
    async with overlay(POSITIONS) as (a, b), traced(b, "Found") as trace:
        for _ in range(20):
            assert (await a.search(POSITIONS[1])).peer.name == "p1"
        is_reading.set()
        lost = shown = 0
        async for dropped, lines in trace.batches():
            lost, shown = lost + dropped, shown + len(lines)
            if lost + shown >= 20:
                break
    assert shown == 6 and lost >= 14  # one line was on its way, and five were queued


async def test_the_tap_goes_with_the_last_reader(monkeypatch):
    monkeypatch.setattr(limits, "TRACE_READERS", 2)
    taps, use_tap = [], Incarnations.use_tap
    monkeypatch.setattr(Incarnations, "use_tap", lambda *a: (taps.append(a[1]), use_tap(*a)))
    async with overlay(POSITIONS[:1]) as [peer]:
        async with traced(peer), traced(peer):
            with pytest.raises(quadpeer.Overloaded, match="2 traces"):
                async with traced(peer):
                    pass
        await eventually(lambda: taps[-1] is None)
    assert all(taps[:-1])
