"""The library on real sockets. Most tests go through a `Peer` and through a client alike."""

import asyncio
import contextlib
import logging
import subprocess
import sys
from random import Random

import pytest

import quadpeer
from quadpeer import limits
from tests.support import PERIOD, eventually, free_port, legitimate, overlay

PAPER = [(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)]


@pytest.fixture(params=["peer", "client"])
async def example(request):
    """The paper's four peers, and p0 or a client of it."""
    tags = [{}, {"role": "cache"}, {}, {"role": "cache", "zone": "b"}]
    async with overlay(PAPER, tags=tags) as peers, quadpeer.connect(peers[0].address) as client:
        yield peers, peers[0] if request.param == "peer" else client


def names(peers):
    return [peer.name for peer in peers]


async def next_of(kind, events):
    async for event in events:
        if isinstance(event, kind):
            return event


async def test_queries(example):
    peers, asker = example
    found = await asker.search((0.9, 0.1), trace=True)
    assert found.peer == quadpeer.PeerInfo("p3", PAPER[3], peers[3].address, peers[3].tags)
    assert (found.in_area, found.path[0].name, len(found.path)) == (True, "p0", found.hops + 1)
    beside = await asker.search("0.2,0.2")
    assert (beside.peer.name, beside.hops, beside.in_area, beside.path) == ("p0", 0, False, None)

    near = await asker.nearest((0.7, 0.6), k=2, tags={"role": "cache"})
    assert (names(near.peers), near.complete) == (["p1", "p3"], True)
    assert near.peers[0].distance == pytest.approx(0.1**0.5)
    assert names((await asker.within((0.1, 0.8), radius=0.4)).peers) == ["p0", "p1"]
    assert names((await asker.within(box=((0.4, 0), (1, 0.7)))).peers) == ["p1", "p3"]
    assert names((await asker.peers()).peers) == ["p0", "p1", "p2", "p3"]

    status = await asker.status()
    assert (status.left, status.right.name, status.state) == (None, "p1", "ready")
    assert status.area == ((0, 0.5), (0.25, 1))


async def test_tags_change_while_running(example):
    peers, asker = example
    assert await asker.update_tags({"role": "db", "old": "x"}) == {"role": "db", "old": "x"}
    assert await asker.update_tags(delete=["old"]) == {"role": "db"}
    with pytest.raises(quadpeer.InvalidInput, match="the limit is 512"):
        await asker.update_tags({"big": "x" * 505})
    assert names((await peers[3].peers(tags={"role": "db"})).peers) == ["p0"]


async def test_send(example):
    peers, asker = example
    assert names((await asker.send((0.9, 0.9), b"\xffone")).acknowledged) == ["p2"]
    for _ in range(2):
        result = await asker.send((0.7, 0.9), "two", radius=0.4, id="the same")
        assert (names(result.acknowledged), result.complete) == (["p2", "p1"], True)
    await asker.send((0.7, 0.9), bytes(limits.PAYLOAD_BYTES))
    events = peers[2].events()
    received = [await next_of(quadpeer.Received, events) for _ in range(3)]
    assert [r.payload for r in received] == [b"\xffone", b"two", bytes(limits.PAYLOAD_BYTES)]
    assert received[0].sender.name == "p0"
    assert (await asker.send((0, 0), b"", tags={"role": "none"})).acknowledged == []


async def test_wrong_arguments_name_their_cause(example):
    _, asker = example
    for call, cause in [
        (lambda: asker.search((0.1, 0.2, 0.3)), "has 3 numbers"),
        (lambda: asker.search((float("nan"), 0)), "finite"),
        (lambda: asker.search(None), "not a position"),
        (lambda: asker.search((0, 0), timeout=-1), "timeout"),
        (lambda: asker.nearest((0, 0), k=0), "k must be"),
        (lambda: asker.nearest((0, 0), tags={"a": 1}), "must be text"),
        (lambda: asker.within((0, 0), radius=-1), "not negative"),
        (lambda: asker.within((0, 0), radius="5km"), "only the geo space"),
        (lambda: asker.within((0, 0)), "either a position and a radius"),
        (lambda: asker.within(box="1,1:0,0"), "lies above"),
        (lambda: asker.send((0, 0), bytes(769)), "the limit is 768"),
        (lambda: asker.join("a b"), "not an address"),
    ]:
        with pytest.raises(quadpeer.InvalidInput, match=cause):
            await call()


async def test_events_tell_of_neighbours_and_the_area():
    async with overlay([(0.1, 0.8)]) as (first,):
        events = first.events()
        async with quadpeer.Peer(
            (0.8, 0.2), name="new", join=[first.address], period=PERIOD
        ) as new:
            await new.ready()
            await legitimate(first, 2)
        await first.leave()
        seen = [event async for event in events]
    other = quadpeer.PeerInfo("new", (0.8, 0.2), new.address)
    assert seen == [
        quadpeer.NeighbourGained(other, "right"),
        quadpeer.AreaChanged((0, 0), (0.5, 1)),
        quadpeer.NeighbourGained(other, "quad"),
        quadpeer.NeighbourLost(other, "quad"),
        quadpeer.NeighbourLost(other, "right"),
        quadpeer.AreaChanged((0, 0), (1, 1)),
    ]


async def test_a_slow_consumer_is_told_what_it_missed_and_stalls_no_one(monkeypatch):
    monkeypatch.setattr(limits, "EVENT_BACKLOG", 3)
    async with overlay([(0.5, 0.5)]) as (peer,):
        slow, quick = peer.events(), peer.events()
        for number in range(10):
            await peer.send((0, 0), str(number))
            assert (await anext(quick)).payload == b"%d" % number
        assert await anext(slow) == quadpeer.Missed(count=7, payloads=7)
        assert (await anext(slow)).payload == b"7"


async def test_join_merges_two_overlays_and_leave_stops_a_peer():
    async with overlay(PAPER[:2]) as ours, overlay(PAPER[2:]) as theirs:
        async with quadpeer.connect(ours[0].address) as client:
            assert (await client.join(theirs[1].address)).address == theirs[1].address
            await legitimate(client, 4)
            await client.leave()
        await ours[0].stopped()
        assert ours[0].state == "stopped"
        with pytest.raises(quadpeer.Unreachable):
            await ours[0].search((0, 0))
        await legitimate(ours[1], 3)


async def test_cancelled_queries_and_stopped_peers_leave_nothing_behind():
    before = asyncio.all_tasks()
    async with quadpeer.Peer((0.5, 0.5), join=["127.0.0.1:9"], period=PERIOD) as joining:
        core = joining._node.incarnations.current.core
        for query in (joining.search, joining.nearest):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(query((0, 0)), 0.01)
        assert len(core.searches) == len(core.walks) == len(core.visits) == 0
        with pytest.raises(quadpeer.QueryTimeout, match="is joining"):
            await joining.search((0, 0), timeout=0.01)
        assert not (await joining.nearest((0, 0), timeout=0.01)).complete
        pending = asyncio.create_task(joining.search((0, 0), timeout=60))
        await eventually(lambda: len(core.searches))
    with pytest.raises(quadpeer.Unreachable, match="has left"):
        await pending
    assert asyncio.all_tasks() == before


async def test_a_client_reconnects_after_its_connection_has_gone_idle(monkeypatch):
    monkeypatch.setattr(limits, "IDLE_SECONDS", 0.3)
    async with overlay([(0.5, 0.5)]) as (peer,), quadpeer.connect(peer.address) as client:
        await eventually(lambda: client.address not in client._pool)
        results = await asyncio.gather(*(client.search((0, 0), timeout=30) for _ in range(600)))
        assert {result.peer.name for result in results} == {"p0"}


async def test_ipv6():
    async with (
        overlay(PAPER, listen="[::1]:0") as peers,
        quadpeer.connect(peers[0].address) as client,
    ):
        assert (await client.search(PAPER[3])).peer.address.startswith("[::1]:")


async def test_many_matches_with_the_longest_names_and_tags_arrive_whole():
    rng, count = Random(1), 80
    positions = [(rng.random(), rng.random()) for _ in range(count)]
    longest = [f"{number:03}".ljust(limits.NAME_BYTES, "n") for number in range(count)]
    tags = {f"{key:02}": "v" * 30 for key in range(limits.TAG_COUNT)}
    async with (
        overlay(positions, names=longest, tags=[tags] * count, period=2, cluster="large") as peers,
        quadpeer.connect(peers[0].address, timeout=60) as client,
    ):
        result = await client.within((0.5, 0.5), radius=1, tags={"00": "v" * 30})
    assert result.complete
    assert sorted(names(result.peers)) == longest
    assert all(peer.tags == tags for peer in result.peers)


def test_the_library_leaves_the_process_as_it_was():
    program = """
import asyncio, logging, signal, sys, quadpeer
async def main():
    before = signal.getsignal(signal.SIGTERM), type(asyncio.get_running_loop())
    async with quadpeer.Peer((0.5, 0.5)) as peer:
        await peer.ready()
        assert before == (signal.getsignal(signal.SIGTERM), type(asyncio.get_running_loop()))
asyncio.run(main())
assert not logging.getLogger().handlers and not logging.getLogger("quadpeer").handlers
assert not {"uvloop", "cryptography", "aiohttp", "zeroconf"} & set(sys.modules)
assert all(getattr(quadpeer, name) for name in quadpeer.__all__)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


async def test_logs_go_to_the_standard_logger(caplog):
    with caplog.at_level(logging.INFO, "quadpeer"):
        async with quadpeer.Peer((0.5, 0.5), name="solo") as peer:
            assert f"listening peer='solo' listen='{peer.address}'" in caplog.text


async def test_a_send_that_cannot_tell_the_nearest_says_why():
    async with quadpeer.Peer((0.1, 0.1), join=[f"127.0.0.1:{free_port()}"]) as peer:
        result = await peer.send((0.1, 0.1), b"job", timeout=0.05)
    assert (result.acknowledged, result.unacknowledged, result.complete) == ([], [], False)
    assert result.problem.startswith("nothing was sent")
    assert "is joining, and has not joined yet: " in result.problem
