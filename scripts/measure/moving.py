"""64 peers that move and one that watches them, on real sockets in one process."""

import asyncio
import math
import time
from collections.abc import Callable
from random import Random

import quadpeer
from quadpeer.geometry.notation import Position
from scripts.measure.common import local_overlay, percentile, placed, verdict
from tests.trials.oracle.question import distance

_PEERS, _SECONDS = 64, 40
SLACK, _STEP = 0.1, 0.01  # so all take new anchors at about the same time, every 17 s
_CENTRE, _RADIUS = (0.5, 0.5), 0.3


async def wander(
    peer: quadpeer.Peer,
    seconds: int,
    before: Callable[[quadpeer.Peer, Position], None] | None = None,
) -> None:
    """A step a second, straight on until the edge of the space."""
    rng = Random(peer.name)
    angle = rng.uniform(0, math.tau)
    await asyncio.sleep(rng.random())
    for _ in range(seconds):
        while not all(0 <= v <= 1 for v in _step(peer.position, angle)):
            angle = rng.uniform(0, math.tau)
        there = _step(peer.position, angle)
        if before:
            before(peer, there)
        await asyncio.gather(peer.move(there), asyncio.sleep(1))


async def run() -> None:
    print(f"\n{_PEERS} peers that move a tenth of the slack a second, for {_SECONDS} s", flush=True)
    space, sites = placed("uniform", _PEERS + 1, seed=1)
    space.slack = SLACK
    crossed_at: dict[str, float] = {}
    delays: list[float] = []
    answers: list[bool] = []

    def is_inside(position: Position) -> bool:
        return distance(space, _CENTRE, position) <= _RADIUS

    def note(peer: quadpeer.Peer, there: Position) -> None:
        if is_inside(there) != is_inside(peer.position):
            crossed_at[peer.name] = time.monotonic()

    async def listen(watch: quadpeer.Watch) -> None:
        async for event in watch:
            is_crossing = isinstance(event, quadpeer.Entered | quadpeer.Exited)
            if is_crossing and (began := crossed_at.pop(event.peer.name, None)):
                delays.append(time.monotonic() - began)

    async def list_all(asker: quadpeer.Peer) -> None:
        while True:
            answer = await asker.peers()
            answers.append(
                answer.complete and len({peer.name for peer in answer}) == len(answer) == _PEERS + 1
            )
            await asyncio.sleep(0.2)

    async with (
        local_overlay(space, sites) as (watcher, *movers),
        watcher.watch(_CENTRE, _RADIUS, others=True) as watch,
    ):
        background = [asyncio.create_task(job) for job in (listen(watch), list_all(watcher))]
        await asyncio.gather(*(wander(peer, _SECONDS, note) for peer in movers))
        await asyncio.sleep(1)
        truth = await watcher.within(_CENTRE, _RADIUS, others=True)
        differs = watch.peers != truth.peers or not truth.complete
        for task in background:
            task.cancel()
    print(f"  {len(delays)} crossings; the slowest was told after {max(delays):.2f} periods")
    verdict("median periods until told", percentile(delays, 0.5), at_most=1)
    verdict("crossings that were never told", len(crossed_at), at_most=0)
    verdict(
        f"share of {len(answers)} listings that are complete and name each peer once",
        sum(answers) / len(answers),
        at_least=0.99,
    )
    verdict("last views that differ from `within`", int(differs), at_most=0)


def _step(position: Position, angle: float) -> Position:
    x, y = position
    return x + _STEP * math.cos(angle), y + _STEP * math.sin(angle)
