"""Watching a region from the library, a client and HTTP, on real sockets."""

import asyncio
import contextlib
import json
from random import Random

import aiohttp
import pytest

import quadpeer
from quadpeer import Entered, Exited, PeerInfo, Stale, Synced, Updated, limits
from quadpeer.api.watching import Changes
from quadpeer.web.server import serve
from tests.geometry.polygons.test_polygons import polygon, square, star
from tests.support import PATIENCE, PERIOD, eventually, free_port, overlay

SITES = [(0.1, 0.1), (0.5, 0.5), (0.55, 0.5), (0.9, 0.9), (0.5, 0.55)]


async def said(watch, count=1):
    """A busy machine may make the view stale for a moment, which changes no member."""
    words = []
    async with asyncio.timeout(PATIENCE):
        while len(words) < count:
            match await anext(watch):
                case Exited(peer, reason):
                    words.append(f"exit {peer.name} {reason}")
                case Entered(peer) | Updated(peer) as event:
                    words.append(f"{event.kind} {peer.name}")
    return words


@pytest.mark.parametrize("through", ["peer", "client"])
async def test_the_members_come_first_and_each_exit_says_why(through):
    async with overlay(SITES, slack=0.02) as peers, quadpeer.connect(peers[0].address) as client:
        asker = peers[0] if through == "peer" else client
        async with asker.watch((0.5, 0.5), 0.1, margin=0.05, where="!draining") as watch:
            assert await said(watch, 3) == ["enter p1", "enter p2", "enter p4"]
            assert await anext(watch) == Synced()
            assert watch.synced and watch.peers == (await asker.within((0.5, 0.5), 0.1)).peers
            await peers[3].move((0.45, 0.5))
            assert await said(watch) == ["enter p3"]
            await peers[3].move((0.38, 0.5))  # outside, but within the margin
            assert await said(watch) == ["update p3"]
            await peers[3].move((0.1, 0.5))
            assert await said(watch) == ["exit p3 moved"]
            await peers[1].update_tags({"draining": "1"})
            assert await said(watch) == ["exit p1 filtered"]
            await peers[2].leave()
            assert await said(watch) == ["exit p2 left"]
            await peers[4]._node.stop_overlay()
            assert await said(watch) == ["exit p4 lost"]
            peers[4]._node._departed.set()
            assert watch.peers == []
        await eventually(lambda: len(peers[0]._node.incarnations.current.core.watches) == 0)


@pytest.mark.parametrize("through", ["peer", "client"])
async def test_a_filter_with_no_region_watches_everywhere(through):
    async with overlay(SITES) as peers, quadpeer.connect(peers[0].address) as client:
        asker = peers[0] if through == "peer" else client
        await peers[3].update_tags({"kind": "van"})
        async with asker.watch(where="kind=van") as watch:
            assert await said(watch) == ["enter p3"]
            await peers[3].move((0.0, 1.0))
            assert await said(watch) == ["update p3"]
        with pytest.raises(quadpeer.InvalidInput, match="give either"):
            asker.watch()


async def test_a_region_round_here_follows_its_owner_to_a_new_anchor():
    async with overlay(SITES) as (owner, *_), owner.watch("here", 0.1, others=True) as watch:
        assert await anext(watch) == Synced()
        await owner.move((0.85, 0.9))
        assert await said(watch) == ["enter p3"]
        await owner.move((0.64, 0.5))
        assert sorted(await said(watch, 2)) == ["enter p2", "exit p3 moved"]
        await owner.leave()
        assert [event async for event in watch][-1] == Stale()


async def test_a_long_polygon_is_asked_and_watched_through_a_client():
    shape = polygon(star(Random(1), 12_000, size=0.3))
    async with overlay(SITES) as peers, quadpeer.connect(peers[3].address, timeout=30) as client:
        small = await client.within(polygon=polygon(square(0, 0, 0.5, 0.5)))
        assert [peer.name for peer in small] == ["p0", "p1"]
        assert [peer.name for peer in await client.within(polygon=shape)] == ["p1", "p2", "p4"]
        async with client.watch(polygon=shape) as watch:
            assert await said(watch, 3) == ["enter p1", "enter p2", "enter p4"]


async def test_mistakes_and_the_limit_are_raised_at_the_start():
    async with overlay(SITES[:1]) as (peer,), quadpeer.connect(peer.address) as client:
        for asker in (peer, client):
            for wrong in [
                {"position": (2, 2), "radius": 1},
                {"box": "0,0:1,1", "margin": "5km"},
                {},
            ]:
                with pytest.raises(quadpeer.InvalidInput):
                    await asker.watch(**wrong).__aenter__()
        async with contextlib.AsyncExitStack() as stack:
            for _ in range(limits.WATCHES):
                await stack.enter_async_context(peer.watch("here", 1))
            with pytest.raises(quadpeer.Overloaded, match="64 watches"):
                await client.watch("here", 1).__aenter__()
        async for event in peer.watch("here", 1):
            assert event.kind == "enter"
            break
        await eventually(lambda: len(peer._node.incarnations.current.core.watches) == 0)


async def test_after_a_lost_connection_come_stale_and_then_the_differences():
    listen = f"127.0.0.1:{free_port()}"
    async with overlay(SITES[1:4]) as (stays, goes, comes):
        options = {"name": "w", "listen": listen, "join": stays.address, "period": PERIOD}
        async with (
            quadpeer.Peer(SITES[0], **options) as first,
            quadpeer.connect(listen, timeout=PATIENCE) as client,
            client.watch((0.5, 0.5), 0.1) as watch,
        ):
            assert await said(watch, 2) == ["enter p0", "enter p1"]
            assert await anext(watch) == Synced()
            await first._node.server.stop()
            assert await anext(watch) == Stale()
            await asyncio.gather(first.leave(), goes.leave(), comes.move((0.5, 0.45)))
            async with quadpeer.Peer(SITES[0], **options):
                assert await said(watch, 2) == ["enter p2", "exit p1 lost"]
                assert await anext(watch) == Synced()


@pytest.mark.parametrize("seed", range(5))
async def test_a_slow_consumer_gets_stale_and_differences_that_add_up(seed, monkeypatch):
    monkeypatch.setattr(limits, "EVENT_BACKLOG", 8)
    rng, changes, view, stales = Random(seed), Changes(), {}, 0
    changes.put(Synced())
    for step in range(3000):
        peer = PeerInfo(f"p{rng.randrange(6)}", (rng.random(),), "127.0.0.1:1")
        changes.put(Exited(peer, "moved") if rng.random() < 0.3 else Updated(peer))
        assert len(changes._backlog) <= 8 + 12
        if step == 2999:
            changes.end()
        with contextlib.suppress(StopAsyncIteration):
            while step == 2999 or (rng.random() < 0.3 and (changes._backlog or changes._is_behind)):
                match await changes.next():
                    case Entered(peer):
                        assert view.setdefault(peer.name, peer) is peer
                    case Updated(peer):
                        assert view[peer.name] != peer
                        view[peer.name] = peer
                    case Exited(peer, reason):
                        assert view.pop(peer.name) and reason == "moved"
                    case Stale():
                        stales += 1
    assert stales and view == {peer.name: peer for peer in changes.present.values()}


async def test_http_gives_server_sent_events_and_a_client_that_goes_leaves_nothing():
    async with (
        overlay(SITES[:3]) as peers,
        serve("0", lambda: peers[0]) as url,
        aiohttp.ClientSession() as session,
    ):
        assert (await session.get(f"{url}v1/watch?at=0.5,0.5")).status == 400
        region = {"polygon": json.dumps(polygon(square(0.4, 0.4, 0.52, 0.6)))}
        async with session.get(f"{url}v1/watch", params=region | {"margin": "0.01"}) as response:
            assert response.content_type == "text/event-stream"
            events = (
                json.loads(line[5:]) async for line in response.content if line[:5] == b"data:"
            )
            assert (await anext(events))["peer"]["name"] == "p1"
            assert await anext(events) == {"event": "synced"}
            await peers[1].move((0.2, 0.8))
            gone = await anext(event async for event in events if "reason" in event)
            assert (gone["event"], gone["reason"]) == ("exit", "moved")
        await eventually(lambda: len(peers[0]._node.incarnations.current.core.watches) == 0)
