"""Real processes: convergence, latency, idle cost, start-up time, and a crash. Linux only."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from random import Random
from statistics import median

import quadpeer
from quadpeer.cli.asking.check import survey_until_legitimate
from quadpeer.cli.trying.launcher import Child, Launcher
from scripts.measure.common import Load, milliseconds, placed, verdict

_IDLE_SECONDS = 20


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


async def await_legitimate(address: str, count: int) -> None:
    async with quadpeer.connect(address) as client:
        survey = await survey_until_legitimate(client, count, 120, lambda _: None)
    assert survey.legitimate, survey.problems


async def run() -> None:
    print("\n200 processes at airports, period 1 s")
    rng = Random(1)
    async with Launcher(["--space=geo"]) as launcher, contextlib.AsyncExitStack() as stack:
        began = time.monotonic()
        children = await launcher.start_all(placed("airports", 200, seed=1)[1], 0)
        started = time.monotonic()
        await await_legitimate(children[0].address, 200)
        print(
            f"  all started after {started - began:.1f} s, "
            f"and legitimate {time.monotonic() - started:.1f} s later"
        )
        await _idle_cost([child.process.pid for child in children])
        clients = [await stack.enter_async_context(quadpeer.connect(c.address)) for c in children]
        load = Load(lambda: rng.choice(clients).search(rng.choice(children).site.position), 1)
        await load.run(5)
        print(
            "  a client's search takes {} ms at p50, {} ms at p99".format(
                *milliseconds(load.latencies)
            )
        )
        await asyncio.to_thread(_start_up, children[0].address)
        for number, client in enumerate(clients):
            await client.offer(f"web{number % 4}", port=8080)
        await asyncio.to_thread(_catalog, children)


def _catalog(children: list[Child]) -> None:
    def timed(*words: str) -> tuple[float, str]:
        began = time.perf_counter()
        command = [sys.executable, "-m", "quadpeer", *words, "--via", children[0].address]
        errors = subprocess.run(command, capture_output=True, text=True).stderr
        return time.perf_counter() - began, errors

    pairs = [(timed("services")[0], timed("check")[0]) for _ in range(9)]
    services, check = map(median, zip(*pairs, strict=True))
    what = f"`services` ({services:.2f} s) over `check` ({check:.2f} s)"
    verdict(what, round(median(a / b for a, b in pairs), 2), at_most=1.5)
    frozen, timeout = children[len(children) // 2], 2
    frozen.process.send_signal(signal.SIGSTOP)
    try:
        seconds, errors = timed("services", f"--timeout={timeout}")
    finally:
        frozen.process.send_signal(signal.SIGCONT)
    verdict(
        "timeouts that a frozen peer adds", round((seconds - services) / timeout, 2), at_most=1.1
    )
    verdict("frozen peers that are not named", int(frozen.site.name not in errors), at_most=0)


async def _idle_cost(pids: list[int]) -> None:
    await asyncio.sleep(3)
    before = sum(map(cpu_seconds, pids))
    await asyncio.sleep(_IDLE_SECONDS)
    share = (sum(map(cpu_seconds, pids)) - before) / _IDLE_SECONDS / len(pids)
    verdict("idle CPU of a peer, % of a core", round(100 * share, 3), at_most=0.5)
    verdict(
        "resident memory of the largest peer, MB",
        round(max(map(resident_megabytes, pids)), 1),
        at_most=40,
    )


def _start_up(address: str) -> None:
    commands = {
        "import": [sys.executable, "-c", "import asyncio, click, msgpack"],
        "search": [
            str(Path(sys.executable).with_name("quadpeer")),
            "search",
            "0,0",
            "--via",
            address,
        ],
    }
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(21):
        for name, command in commands.items():
            began = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds[name].append(time.perf_counter() - began)
    bare, search = (1000 * median(seconds[name]) for name in commands)
    verdict(
        f"`quadpeer search` ({search:.0f} ms) over the bare imports ({bare:.0f} ms)",
        round(search / bare, 2),
        at_most=2,
    )


async def crash() -> None:
    print("\nSIGKILL of one of 32 processes, period 1 s; the worst of 5")
    rng, trials = Random(1), []
    async with Launcher(["--space=geo"]) as launcher:
        children = await launcher.start_all(placed("airports", 32, seed=1)[1], 0)
        for _ in range(5):
            await await_legitimate(children[0].address, 32)
            await asyncio.sleep(3 + rng.random())
            victim = children.pop(rng.randrange(32))
            trials.append(await _kill(victim, children, rng))
            children.append(await launcher.start(victim.site, 0, "--join", children[0].address))
    replaced, checked, slowest = (round(max(column), 2) for column in zip(*trials, strict=True))
    verdict("periods until its neighbours have replaced it", replaced, at_most=4)
    verdict("periods until check passes", checked, at_most=10)
    verdict("periods of the slowest search for a survivor", slowest, at_most=1.5)


async def _kill(victim: Child, survivors: list[Child], rng: Random) -> tuple[float, float, float]:
    async with contextlib.AsyncExitStack() as stack:
        clients = {
            c.address: await stack.enter_async_context(quadpeer.connect(c.address))
            for c in survivors
        }
        status = await clients[survivors[0].address].status_at(victim.address)

        async def search() -> None:
            target = rng.choice(survivors).site
            found = await clients[rng.choice(survivors).address].search(target.position)
            assert found.peer.name == target.name, f"sought {target.name}, found {found.peer.name}"
            await asyncio.sleep(0.01)

        async def replaced() -> float:
            for near, side, far in (
                (status.left, "right", status.right),
                (status.right, "left", status.left),
            ):
                while near and getattr(await clients[near.address].status(), side) != far:
                    await asyncio.sleep(0.05)
            return time.monotonic() - killed_at

        async def checked() -> float:
            await await_legitimate(survivors[0].address, len(survivors))
            return time.monotonic() - killed_at

        load = Load(search, 16)
        victim.process.kill()
        killed_at = time.monotonic()
        async with asyncio.timeout(120):
            times = await asyncio.gather(replaced(), checked(), load.run(10))
    return times[0], times[1], max(load.latencies)
