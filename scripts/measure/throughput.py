"""Searches a second: 64 peers in one process, beside the floor and two DHTs."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from itertools import cycle
from pathlib import Path
from random import Random
from statistics import median

from quadpeer.cli.output import print_table
from quadpeer.node.key_file import write_new_key
from scripts.measure import contenders
from scripts.measure.common import Job, Load, local_overlay, milliseconds, placed, verdict

PEERS, IN_FLIGHT, ROUNDS, ROUND_SECONDS = 64, 16, 9, 0.5
WARM_UP_SECONDS = 3

HOW_THE_JOBS_DIFFER = """
  floor     decodes msgpack, encodes it and sends it on: three hops and a reply, and no checks.
  quadpeer  finds one peer by its position, recursively. Every field is checked, upkeep runs, and
            no answer is cached.
  kademlia  get stops at the first of 20 copies of a value, so about a third are local hits. A node
            look-up is iterative, and ends when the 20 closest nodes have all answered.
  opendht   get stops at the first of 8 copies. Its nodes are C++ threads, which use every core."""


@contextlib.asynccontextmanager
async def _quadpeer(name: str, key_file: Path | None, rng: Random) -> AsyncIterator[dict[str, Job]]:
    async with local_overlay(*placed("uniform", PEERS, seed=1), key_file) as peers:
        pairs = cycle([rng.sample(peers, 2) for _ in range(8192)])

        async def search() -> None:
            origin, target = next(pairs)
            assert (await origin.search(target.position)).peer.name == target.name

        yield {name: search}


async def _measure(
    *systems: contextlib.AbstractAsyncContextManager[dict[str, Job]],
) -> dict[str, Load]:
    """The systems take turns, so that a slow spell of the machine hits them alike."""
    async with contextlib.AsyncExitStack() as stack:
        jobs = [await stack.enter_async_context(system) for system in systems]
        loads = {name: Load(job, IN_FLIGHT) for some in jobs for name, job in some.items()}
        for job in (job for some in jobs for job in some.values()):
            await Load(job, IN_FLIGHT).run(WARM_UP_SECONDS)
        for _ in range(ROUNDS):
            for load in loads.values():
                await load.run(ROUND_SECONDS)
    return loads


async def run() -> None:
    print(f"\n{PEERS} peers in one process, {IN_FLIGHT} in flight, median of {ROUNDS} rounds")
    rng = Random(1)
    with tempfile.TemporaryDirectory() as folder:
        write_new_key(key_file := Path(folder, "key"))
        loads = await _measure(
            contenders.floor(PEERS, rng),
            _quadpeer("quadpeer", None, rng),
            _quadpeer("quadpeer with a key", key_file, rng),
        )
    others = await _measure(contenders.kademlia(PEERS, rng)) | await _measure(
        contenders.opendht(PEERS, rng)
    )
    rate = {name: median(load.rates) for name, load in (loads | others).items()}
    print_table(
        [
            [
                name,
                f"{rate[name]:,.0f}",
                *milliseconds(load.latencies),
                f"{load.datagrams / len(load.latencies):.1f}",
            ]
            for name, load in (loads | others).items()
        ],
        ["", "A SECOND", "P50 MS", "P99 MS", "DATAGRAMS EACH"],
    )
    print(HOW_THE_JOBS_DIFFER, end="\n\n")
    verdict("share of the floor", rate["quadpeer"] / rate["floor"], at_least=0.4)
    verdict(
        "share of the floor, with a key", rate["quadpeer with a key"] / rate["floor"], at_least=0.3
    )
    verdict("times the best DHT", rate["quadpeer"] / max(rate[name] for name in others), at_least=3)
