"""Two versions side by side: searches, queries, requests, DNS, start-up and memory. Linux only.

Each is driven only through its commands and its exports, so any commit can be compared. The two
take turns, so that a slow spell of the machine hits them alike. Each trial has fresh processes and
fresh overlays, since both differ by chance, and the noise is taken from the trials' spread.
"""

import contextlib
import json
import math
import socket
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median, stdev
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import dns.message

from quadpeer.cli.shell.output import print_table
from scripts.measure.common import placed, verdict
from scripts.measure.compare_overlay import CLIENT_REQUESTS, QUERIES, REQUESTS, SEARCHES, SERVICE
from scripts.measure.processes import resident_megabytes
from scripts.measure.release import Version, install, working_tree
from scripts.measure.resolvers import unused_port

_TRIALS, _STUDENTS_T = 8, 3.5  # for 99%, with 7 degrees of freedom
_ROUNDS = 3
_PEERS = 64
_NOISE_MAX = 0.15
_DNS_IN_FLIGHT, _DNS_QUERIES = 32, 6000
_DNS = "DNS look-ups a second"
_NEED_SERVICES = {REQUESTS, CLIENT_REQUESTS, _DNS}
_RATES = {SEARCHES, *_NEED_SERVICES}

Pair = tuple[float, float]  # the earlier version's figure, and the later one's


class Overlay:
    """One version's peers in one process, and the daemons that join them. `stack` ends them all."""

    def __init__(self, version: Version, seed: int, stack: contextlib.ExitStack) -> None:
        self._version, self._stack = version, stack
        self._process = self._start(stack, "scripts.measure.compare_overlay", stdin=PIPE)
        space, sites = placed("airports", _PEERS, seed)
        self._address, self.has_services = self._ask(space.name, sites)

    def settle(self) -> None:
        self._command("check", f"--expect={_PEERS}", "--wait=120", "--via", self._address)

    def start_daemons(self) -> None:
        """Starts one daemon that stays idle, and one that serves DNS."""
        self._idle = self._daemon(self._stack, "--name=idle", "--join", self._address)
        if self.has_services:
            self._dns_port = port = unused_port()
            self._daemon(self._stack, "--name=dns", "--join", self._address, f"--dns={port}")

    def work(self, seed: int, job: str) -> float:
        return self._ask(job, seed)

    def client_time(self, _seed: int) -> float:
        return self._command("search", "0.5,0.5", "--via", self._address)

    def peer_time(self, _seed: int) -> float:
        began = time.perf_counter()
        with contextlib.ExitStack() as stack:
            self._daemon(stack)
            return 1000 * (time.perf_counter() - began)

    def dns_rate(self, _seed: int) -> float:
        query = dns.message.make_query(f"{SERVICE}.service.quadpeer.internal", "A").to_wire()
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.connect(("127.0.0.1", self._dns_port))
            udp.settimeout(10)
            began = time.perf_counter()
            for _ in range(_DNS_IN_FLIGHT):
                udp.send(query)
            for _ in range(_DNS_QUERIES):
                # A server that is fast by failing must not pass, so the answers are counted.
                assert udp.recv(512)[6:8] == b"\0\1", "a DNS reply has no address"
                udp.send(query)
            return _DNS_QUERIES / (time.perf_counter() - began)

    def idle_memory(self, _seed: int) -> float:
        return resident_megabytes(self._idle.pid)

    def _ask(self, *request: object) -> Any:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def _command(self, *words: str) -> float:
        began = time.perf_counter()
        self._version.output("-m", "quadpeer", *words)
        return 1000 * (time.perf_counter() - began)

    def _daemon(self, stack: contextlib.ExitStack, *options: str) -> Popen[str]:
        """Returns once it listens."""
        words = "quadpeer", "run", "--space=geo", "--at=0.5,0.5", "--listen=127.0.0.1:0", *options
        process = self._start(stack, *words, stderr=DEVNULL)
        assert "reachable" in process.stdout.readline(), "the peer did not start"
        return process

    def _start(self, stack: contextlib.ExitStack, *words: str, **pipes: int) -> Popen[str]:
        process = stack.enter_context(self._version.start("-m", *words, stdout=PIPE, **pipes))
        stack.callback(process.kill)
        return process


Measure = Callable[[Overlay, int], float]

# These run before the daemons join, so that none of their messages leaves the process.
_IN_ONE_PROCESS: dict[str, Measure] = {
    job: partial(Overlay.work, job=job) for job in (SEARCHES, *QUERIES, REQUESTS, CLIENT_REQUESTS)
}
_WITH_DAEMONS: dict[str, Measure] = {
    "`quadpeer run` until it listens, ms": Overlay.peer_time,
    "`quadpeer search`, ms": Overlay.client_time,
    _DNS: Overlay.dns_rate,
    "an idle peer, MB": Overlay.idle_memory,
}


def _in_turns(measure: Measure, overlays: list[Overlay], seeds: range) -> list[Pair]:
    pairs = []
    for seed in seeds:
        order = overlays if seed % 2 else overlays[::-1]
        figures = {overlay: measure(overlay, seed) for overlay in order}
        pairs.append((figures[overlays[0]], figures[overlays[1]]))
    return pairs


def _trial(versions: list[Version], trial: int) -> Iterator[tuple[str, list[Pair]]]:
    seeds = range(trial, trial + 1 + _ROUNDS)
    with contextlib.ExitStack() as stack:
        overlays = [Overlay(version, trial, stack) for version in versions]
        has_services = all(overlay.has_services for overlay in overlays)
        stages = (Overlay.settle, _IN_ONE_PROCESS), (Overlay.start_daemons, _WITH_DAEMONS)
        for prepare, measures in stages:
            for overlay in overlays:
                prepare(overlay)
            for name, measure in measures.items():
                if has_services or name not in _NEED_SERVICES:
                    yield name, _in_turns(measure, overlays, seeds)[1:]  # the first round warms up


def ratio_and_noise(trials: list[list[Pair]]) -> tuple[float, float]:
    """Later over earlier, and the share of it that the 99% confidence interval spans each way."""
    ratios = [median(later / earlier for earlier, later in pairs) for pairs in trials]
    error = stdev(map(math.log, ratios)) / math.sqrt(len(ratios))
    return geometric_mean(ratios), math.expm1(_STUDENTS_T * error)


async def run(before: str = "HEAD", after: str | None = None) -> None:
    """`after` is by default the working tree."""
    trials: dict[str, list[list[Pair]]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        versions = [
            install(before, Path(folder, "earlier")),
            install(after, Path(folder, "later")) if after else working_tree(),
        ]
        earlier, later = (version.name for version in versions)
        print(f"\n{later} beside {earlier}: {_TRIALS} trials of {_ROUNDS} rounds", flush=True)
        for trial in range(_TRIALS):
            for name, pairs in _trial(versions, trial):
                trials[name].append(pairs)
            print(f"  trial {trial + 1} is done", flush=True)
    _report(trials)


def _report(trials: dict[str, list[list[Pair]]]) -> None:
    rows, ratios = [], {name: ratio_and_noise(each) for name, each in trials.items()}
    for name, (ratio, noise) in ratios.items():
        columns = zip(*(pair for pairs in trials[name] for pair in pairs), strict=True)
        figures = [f"{m:,.0f}" if m >= 100 else f"{m:.3g}" for m in map(median, columns)]
        outcome = "better" if (ratio > 1) == (name in _RATES) else "worse"
        outcome = outcome if abs(math.log(ratio)) > math.log1p(noise) else "within the noise"
        rows.append([name, *figures, f"{ratio:.3f}", f"±{noise:.1%}", outcome])
    print_table(rows, ["", "EARLIER", "LATER", "RATIO", "NOISE", "THE LATER IS"])
    # On a busy machine the noise would hide any difference.
    verdict("the largest noise", round(max(n for _, n in ratios.values()), 3), at_most=_NOISE_MAX)
