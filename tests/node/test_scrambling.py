"""The peer's side of a scramble, step by step over TCP."""

import asyncio
import contextlib

import pytest

import quadpeer
from quadpeer.api.events import NeighbourGained, NeighbourLost
from tests.support import PATIENCE, eventually, legitimate, overlay

POSITIONS = [(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)]  # in list order
both_protocols = pytest.mark.parametrize("protocol", ["fast", "paper"])


@contextlib.asynccontextmanager
async def scramblable(positions=POSITIONS, allow_scramble=True, **options):
    async with (
        overlay(positions, period=0.1, allow_scramble=allow_scramble, **options) as peers,
        quadpeer.connect(peers[0].address, timeout=PATIENCE) as client,
    ):

        def step(peer, name, token="t", **arguments):
            request = {"op": "scramble", "step": name, "token": token, **arguments}
            return client.call_at(peer.address, request)

        yield peers, step


async def pause_all(peers, step, seconds=10):
    return await asyncio.gather(*(step(peer, "pause", seconds=seconds) for peer in peers))


async def edges(peer):
    status = await peer.status()
    sides = [w and w.name for w in (status.left, status.right)]
    return *sides, [w.name for w in status.quad]


@both_protocols
async def test_the_state_is_applied_on_resume_and_then_repaired(protocol):
    async with scramblable(protocol=protocol) as (peers, step):
        a, b, c, d = await pause_all(peers, step)
        assert (a["name"], a["address"]) == ("p0", peers[0].address)
        before, events = await edges(peers[0]), peers[0].events()
        await step(peers[0], "set", left=d, right=None, quad=[[5, a]])
        await step(peers[1], "set", channel=[[0.5, "Linearize", d]])
        await step(peers[2], "set", channel=[[0, "QLinearize", b, 0, 1, True]])
        await step(peers[3], "set", quad=[[0, c]])
        assert await edges(peers[0]) == before
        await asyncio.gather(*(step(peer, "resume") for peer in peers))
        seen = set()
        while not seen >= {(NeighbourLost, "p1", "right"), (NeighbourGained, "p3", "left")}:
            event = await anext(events)
            if isinstance(event, NeighbourLost | NeighbourGained):
                seen.add((type(event), event.peer.name, event.role))
        await legitimate(peers[0], 4)


async def test_nothing_of_the_old_state_is_left():
    async with scramblable() as (peers, step):
        await eventually(lambda: spares_of(peers[0]))
        await pause_all(peers, step)
        await step(peers[0], "set")
        await step(peers[0], "resume")
        assert await edges(peers[0]) == (None, None, [])
        assert not await spares_of(peers[0])
        await asyncio.gather(*(step(peer, "abort") for peer in peers))


async def spares_of(peer):
    return (await peer.status()).spares


@pytest.mark.parametrize("ending", ["abort", "expiry"])
async def test_a_client_that_stops_halfway_leaves_the_overlay_connected(ending):
    """The two start apart, and only the state that p1 never applies leads from one to the other."""
    async with (
        scramblable(POSITIONS[:1], protocol="paper") as ([first], step),
        scramblable(POSITIONS[1:2], protocol="paper", names=["p1"]) as ([second], _),
    ):
        peers = [first, second]
        a, _ = await pause_all(peers, step)
        await step(peers[0], "set")
        await step(peers[1], "set", left=a)
        await step(peers[0], "resume")
        await (
            step(peers[1], "abort") if ending == "abort" else step(peers[1], "pause", seconds=0.05)
        )
        await legitimate(peers[0], 2)


@both_protocols
async def test_an_abort_changes_no_edge(protocol):
    async with scramblable(protocol=protocol) as (peers, step):
        before = [await edges(peer) for peer in peers]
        references = await pause_all(peers, step)
        for peer in peers:
            await step(peer, "set", left=references[3], quad=[[0, references[0]]])
        await asyncio.gather(*(step(peer, "abort") for peer in peers))
        assert (await peers[0].search(POSITIONS[3])).peer.name == "p3"
        assert [await edges(peer) for peer in peers] == before


async def test_a_peer_without_the_flag_refuses():
    async with scramblable(POSITIONS[:1], allow_scramble=False) as ([peer], step):
        with pytest.raises(quadpeer.Refused, match="--allow-scramble"):
            await step(peer, "pause", seconds=1)


async def test_only_the_scramble_that_paused_a_peer_may_go_on():
    async with scramblable(POSITIONS[:1]) as ([peer], step):
        with pytest.raises(quadpeer.Refused, match="not paused"):
            await step(peer, "set")
        await step(peer, "pause", seconds=10)
        with pytest.raises(quadpeer.Refused, match="another scramble"):
            await step(peer, "pause", "other", seconds=1)
        with pytest.raises(quadpeer.Refused, match="not paused"):
            await step(peer, "resume", "other")
        await step(peer, "abort", "other")
        await step(peer, "set")
        await step(peer, "pause", seconds=0.01)

        async def has_expired():
            with contextlib.suppress(quadpeer.Refused):
                return await step(peer, "pause", "other", seconds=1)

        await eventually(has_expired)
        await step(peer, "abort", "other")


async def test_a_malformed_request_is_refused_with_its_cause():
    async with scramblable(POSITIONS[:1]) as ([peer], step):
        [me] = await pause_all([peer], step)
        for name, arguments, cause in [
            ("pause", {"seconds": 11}, "a pause must be"),
            ("pause", {"token": None}, "token"),
            ("shuffle", {}, "no step"),
            ("set", {"left": 5}, "malformed"),
            ("set", {"left": {"name": "a"}}, "has no 'address'"),
            ("set", {"left": me | {"position": [2.0, 2.0]}}, "malformed"),
            ("set", {"left": me | {"address": "somewhere:1"}}, "malformed"),
            ("set", {"left": me | {"incarnation": 0}}, "one peer"),
            ("set", {"quad": [[-1, me]]}, "integer"),
            ("set", {"quad": [[1, me], [1, me]]}, "same level"),
            ("set", {"quad": None}, "malformed"),
            ("set", {"channel": [[0, "Linearize", me]] * 1025}, "more than 1024"),
            ("set", {"channel": [[float("nan"), "Linearize", me]]}, "delay"),
            ("set", {"channel": [[0, "Leave", me]]}, "takes Linearize"),
            ("set", {"channel": [[0, "QLinearize", me, 9, 1, True]]}, "Step"),
        ]:
            with pytest.raises(quadpeer.InvalidInput, match=cause):
                await step(peer, name, **arguments)
        await step(peer, "resume")
        assert await edges(peer) == (None, None, [])
        assert (await peer.status()).counters["internal_errors"] == 0
