"""Small requests a second beside a bare TCP echo, a burst, and a flood. Linux only."""

import asyncio
import contextlib
import multiprocessing
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from multiprocessing.connection import Connection as Pipe
from operator import truediv
from statistics import median

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.cli.running.daemon import run_loop
from quadpeer.cli.shell.output import print_table
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.dialects import FOR_REQUESTS
from scripts.measure.common import Job, Load, local_overlay, milliseconds, placed, verdict
from scripts.measure.processes import resident_megabytes

_PEERS, _ROUNDS, _ROUND_SECONDS = 16, 9, 0.12
_IN_FLIGHT = (1, 16, 64, 256)
_JUDGED = [("to=", in_flight) for in_flight in _IN_FLIGHT[1:]]
_SMALL = bytes(64)
_BURST_SECONDS, _BURST_INSTANCES, _BURST_ASKERS = 4.0, 3, 2
_BURSTS = (
    (1, 0.05, 600),
    (4, 0.1, 2000),
    (16, 0.1, 4000),
    (16, 0.5, 4000),
)  # capacity, a job's seconds, requests
_FLOOD_SECONDS, _FLOOD_CALLERS = 16, 8


async def run() -> None:
    await _rate()
    await _bursts()
    await _flood()


async def _echo(request: quadpeer.Request) -> bytes:
    return request.payload


@contextlib.asynccontextmanager
async def _bare_echo(connections: int) -> AsyncIterator[Job]:
    """asyncio's streams, with a connection for each request in flight."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while data := await reader.read(1024):
            writer.write(data)
        writer.close()

    async def ask() -> None:
        reader, writer = idle.pop()
        writer.write(_SMALL)
        await reader.readexactly(len(_SMALL))
        idle.append((reader, writer))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        address = server.sockets[0].getsockname()
        idle = [await asyncio.open_connection(*address) for _ in range(connections)]
        yield ask
        for reader, writer in idle:
            writer.write_eof()
            await reader.read()
            writer.close()


async def _rate() -> None:
    print(f"\nRequests of {len(_SMALL)} bytes among {_PEERS} peers in one process")
    async with (
        local_overlay(*placed("uniform", _PEERS, seed=1)) as peers,
        quadpeer.connect(peers[0].address) as client,
        _bare_echo(max(_IN_FLIGHT)) as bare,
    ):
        asker, server = peers[0], peers[-1]
        await server.offer("echo", _echo)
        await asyncio.sleep(2)  # two periods, after which every peer finds the service
        to = (await asker.request("echo")).peer
        jobs: dict[str, Job] = {
            "bare echo": bare,
            "to=": lambda: asker.request("echo", _SMALL, to=to),
            "near=": lambda: asker.request("echo", _SMALL),
            "to=, by a client": lambda: client.request("echo", _SMALL, to=to),
            "near=, by a client": lambda: client.request("echo", _SMALL),
        }
        loads = {(name, n): Load(job, n) for n in _IN_FLIGHT for name, job in jobs.items()}
        for _ in range(_ROUNDS):
            for load in loads.values():
                await load.run(_ROUND_SECONDS)
    share = {
        (name, n): median(map(truediv, load.rates, loads["bare echo", n].rates))
        for (name, n), load in loads.items()
    }
    print_table(
        [
            [
                name,
                str(n),
                f"{median(load.rates):,.0f}",
                f"{share[name, n]:.2f}",
                *milliseconds(load.latencies),
            ]
            for (name, n), load in loads.items()
        ],
        ["", "IN FLIGHT", "A SECOND", "SHARE", "P50 MS", "P99 MS"],
    )
    for name, in_flight in _JUDGED:
        what = f"share of the echo, {name} with {in_flight} in flight"
        verdict(what, round(share[name, in_flight], 2), at_least=1 / 3)


async def _bursts() -> None:
    print(f"\nA burst at {_BURST_INSTANCES} instances, with a timeout of {_BURST_SECONDS:g} s")
    async with local_overlay(*placed("uniform", _BURST_INSTANCES + _BURST_ASKERS, seed=1)) as peers:
        for capacity, seconds, count in _BURSTS:
            outcomes = await _burst(peers, capacity, seconds, count)
            print(f"  capacity {capacity}, {count:,} jobs of {seconds:g} s: {dict(outcomes)}")
            # A job that would end at the very deadline cannot be answered in time.
            most = _BURST_INSTANCES * capacity * (round(_BURST_SECONDS / seconds) - 1)
            share = round(outcomes["served"] / most, 3)
            verdict(f"share served of the {most:,} that fit", share, at_least=0.95)


async def _burst(
    peers: Sequence[quadpeer.Peer], capacity: int, seconds: float, count: int
) -> Counter[str]:
    async def job(_: quadpeer.Request) -> bytes:
        await asyncio.sleep(seconds)
        return b""

    async def ask(asker: quadpeer.Peer) -> str:
        try:
            await asker.request(service, timeout=_BURST_SECONDS)
        except quadpeer.QuadpeerError as error:
            return type(error).__name__
        return "served"

    service = f"job-{capacity}-{seconds * 1000:.0f}"
    for server in peers[_BURST_ASKERS:]:
        await server.offer(service, job, capacity=capacity)
    await asyncio.sleep(2)
    return Counter(await asyncio.gather(*(ask(peers[n % _BURST_ASKERS]) for n in range(count))))


def _serve_slowly(seed: str, pipe: Pipe) -> None:
    async def slow(request: quadpeer.Request) -> bytes:
        await asyncio.sleep(0.5)
        return request.payload

    async def serve() -> None:
        async with quadpeer.Peer((0.5, 0.5), join=[seed]) as peer:
            await peer.offer("slow", slow)
            await peer.ready()
            pipe.send(peer.address)
            await peer.stopped()

    run_loop(serve())


async def _flood() -> None:
    print(f"\nA flood at a slow handler, from {_FLOOD_CALLERS} callers, for {_FLOOD_SECONDS} s")
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    async with local_overlay(*placed("uniform", 3, seed=1)) as peers:
        process = spawn.Process(target=_serve_slowly, args=(peers[0].address, theirs), daemon=True)
        process.start()
        theirs.close()
        async with quadpeer.connect(await asyncio.to_thread(ours.recv)) as target:
            sizes, sender = [], (await peers[0].status()).peer
            flood = asyncio.create_task(_press((await target.status()).peer, sender))
            while not flood.done():
                sizes.append(resident_megabytes(process.pid or 0))
                await asyncio.wait([flood], timeout=0.25)
            served, refused = flood.result()
            statuses = [await each.status() for each in (target, *peers)]
            await target.leave()
        await asyncio.to_thread(process.join)
    early, late = max(sizes[: len(sizes) // 2]), max(sizes[len(sizes) // 2 :])
    print(f"  {served:,} served and {refused:,} refused")
    print(
        f"  {sizes[0]:.0f} MB before; at most {early:.0f} MB, and {late:.0f} MB in the second half"
    )
    verdict("the second half's peak over the first's", round(late / early, 2), at_most=1.1)
    verdict("evictions", sum(status.counters["evictions"] for status in statuses), at_most=0)


async def _press(target: quadpeer.PeerInfo, sender: quadpeer.PeerInfo) -> tuple[int, int]:
    """Each caller keeps its window full, with long or short payloads, and never backs off."""
    head = {"op": "handle", "service": "slow", "to": [target.name, *target.position]}
    end, served, refused = time.monotonic() + _FLOOD_SECONDS, 0, 0

    async def press(connection: Connection, payload: bytes) -> None:
        nonlocal served, refused
        while time.monotonic() < end:
            try:
                await connection.call(head, asyncio.get_running_loop().time() + 10, payload)
                served += 1
            except (quadpeer.Overloaded, quadpeer.QueryTimeout):
                refused += 1

    connections, callers, long = [], [], bytes(limits.BODY_BYTES)
    for number in range(_FLOOD_CALLERS):
        connection = await Connection.open(
            parse_address(target.address), (), None, 10, sender=sender.to_json(), **FOR_REQUESTS
        )
        connections.append(connection)
        payload = long if number % 2 else bytes(2048)
        count = min(limits.WINDOW_REQUESTS, limits.WINDOW_BYTES // len(payload))
        callers += [press(connection, payload) for _ in range(count)]
    await asyncio.gather(*callers)
    for connection in connections:
        connection.close()
    return served, refused
