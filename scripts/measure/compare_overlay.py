"""One version's overlay in one process, for `compare`. It runs under every version.

It uses only what `quadpeer` exports. The first line of input has the space and the sites, and is
answered with an address and whether the version has services. Each further line has a job and its
seed, and is answered with the figure.
"""

import asyncio
import json
import sys
import time
from collections.abc import Awaitable, Callable
from random import Random
from statistics import median
from typing import Any

import uvloop

from quadpeer import Peer, PeersResult, connect

SEARCHES = "searches a second"
REQUESTS, CLIENT_REQUESTS = "requests a second", "requests a second, by a client"
SERVICE = "echo"
_IN_FLIGHT, _CALLS_EACH = 16, 100

Query = Callable[[Peer, tuple[float, ...]], Awaitable[PeersResult]]

# Each with the number of times that a round puts it.
QUERIES: dict[str, tuple[Query, int]] = {
    "nearest, ms": (lambda peer, centre: peer.nearest(centre), 40),
    "nearest k=10, ms": (lambda peer, centre: peer.nearest(centre, 10), 15),
    "within 500 km, ms": (lambda peer, centre: peer.within(centre, "500km"), 20),
    "peers, ms": (lambda peer, _: peer.peers(), 3),
}


async def _search_rate(peers: list[Peer], rng: Random) -> float:
    async def search(pairs: list[list[Peer]]) -> None:
        for origin, target in pairs:
            assert (await origin.search(target.position)).peer.name == target.name

    work = [search([rng.sample(peers, 2) for _ in range(_CALLS_EACH)]) for _ in range(_IN_FLIGHT)]
    began = time.perf_counter()
    await asyncio.gather(*work)
    return _IN_FLIGHT * _CALLS_EACH / (time.perf_counter() - began)


async def _request_rate(asker: Any) -> float:
    async def ask() -> None:
        for _ in range(_CALLS_EACH):
            await asker.request(SERVICE, bytes(64))

    began = time.perf_counter()
    await asyncio.gather(*(ask() for _ in range(_IN_FLIGHT)))
    return _IN_FLIGHT * _CALLS_EACH / (time.perf_counter() - began)


async def _echo(request: Any) -> bytes:
    return request.payload


async def _latency(peers: list[Peer], rng: Random, query: Query, times: int) -> float:
    seconds = []
    for _ in range(times):
        origin, (latitude, longitude) = rng.choice(peers), rng.choice(peers).position
        began = time.perf_counter()
        answer = await query(origin, (0.99 * latitude, 0.995 * longitude))  # near it, and in range
        seconds.append(time.perf_counter() - began)
        assert answer.complete
    return 1000 * median(seconds)


async def _serve() -> None:
    space, sites = json.loads(input())
    peers: list[Peer] = []
    for name, position in sites:
        seeds = [peer.address for peer in peers[:1]]
        peer = Peer(position, name=name, space=space, join=seeds, timeout=60)
        peers.append(await peer.__aenter__())
    if has_services := hasattr(Peer, "offer"):
        await peers[-1].offer(SERVICE, _echo, port=80)
    print(json.dumps([peers[0].address, has_services]), flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        job, seed = json.loads(line)
        if job == SEARCHES:
            print(await _search_rate(peers, Random(seed)), flush=True)
        elif job == REQUESTS:
            print(await _request_rate(peers[0]), flush=True)
        elif job == CLIENT_REQUESTS:
            async with connect(peers[0].address) as client:
                print(await _request_rate(client), flush=True)
        else:
            print(await _latency(peers, Random(seed), *QUERIES[job]), flush=True)


if __name__ == "__main__":
    uvloop.run(_serve())
