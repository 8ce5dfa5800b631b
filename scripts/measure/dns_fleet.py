"""What look-ups cost in a data centre, where every machine offers every name. Linux only.

One daemon resolves each name a few times a second, and its own counters say how many packets its
link carries. Consul gets the same catalog on a server, and the same queries at a client agent. It
has no such counters, so its packets are all that this machine sends meanwhile, less the queries
and their replies.
"""

import asyncio
import contextlib
import json
import time
import urllib.request
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import dns.exception

from quadpeer.cli.trying.launcher import Launcher
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from scripts.measure.common import local_overlay, packets_sent, percentile, verdict
from scripts.measure.processes import await_legitimate, cpu_seconds
from scripts.measure.resolvers import ask, consul, program, unused_port

_POSITION = (0.5, 0.5)
_MACHINES = [Site(f"m{n}", _POSITION) for n in range(100)]
_NAMES = [f"app{n}" for n in range(30)]
_QUERIES_A_SECOND = 5 * len(_NAMES)
_WARM_UP_SECONDS, _SECONDS = 5, 20


class _Figures(NamedTuple):
    packets_a_second: float
    unanswered: int
    p99_milliseconds: float
    share_of_a_core: float

    def __str__(self) -> str:
        return (
            f"{self.packets_a_second:.0f} packets a second, p99 {self.p99_milliseconds:.2f} ms, "
            f"{self.share_of_a_core:.1%} of a core, {self.unanswered} unanswered"
        )


async def run() -> None:
    print(f"\n{len(_MACHINES)} peers at one position offer {len(_NAMES)} names each")
    print(f"  one daemon resolves {_QUERIES_A_SECOND} of them a second, for {_SECONDS} s")
    print(f"    quadpeer {(own := await _quadpeer())}")
    if program("consul"):
        print(f"    consul   {await _consul()}")
    verdict("packets a second on the daemon's link", round(own.packets_a_second), at_most=200)
    verdict("queries without an address in the answer", own.unanswered, at_most=0)
    verdict("p99, ms", round(own.p99_milliseconds, 2), at_most=20)


async def _quadpeer() -> _Figures:
    async with local_overlay(parse_space("unit"), _MACHINES) as peers, Launcher() as launcher:
        for number, name in enumerate(_NAMES):
            await asyncio.gather(*(peer.offer(name, port=8000 + number) for peer in peers))
        port, seed = unused_port(), peers[0]
        options = f"--dns={port}", f"--join={seed.address}"
        daemon = await launcher.start(Site("asked", _POSITION), 0, *options)
        await await_legitimate(seed.address, len(peers) + 1)

        async def packets() -> int:
            counters = (await seed.status_at(daemon.address)).counters
            return counters["datagrams_sent"] + counters["datagrams_received"]

        return await _measure(port, daemon.process.pid, packets, counts_queries=False)


async def _consul() -> _Figures:
    async def packets() -> int:
        return packets_sent() + packets_sent("Tcp", "OutSegs")

    port, http = unused_port(), unused_port()
    # Like quadpeer it gives one address. All of them would not fit in a datagram.
    client = {"dns_config": {"use_cache": True, "a_record_limit": 1}, "retry_interval": "1s"}
    async with (
        consul(server=True, http=http) as (_, address),
        consul(server=False, dns=port, http=-1, retry_join=[address], **client) as (agent, _),
        asyncio.timeout(180),
    ):
        while not await _is_answered(port, "consul"):
            await asyncio.sleep(0.2)
        for number, machine in enumerate(_MACHINES):
            await asyncio.to_thread(_register, http, machine.name, f"127.0.1.{number + 1}")
        return await _measure(port, agent.process.pid, packets, counts_queries=True)


def _register(http: int, node: str, host: str) -> None:
    steps: list[object] = [{"Node": {"Verb": "set", "Node": {"Node": node, "Address": host}}}]
    for number, name in enumerate(_NAMES):
        service = {"ID": name, "Service": name, "Port": 8000 + number}
        steps.append({"Service": {"Verb": "set", "Node": node, "Service": service}})
    url, body = f"http://127.0.0.1:{http}/v1/txn", json.dumps(steps).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(url, body, method="PUT")).close()


async def _measure(
    port: int, pid: int, packets: Callable[[], Awaitable[int]], *, counts_queries: bool
) -> _Figures:
    await _resolve_steadily(port, _WARM_UP_SECONDS)
    packets_before, cpu_before = await packets(), cpu_seconds(pid)
    answers, latencies = zip(*await _resolve_steadily(port, _SECONDS), strict=True)
    moved = await packets() - packets_before - (2 * len(answers) if counts_queries else 0)
    cpu = (cpu_seconds(pid) - cpu_before) / _SECONDS
    return _Figures(moved / _SECONDS, answers.count(False), 1000 * percentile(latencies, 0.99), cpu)


async def _resolve_steadily(port: int, seconds: int) -> list[tuple[bool, float]]:
    """Sends each query when it is due, whether or not the one before has been answered."""

    async def timed(name: str) -> tuple[bool, float]:
        asked = time.perf_counter()
        return await _is_answered(port, name), time.perf_counter() - asked

    began, queries = time.monotonic(), []
    for number in range(seconds * _QUERIES_A_SECOND):
        await asyncio.sleep(began + number / _QUERIES_A_SECOND - time.monotonic())
        queries.append(asyncio.create_task(timed(_NAMES[number % len(_NAMES)])))
    return await asyncio.gather(*queries)


async def _is_answered(port: int, name: str) -> bool:
    with contextlib.suppress(dns.exception.Timeout, OSError):
        return bool((await ask(port, f"{name}.service.quadpeer.internal", "A", timeout=2)).answer)
    return False
