"""What a watch costs on real sockets, and how soon it hears of members that run release 0.2.0."""

import asyncio
import contextlib
import math
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from statistics import mean

import quadpeer
from quadpeer.protocol.base import timing
from scripts.measure.common import local_overlay, placed, verdict
from scripts.measure.moving import SLACK, wander
from scripts.measure.release import RELEASES, install
from tests.compatibility.side import Side

_EVERYWHERE = "0,0:1,1"
_SECONDS = int(2 * timing.WATCH_RENEWAL)  # so that each count holds as many periodic walks
_MOVERS = 60
_ROUNDS = 5


async def _count(peer: quadpeer.Peer, *counters: str) -> int:
    counted = (await peer.status()).counters
    return sum(counted[name] for name in counters)


async def _cost_of_a_move(members: int) -> float:
    space, sites = placed("uniform", members + 1, seed=1)
    space.slack = SLACK

    async def shuffle(peer: quadpeer.Peer, rng: Random) -> None:
        x, y = peer.position
        await asyncio.sleep(rng.random() / 2)
        for _ in range(_SECONDS - 1):
            there = x + (0.5 - x) * rng.random() * SLACK / 2, y
            await asyncio.gather(peer.move(there), asyncio.sleep(1))

    async with (
        local_overlay(space, sites) as (watcher, *others),
        watcher.watch(box=_EVERYWHERE, others=True) as watch,
    ):
        totals = []
        await asyncio.sleep(timing.WATCH_RENEWAL / 2)
        assert len(watch.peers) == members
        for movers in ([], others[:_MOVERS]):
            before = await _count(watcher, "datagrams_sent", "datagrams_received")
            moves = (shuffle(peer, Random(peer.name)) for peer in movers)
            await asyncio.gather(asyncio.sleep(_SECONDS), *moves)
            totals.append(await _count(watcher, "datagrams_sent", "datagrams_received") - before)
        assert {w.position for w in watch.peers} == {peer.position for peer in others}
    return (totals[1] - totals[0]) / (_MOVERS * (_SECONDS - 1))


async def _all_moving() -> None:
    seconds = 40
    print(f"\n64 peers move a tenth of the slack a second under one watch, for {seconds} s")
    space, sites = placed("uniform", 65, seed=1)
    space.slack = SLACK
    async with local_overlay(space, sites) as peers, peers[0].watch(box=_EVERYWHERE):
        before = [await _count(peer, "datagrams_sent") for peer in peers]
        await asyncio.gather(*(wander(peer, seconds) for peer in peers[1:]))
        after = [await _count(peer, "datagrams_sent") for peer in peers]
    watcher, *movers = ((b - a) / seconds for a, b in zip(before, after, strict=True))
    verdict("datagrams that a peer sends a second", mean([watcher, *movers]), at_most=25)
    print(f"  the busiest that moves sends {max(movers):.1f}, and the watcher {watcher:.1f}")


async def _released_members(new_side: Callable[[], Side]) -> None:
    print(f"\n{_ROUNDS} peers of 0.2.0 in turn, beside 8 more of 0.2.0 and 16 of this tree")
    space, sites = placed("uniform", 24, seed=1)
    space.slack, rng = SLACK / 5, Random(1)
    delays: defaultdict[str, list[float]] = defaultdict(list)

    def at(away: float, angle: float) -> tuple[float, float]:
        return 0.5 + away * math.cos(angle), 0.5 + away * math.sin(angle)

    async def timed(what: str, name: str, is_member: bool, action: Callable[[], object]) -> None:
        await asyncio.sleep(2 + rng.random())
        began, acting = time.monotonic(), asyncio.create_task(asyncio.to_thread(action))
        async with asyncio.timeout(60):
            while any(member.name == name for member in watch.peers) != is_member:
                await asyncio.sleep(0.005)
        delays[what].append(time.monotonic() - began)
        await acting

    async with (
        local_overlay(space, sites[:16]) as peers,
        peers[0].watch((0.5, 0.5), 0.3) as watch,
    ):
        options, resident = {"join": [peers[0].address], "slack": space.slack}, new_side()
        for name, position in sites[16:]:
            await asyncio.to_thread(resident.start, position, name=name, **options)
        for number in range(_ROUNDS):
            side, angle = new_side(), rng.uniform(0, math.tau)
            for name, end in (f"leaver{number}", "leave"), (f"victim{number}", "crash"):
                join = partial(side.start, at(0.295, angle), name=name, **options)
                await timed("join", name, True, join)
                steps = ("crossing", 0.305), ("entry", 0.1), ("exit", 0.45), ("entry", 0.2)
                for what, away in steps if end == "leave" else ():
                    move = partial(side.peer, name, "move", at(away, angle))
                    await timed(what, name, away < 0.3, move)
                stop = partial(side.peer, name, "leave") if end == "leave" else side.close
                await timed(end, name, False, stop)
            await asyncio.sleep(6)  # until the overlay has repaired itself
    for what, each in delays.items():
        label = f"{what}: periods until told, the most of {len(each)}"
        verdict(label, round(max(each), 2), at_most=5 if what == "crash" else 1)


async def run() -> None:
    print(f"\n{_MOVERS} members of a watch each move within the slack, once a second", flush=True)
    for members in (60, 500):
        what = f"datagrams that a move costs the watcher, with {members} members"
        verdict(what, round(await _cost_of_a_move(members), 2), at_most=3)
    await _all_moving()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        release = install(RELEASES["0.2.0"], Path(folder))
        await _released_members(lambda: stack.enter_context(contextlib.closing(Side(release))))
