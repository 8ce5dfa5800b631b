"""What a search is measured beside: a bare relay, and two distributed hash tables."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from itertools import count
from random import Random
from typing import Any

import msgpack

from scripts.measure.common import Job

_KEYS = 256
_HOST = "127.0.0.1"


class _Relay(asyncio.DatagramProtocol):
    def __init__(self, addresses: list[Any], waiting: dict[int, asyncio.Future[None]]) -> None:
        self._addresses = addresses
        self._waiting = waiting

    def connection_made(self, transport: Any) -> None:
        self.send = transport.sendto
        self._pack = msgpack.Packer().pack

    def datagram_received(self, data: bytes, addr: Any) -> None:
        search_id, route, hops, target = msgpack.unpackb(data)
        if hops == len(route):
            self._waiting.pop(search_id).set_result(None)
        else:
            self.send(
                self._pack((search_id, route, hops + 1, target)), self._addresses[route[hops]]
            )


@contextlib.asynccontextmanager
async def floor(nodes: int, rng: Random) -> AsyncIterator[dict[str, Job]]:
    loop, ids = asyncio.get_running_loop(), count()
    addresses: list[Any] = []
    waiting: dict[int, asyncio.Future[None]] = {}
    endpoints = [
        await loop.create_datagram_endpoint(lambda: _Relay(addresses, waiting), (_HOST, 0))
        for _ in range(nodes)
    ]
    addresses += [transport.get_extra_info("sockname") for transport, _ in endpoints]
    # Three hops, and the reply to where it began.
    routes = [rng.sample(range(nodes), 4) for _ in range(1024)]
    pack = msgpack.Packer().pack

    async def relay() -> None:
        search_id = next(ids)
        route = routes[search_id % len(routes)]
        waiting[search_id] = reply = loop.create_future()
        endpoints[route[-1]][1].send(pack((search_id, route, 1, (0.3, 0.7))), addresses[route[0]])
        await reply

    try:
        yield {"floor": relay}
    finally:
        for transport, _ in endpoints:
            transport.close()


@contextlib.asynccontextmanager
async def kademlia(nodes: int, rng: Random) -> AsyncIterator[dict[str, Job]]:
    from kademlia.crawling import NodeSpiderCrawl
    from kademlia.network import Server
    from kademlia.node import Node

    logging.getLogger("kademlia").setLevel(logging.CRITICAL)
    servers = [Server() for _ in range(nodes)]
    try:
        for server in servers:
            await server.listen(0, _HOST)
            if server is not servers[0]:
                await server.bootstrap([servers[0].transport.get_extra_info("sockname")])
        for key in range(_KEYS):
            await rng.choice(servers).set(f"key{key}", "value")

        async def get() -> None:
            assert await rng.choice(servers).get(f"key{rng.randrange(_KEYS)}") == "value"

        async def look_up_node() -> None:
            origin, target = rng.sample(servers, 2)
            node = Node(target.node.id)
            nearest = origin.protocol.router.find_neighbors(node)
            assert await NodeSpiderCrawl(
                origin.protocol, node, nearest, origin.ksize, origin.alpha
            ).find()

        yield {"kademlia get": get, "kademlia node look-up": look_up_node}
    finally:
        for server in servers:
            server.stop()


@contextlib.asynccontextmanager
async def opendht(nodes: int, rng: Random) -> AsyncIterator[dict[str, Job]]:
    import opendht as dht

    loop = asyncio.get_running_loop()
    config = dht.DhtConfig()
    config.setRateLimit(-1, -1)  # all nodes share one IP address
    runners = [dht.DhtRunner() for _ in range(nodes)]
    keys = [dht.InfoHash.get(f"key{key}") for key in range(_KEYS)]
    try:
        for runner in runners:
            runner.run(ipv4=_HOST, ipv6="::1", port=0, config=config)
            if runner is not runners[0]:
                runner.bootstrap(_HOST, str(runners[0].getBound().getPort()))
        await asyncio.sleep(3)
        for key in keys:
            await asyncio.to_thread(rng.choice(runners).put, key, dht.Value(b"value"))

        async def get() -> None:
            finished = asyncio.Event()
            rng.choice(runners).get(
                rng.choice(keys),
                lambda value: False,  # the first value is enough
                lambda *_: loop.call_soon_threadsafe(finished.set),
            )
            await finished.wait()

        yield {"opendht get": get}
    finally:
        for runner in runners:
            await asyncio.to_thread(runner.join)
