"""Searches a second: 64 peers in one process, beside a bare UDP relay and two DHTs."""

import asyncio
import contextlib
import multiprocessing
import tempfile
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from multiprocessing.connection import Connection
from operator import truediv
from pathlib import Path
from random import Random
from statistics import median

from quadpeer.api.key_file import write_new_key
from quadpeer.cli.running.daemon import run_loop
from quadpeer.cli.shell.output import print_table
from scripts.measure import contenders
from scripts.measure.common import Job, Load, local_overlay, milliseconds, placed, verdict

PEERS, IN_FLIGHT, ROUNDS, ROUND_SECONDS = 64, 16, 31, 0.3
WARM_UP_SECONDS = 3

HOW_THE_JOBS_DIFFER = """
  floor     decodes msgpack, encodes it and sends it on: three hops and a reply, and no checks.
  quadpeer  finds one peer by its position, recursively. Every field is checked, upkeep runs, and
            no answer is cached.
  kademlia  get stops at the first of 20 copies of a value, so about a third are local hits. A node
            look-up is iterative, and ends when the 20 closest nodes have all answered.
  opendht   get stops at the first of 8 copies. Its nodes are C++ threads, which use every core."""


@contextlib.asynccontextmanager
async def _quadpeer(nodes: int, rng: Random, *, keyed: bool) -> AsyncIterator[dict[str, Job]]:
    with tempfile.TemporaryDirectory() as folder:
        write_new_key(key_file := Path(folder, "key"))
        space, sites = placed("uniform", nodes, seed=1)
        async with local_overlay(space, sites, key_file if keyed else None) as peers:
            pairs = cycle([rng.sample(peers, 2) for _ in range(8192)])

            async def search() -> None:
                origin, target = next(pairs)
                assert (await origin.search(target.position)).peer.name == target.name

            yield {"quadpeer with a key" if keyed else "quadpeer": search}


SYSTEMS = [
    contenders.floor,
    partial(_quadpeer, keyed=False),
    partial(_quadpeer, keyed=True),
    contenders.kademlia,
    contenders.opendht,
]


def _contend(system: int, turns: Connection) -> None:
    """One system in a process of its own, so that it pays for its own upkeep and no other's."""

    async def take_turns() -> None:
        async with SYSTEMS[system](PEERS, Random(1)) as jobs:
            for job in jobs.values():
                await Load(job, IN_FLIGHT).run(WARM_UP_SECONDS)
            loads = {name: Load(job, IN_FLIGHT) for name, job in jobs.items()}
            for _ in range(ROUNDS):
                turns.send("waiting")
                await asyncio.to_thread(turns.recv)
                for load in loads.values():
                    await load.run(ROUND_SECONDS)
            turns.send("waiting")
            await asyncio.to_thread(turns.recv)
            turns.send({name: replace(load, job=None) for name, load in loads.items()})

    run_loop(take_turns())


def _measure() -> dict[str, Load]:
    """The systems take turns, so that a slow spell of the machine hits them alike."""
    spawn, pipes, loads = multiprocessing.get_context("spawn"), [], {}
    for system in range(len(SYSTEMS)):
        ours, theirs = spawn.Pipe()
        spawn.Process(target=_contend, args=(system, theirs), daemon=True).start()
        theirs.close()
        ours.recv()
        pipes.append(ours)
    for _ in range(ROUNDS + 1):
        replies = [pipe.send("your turn") or pipe.recv() for pipe in pipes]
    for reply in replies:
        loads |= reply
    return loads


async def run() -> None:
    print(f"\n{PEERS} peers in one process, {IN_FLIGHT} in flight, median of {ROUNDS} rounds")
    loads = _measure()
    rate = {name: median(load.rates) for name, load in loads.items()}
    print_table(
        [
            [
                name,
                f"{rate[name]:,.0f}",
                *milliseconds(load.latencies),
                f"{load.datagrams / len(load.latencies):.1f}",
            ]
            for name, load in loads.items()
        ],
        ["", "A SECOND", "P50 MS", "P99 MS", "DATAGRAMS EACH"],
    )
    print(HOW_THE_JOBS_DIFFER, end="\n\n")
    best_dht = max((n for n in rate if n.startswith(("kademlia", "opendht"))), key=rate.get)

    def ratio(ours: str, theirs: str) -> float:
        """The ratio of two rates, taken round by round, since the machine's speed drifts."""
        return median(map(truediv, loads[ours].rates, loads[theirs].rates))

    verdict("share of the floor", ratio("quadpeer", "floor"), at_least=0.4)
    verdict("share of the floor, with a key", ratio("quadpeer with a key", "floor"), at_least=0.3)
    verdict("times the best DHT", ratio("quadpeer", best_dht), at_least=3)
