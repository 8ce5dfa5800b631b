"""Peers that move, on real sockets."""

import asyncio
import contextlib
from random import Random

import pytest

import quadpeer
from quadpeer.api.key_file import write_new_key
from quadpeer.client.crawler.survey import survey_of
from tests.support import PATIENCE, PERIOD, eventually, free_port, legitimate, overlay

CORNERS = [(0.1, 0.1), (0.9, 0.1), (0.1, 0.9), (0.9, 0.9), (0.5, 0.5)]


def places(result):
    assert result.complete, result.problem
    return [(peer.name, peer.position) for peer in result]


@pytest.mark.parametrize("slack", [0, 0.05])
async def test_a_peer_keeps_all_but_its_position(slack, tmp_path):
    async def echo(request):
        return repr(request.sender.position).encode()

    write_new_key(key := tmp_path / "cluster.key")
    async with overlay(CORNERS, slack=slack, key_file=key) as (mover, *others):
        await mover.update_tags({"kind": "van"})
        await mover.offer("echo", echo, port=8080)
        await others[0].offer("echo", echo)
        before, inbox = (await mover.status()).peer, others[0].events()
        for target in [(0.11, 0.1), (0.8, 0.7), (0.8, 0.71), (0.1, 0.1)]:
            assert await mover.move(target) == mover.position == target
            for asker in (mover, *others):
                (seen,) = await asker.within(target, 0.001)
                assert (seen.name, seen.address, seen.tags) == ("p0", before.address, before.tags)
                assert (seen.position, seen.services) == (target, before.services)
                assert len(await asker.peers()) == 5
            assert (await others[1].request("echo", to=before)).peer.name == "p0"
            assert (await mover.request("echo", name="p1")).payload == repr(target).encode()
            assert (await mover.send("here", "hello", name="p1")).complete
            received = await anext(e async for e in inbox if isinstance(e, quadpeer.Received))
            assert received.sender.position == target
        await legitimate(mover, 5)
        assert not (await mover.status()).counters["internal_errors"]


async def test_within_the_slack_only_the_position_changes():
    async with overlay(CORNERS[:3], slack=0.05) as (mover, other, _):
        before = await mover.status()
        await mover.move("0.12,0.1")
        after = await mover.status()
        assert (before.anchor, after.anchor, after.slack) == (None, (0.1, 0.1), 0.05)
        assert after.instance == before.instance
        assert places(await mover.nearest("here")) == [("p0", (0.12, 0.1))]
        assert places(await other.within((0.1, 0.1), 0.01)) == []
        await legitimate(other, 3)


async def test_check_names_a_peer_that_is_changing_its_anchor():
    async with overlay(CORNERS[:3], period=2) as (mover, other, _):
        await mover.move((0.9, 0.9))  # the old incarnation lingers for a period
        problems = (await survey_of(await other.status(), other.status_at)).problems
        assert problems[0].startswith(f"p0 ({mover.address}): moving to a new anchor")


async def test_a_peer_that_keeps_moving_is_always_listed_once():
    rng = Random(seed := 7)
    print("seed", seed)
    async with overlay(CORNERS) as (mover, *others):

        async def wander():
            for _ in range(10):
                await mover.move((rng.random(), rng.random()))

        moving, complete = asyncio.create_task(wander()), 0
        while not moving.done():
            answer = await rng.choice([mover, *others]).peers()
            if answer.complete:
                complete += 1
                assert [peer.name for peer in answer] == ["p0", "p1", "p2", "p3", "p4"]
            await asyncio.sleep(0.005)
        await moving
        assert complete


async def test_moves_that_come_too_fast_collapse_into_the_last():
    async with overlay(CORNERS) as (mover, other, *_):
        targets = [(0.2 + n / 400, 0.3) for n in range(200)]
        await asyncio.gather(*map(mover.move, targets))
        assert places(await other.peers(name="p0")) == [("p0", targets[-1])]
        assert len(mover._node.incarnations._recent_numbers) <= 3


async def test_a_bad_position_changes_nothing():
    async with overlay(CORNERS[:1]) as (peer,), quadpeer.connect(peer.address) as client:
        for mover in (peer, client):
            for bad in [(2, 0), (0.5,), "north", (float("nan"), 0)]:
                with pytest.raises(quadpeer.InvalidInput):
                    await mover.move(bad)
        with pytest.raises(AttributeError, match=r"peer\.move"):
            peer.position = (0.5, 0.5)
        assert peer.position == (0.1, 0.1)
        assert await client.move((0.3, 0.4)) == (0.3, 0.4)
        assert places(await client.peers()) == [("p0", (0.3, 0.4))]
        await legitimate(client, 1)


async def test_a_move_onto_a_namesake_fails_and_both_stay():
    async with overlay(CORNERS[:3], names=["a", "a", "b"]) as (mover, _, other):
        with pytest.raises(quadpeer.DuplicatePeer, match="stays where it is"):
            await mover.move(CORNERS[1])
        assert (mover.position, mover.state) == (CORNERS[0], "ready")
        await legitimate(other, 3)


async def test_a_leave_in_mid_move_leaves_nothing_behind():
    tasks = asyncio.all_tasks()
    async with overlay(CORNERS) as (mover, other, *_):
        await mover.move((0.3, 0.3))
        moving = asyncio.create_task(mover.move((0.7, 0.3)))
        await eventually(lambda: len(mover._node.incarnations._recent_numbers) == 3)
        await mover.leave()
        with contextlib.suppress(quadpeer.Unreachable):
            await moving
        await legitimate(other, 4)
    assert asyncio.all_tasks() == tasks


async def test_a_new_address_in_mid_move_keeps_the_move_and_the_watch():
    options = {"name": "van", "listen": "0.0.0.0:0", "advertise": "127.0.0.1", "insecure": True}
    async with (
        overlay(CORNERS[:3]) as (seed, *_),
        quadpeer.Peer((0.3, 0.3), join=seed.address, period=PERIOD, **options) as van,
        van.watch("here", 0.1, others=True) as watch,
    ):
        await van.ready(PATIENCE)
        await van.move((0.4, 0.4))
        moving = asyncio.create_task(van.move((0.85, 0.1), timeout=PATIENCE))
        await eventually(lambda: len(van._node.incarnations._recent_numbers) == 3)
        van._node.bootstrapper.readdress(("127.0.0.2", int(van.address.rpartition(":")[2])))
        await moving
        await legitimate(seed, 4)
        assert [(p.position, p.address) for p in await seed.peers(name="van")] == [
            ((0.85, 0.1), van.address)
        ]
        await eventually(lambda: [peer.name for peer in watch.peers] == ["p1"])
        assert not (await van.status()).counters["internal_errors"]


async def test_a_peer_that_has_not_joined_moves_and_joins_later():
    peer = quadpeer.Peer((0.3, 0.3), name="late", join=f"127.0.0.1:{free_port()}", period=PERIOD)
    async with overlay(CORNERS[:2]) as (seed, _), peer:
        await peer.move((0.6, 0.6))
        assert peer.state == "joining"
        await peer.join(seed.address)
        await peer.ready(PATIENCE)
        assert places(await seed.peers(name="late")) == [("late", (0.6, 0.6))]


async def test_peers_with_different_slacks_are_told_both():
    options = {"space": "geo", "period": PERIOD}
    async with (
        quadpeer.Peer("59.9,10.7", slack="0.5km", **options) as seed,
        quadpeer.Peer("59.8,10.7", slack="100m", join=seed.address, **options) as joiner,
    ):
        with pytest.raises(quadpeer.Refused, match=r"slack of 500m; this peer has 100m"):
            await joiner.join(seed.address)

        async def names_both():
            return "500m; this peer has 100m" in ((await joiner.status()).problem or "")

        await eventually(names_both)
        assert "has not joined yet: 127" in (await joiner.peers(timeout=0.05)).problem
        with pytest.raises(quadpeer.QueryTimeout, match=r"has not joined yet.*500m"):
            await joiner.search("0,0", timeout=0.05)


def test_gpsd_needs_the_geo_space():
    with pytest.raises(quadpeer.InvalidInput, match="--space geo"):
        quadpeer.Peer((0.1, 0.1), gpsd=True)
