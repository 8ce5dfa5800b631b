"""One peer of four, offered ten times the searches that it can serve, for 30 s. Linux only."""

import asyncio
import contextlib
import socket
import time
from random import Random

import quadpeer
from quadpeer.api.addresses import format_address, parse_address
from quadpeer.cli.trying.launcher import Child, Launcher
from quadpeer.geometry.spaces import Space
from quadpeer.protocol.base.messages import Search
from quadpeer.protocol.base.refs import Ref
from quadpeer.wire.datagrams import Codec
from scripts.measure.bare_client import BareClient
from scripts.measure.common import Load, placed, verdict
from scripts.measure.processes import await_legitimate, resident_megabytes

_SECONDS = 30
_CONNECTIONS = 16
_UDP_SEGMENT, _SEGMENTS = 103, 64  # one system call sends many datagrams, so one core suffices


async def run() -> None:
    print(f"\nOverload of one peer of four, for {_SECONDS} s")
    space, sites = placed("uniform", 4, seed=1)
    async with Launcher() as launcher:
        children = await launcher.start_all(sites, 0)
        target = children[0]
        await await_legitimate(target.address, 4)
        async with quadpeer.connect(target.address) as client:
            instance = int((await client.status()).instance, 16)
            for way, flood in (
                ("UDP", _datagram_flood(space, target, instance)),
                ("TCP", _request_flood(children)),
            ):
                sizes = asyncio.create_task(_memory(target.process.pid))
                verdict(
                    f"{way}: searches offered over searches served",
                    round(await flood, 1),
                    at_least=10,
                )
                began = time.monotonic()
                assert (await client.search(sites[1].position)).peer.name == sites[1].name
                verdict(
                    f"{way}: seconds for the next search",
                    round(time.monotonic() - began, 3),
                    at_most=1,
                )
                early, late = await sizes
                verdict(
                    f"{way}: MB of growth from second 5 ({early:.1f} MB) on",
                    round(max(late - early, 0), 1),
                    at_most=2,
                )
            statuses = [await client.status_at(child.address) for child in children]
        verdict("evictions", sum(status.counters["evictions"] for status in statuses), at_most=0)


async def _memory(pid: int) -> tuple[float, float]:
    sizes = []
    for _ in range(_SECONDS):
        await asyncio.sleep(1)
        sizes.append(resident_megabytes(pid))
    return sizes[4], max(sizes[4:])


async def _datagram_flood(space: Space, target: Child, instance: int) -> float:
    """Searches that end at the target, as if from another peer that never reads the answers."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        origin = Ref(0, 1, "load", (0.5, 0.5), udp.getsockname())
        key = space.point_key(target.site.position)
        search = Search(Random(1).getrandbits(62), origin, key, space.position_bits)
        datagram = Codec("default", space, 1).encode(instance, search)
        udp.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, len(datagram))

        def flood() -> int:
            offered, address, end = 0, parse_address(target.address), time.monotonic() + _SECONDS
            while time.monotonic() < end:
                udp.sendto(datagram * _SEGMENTS, address)
                offered += _SEGMENTS
            return offered

        async with quadpeer.connect(target.address) as client:
            before = (await client.status()).counters["datagrams_sent"]
            offered = await asyncio.to_thread(flood)
            served = (await client.status()).counters["datagrams_sent"] - before
    print(f"  UDP: {offered / _SECONDS:,.0f} offered and {served / _SECONDS:,.0f} served a second")
    return offered / served


async def _request_flood(children: list[Child]) -> float:
    """Searches come due at 30 times the rate that one client gets, which is below the peer's limit.
    Those that TCP holds back, because the peer has stopped reading, count as offered."""
    rng, address = Random(1), parse_address(children[0].address)
    async with quadpeer.connect(children[0].address) as client:
        await (load := Load(lambda: client.search(rng.choice(children).site.position), 64)).run(2)
    one_client, served, refused = load.rates[0], 0, 0

    async def read(connection: BareClient) -> None:
        nonlocal served, refused
        while True:
            failed = "error" in await connection.next_frame()
            served, refused = served + (not failed), refused + failed

    connections = [await BareClient.open(format_address(address)) for _ in range(_CONNECTIONS)]
    readers = [asyncio.create_task(read(connection)) for connection in connections]
    began, offered = time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < _SECONDS:
        due = int(30 * one_client * elapsed) - offered
        offered += due
        for connection in connections:
            for _ in range(0 if connection.is_backed_up else min(due // _CONNECTIONS, 256)):
                connection.request("search", position=rng.choice(children).site.position)
        await asyncio.sleep(0.01)
    for reader, connection in zip(readers, connections, strict=True):
        reader.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await reader
        connection.close()
    print(
        f"  TCP: {offered / _SECONDS:,.0f} offered and {served / _SECONDS:,.0f} served a second, "
        f"with {refused:,} refusals in all"
    )
    return offered / served
