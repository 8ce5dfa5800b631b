"""One version's overlay in one process, for `compare`. It runs under every version.

The first line of input has the space and the sites, and is answered with an address. Each further
line has a job and its seed, and is answered with the figure.
"""

import asyncio
import json
import sys
import time
from collections.abc import Awaitable, Callable
from random import Random
from statistics import median

import uvloop

from quadpeer import Peer, PeersResult

SEARCHES = "searches a second"
_SEARCHES_IN_FLIGHT, _SEARCHES_EACH = 16, 125

Query = Callable[[Peer, tuple[float, ...]], Awaitable[PeersResult]]

# Each with the number of times that a round puts it.
QUERIES: dict[str, tuple[Query, int]] = {
    "nearest, ms": (lambda peer, centre: peer.nearest(centre), 60),
    "nearest k=10, ms": (lambda peer, centre: peer.nearest(centre, 10), 30),
    "within 500 km, ms": (lambda peer, centre: peer.within(centre, "500km"), 40),
    "nearest with a rare tag, ms": (lambda peer, c: peer.nearest(c, tags={"rare": "1"}), 9),
    "peers, ms": (lambda peer, _: peer.peers(), 3),
}


async def _search_rate(peers: list[Peer], rng: Random) -> float:
    async def search(pairs: list[list[Peer]]) -> None:
        for origin, target in pairs:
            assert (await origin.search(target.position)).peer.name == target.name

    work = [
        search([rng.sample(peers, 2) for _ in range(_SEARCHES_EACH)])
        for _ in range(_SEARCHES_IN_FLIGHT)
    ]
    began = time.perf_counter()
    await asyncio.gather(*work)
    return _SEARCHES_IN_FLIGHT * _SEARCHES_EACH / (time.perf_counter() - began)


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
    for index, (name, position) in enumerate(sites):
        seeds, tags = [peer.address for peer in peers[:1]], {} if index % 100 else {"rare": "1"}
        peer = Peer(position, name=name, space=space, join=seeds, tags=tags, timeout=60)
        peers.append(await peer.__aenter__())
    print(json.dumps(peers[0].address), flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        job, seed = json.loads(line)
        if job == SEARCHES:
            print(await _search_rate(peers, Random(seed)), flush=True)
        else:
            print(await _latency(peers, Random(seed), *QUERIES[job]), flush=True)


if __name__ == "__main__":
    uvloop.run(_serve())
