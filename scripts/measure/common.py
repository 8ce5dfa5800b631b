"""Shared by the measurements: airports, verdicts, overlays in one process, and load."""

import asyncio
import contextlib
import os
import platform
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from random import Random

import airportsdata

import quadpeer
from quadpeer.client.crawler.survey import survey_of
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.sim.placement import random_sites

Job = Callable[[], Awaitable[object]]

missed: list[str] = []


@cache
def all_airports() -> list[Site]:
    return [Site(code, (a["lat"], a["lon"])) for code, a in airportsdata.load().items()]


def placed(kind: str, count: int, seed: int) -> tuple[Space, list[Site]]:
    rng = Random(f"sites {seed}")
    if kind == "airports":
        return parse_space("geo"), rng.sample(all_airports(), count)
    return parse_space("unit"), random_sites(parse_space("unit"), count, rng)


def machine() -> str:
    cpu = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def verdict(what: str, value: float, *, at_most: float | None = None, at_least: float = 0) -> None:
    met = at_least <= value and (at_most is None or value <= at_most)
    target = f"at least {at_least:,g}" if at_most is None else f"at most {at_most:,g}"
    shown = f"{value:,}" if isinstance(value, int) else f"{value:.5g}"
    print(f"  {'met   ' if met else 'MISSED'} {what}: {shown} (target: {target})", flush=True)
    if not met:
        missed.append(what)


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(int(share * len(values)), len(values) - 1)]


def milliseconds(latencies: Sequence[float]) -> list[str]:
    return [f"{1000 * percentile(latencies, share):.2f}" for share in (0.5, 0.99)]


@contextlib.asynccontextmanager
async def local_overlay(
    space: Space, sites: list[Site], key_file: Path | None = None
) -> AsyncIterator[list[quadpeer.Peer]]:
    peers: list[quadpeer.Peer] = []
    try:
        for name, position in sites:
            seeds = [peer.address for peer in peers[:1]]
            peer = quadpeer.Peer(
                position,
                name=name,
                space=space.name,
                slack=space.slack,
                join=seeds,
                key_file=key_file,
            )
            peers.append(await peer.__aenter__())
        async with asyncio.timeout(120):
            await asyncio.gather(*(peer.ready() for peer in peers))
            while (
                await survey_of(await peers[0].status(), peers[0].status_at, len(peers))
            ).problems:
                await asyncio.sleep(0.1)
        yield peers
    finally:
        await asyncio.gather(*(peer.leave() for peer in peers))


def packets_sent(protocol: str = "Udp", counter: str = "OutDatagrams") -> int:
    """The packets that this machine has sent, so all systems count alike. It is 0 outside Linux."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/net/snmp").read_text().splitlines()
        names, values = (line.split() for line in lines if line.startswith(f"{protocol}:"))
        return int(values[names.index(counter)])
    return 0


@dataclass
class Load:
    """A job run again and again with so many in flight, over one or more rounds."""

    job: Job
    in_flight: int
    rates: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    datagrams: int = 0

    async def run(self, seconds: float) -> None:
        done_before, sent_before, began = (
            len(self.latencies),
            packets_sent(),
            time.perf_counter(),
        )

        async def work() -> None:
            while (start := time.perf_counter()) < began + seconds:
                await self.job()
                self.latencies.append(time.perf_counter() - start)

        await asyncio.gather(*(work() for _ in range(self.in_flight)))
        self.rates.append((len(self.latencies) - done_before) / (time.perf_counter() - began))
        self.datagrams += packets_sent() - sent_before
