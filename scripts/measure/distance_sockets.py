"""Plays a scene of `distance` on loopback, holding each datagram back for its delay."""

import asyncio
import contextlib
import gc
import time
from collections.abc import Awaitable, Iterator
from typing import Any
from unittest import mock

from quadpeer import Peer, PeersResult
from quadpeer.api.addresses import Address
from quadpeer.geometry.notation import Position
from quadpeer.node.transport.udp import UdpSocket
from scripts.measure.common import local_overlay, percentile
from scripts.measure.distance_scenes import GEO, Round, Scene

_SETTLING_SECONDS = 10
_IN_FLIGHT = 4


@contextlib.contextmanager
def _delayed(scene: Scene) -> Iterator[list[float]]:
    """Delays each datagram. Yields a list of how late each one left, which is the error that comes
    of sharing one process."""
    loop, send, lateness = asyncio.get_running_loop(), UdpSocket.send, []
    by_name = {site.name: index for index, site in enumerate(scene.sites)}
    by_address: dict[Address, int] = {}

    def hold(udp: UdpSocket, data: bytes, address: Address) -> None:
        me = udp.current.core.context.me
        sender = by_address[me.address] = by_name[me.name]
        # An address that has sent nothing yet can only be the seed's, which is index 0.
        delay = scene.delays[sender][by_address.get(address, 0)]
        loop.call_later(delay, release, udp, data, address, time.perf_counter() + delay)

    def release(udp: UdpSocket, data: bytes, address: Address, due: float) -> None:
        lateness.append(time.perf_counter() - due)
        send(udp, data, address)

    gc.disable()  # one collection would stall all the peers
    try:
        with mock.patch.object(UdpSocket, "send", hold):
            yield lateness
    finally:
        gc.enable()


def _ask(peer: Peer, centre: Position, asked: Round) -> Awaitable[PeersResult]:
    case, timeout = asked.case, asked.timeout
    if case.is_listing:
        return peer.peers(timeout=timeout)
    if case.k is None:
        return peer.within(centre, case.radius, timeout=timeout)
    return peer.nearest(centre, case.k, tags={case.tag: "yes"} if case.tag else {}, timeout=timeout)


async def _play_round(peers: list[Peer], asked: Round) -> dict[str, Any]:
    slots = asyncio.Semaphore(1 if asked.case.is_heavy else _IN_FLIGHT)

    async def timed(origin: int, centre: Position) -> tuple[float, list[str], bool]:
        async with slots:
            began = time.perf_counter()
            answer = await _ask(peers[origin], centre, asked)
            return time.perf_counter() - began, [p.name for p in answer.peers], answer.complete

    return {"answers": await asyncio.gather(*(timed(*question) for question in asked.questions))}


async def play(scene: Scene) -> dict[str, Any]:
    with _delayed(scene) as lateness:
        async with local_overlay(GEO, scene.sites) as peers:
            for peer, tags in zip(peers, scene.tags, strict=True):
                await peer.update_tags(tags)
            await asyncio.sleep(_SETTLING_SECONDS)
            lateness.clear()
            began, worked, rounds = time.perf_counter(), time.process_time(), []
            for asked in scene.rounds:
                rounds.append(await _play_round(peers, asked))
            busy = (time.process_time() - worked) / (time.perf_counter() - began)
            late = (1000 * percentile(lateness, share) for share in (0.5, 0.99))
            print(
                "  the process was busy {:.0%} of the time, and datagrams left "
                "{:.1f} ms late at p50, {:.1f} ms at p99".format(busy, *late)
            )
    return {"rounds": rounds}
