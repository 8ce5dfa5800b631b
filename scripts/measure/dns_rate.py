"""The rate of DNS look-ups, beside dnsmasq with static records and a Consul agent with its cache.

Each server is a process of its own, and dnsperf makes the load. The servers take turns in short
rounds, so that a busy moment of the machine falls on all alike. 32 SRV records are more than a
datagram of 1,232 bytes holds, and servers differ in what they send then, so the size is shown.

Half of the overlay's peers are of the last release, as in the middle of an upgrade.
"""

import asyncio
import contextlib
import re
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import dns.exception

from quadpeer import Peer
from quadpeer.cli.trying.launcher import Launcher
from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from scripts.measure import dns_fleet
from scripts.measure.common import local_overlay, percentile, verdict
from scripts.measure.mixed_versions import LAST_RELEASE, released_peers
from scripts.measure.processes import cpu_seconds
from scripts.measure.resolvers import ask, consul, consul_version, program, running, unused_port
from tests.compatibility.side import Side

_ROUNDS = 3
_ROUND_SECONDS = 1
_IN_FLIGHT = 100
_TRAFFIC_SECONDS, _IDLE_SECONDS = 5, 10
_LOW_RATE, _HIGH_RATE = 20, 10_000
_SITES = [Site(f"p{n}", (0.2 + 0.1 * (n % 8), 0.2 + 0.2 * (n // 8))) for n in range(32)]
_PORTS = range(8000, 8000 + len(_SITES))
_TARGETS = {"dnsmasq": 0.4, "consul": 1.2}

# The name below the zone, the type, and how many records the whole answer has.
_CASES = {
    "a local instance": ("local.service", "A", 1),
    "a remote instance": ("remote.service", "A", 1),
    "SRV with 32 records": ("many.service", "SRV", len(_SITES)),
}


class _Server(NamedTuple):
    port: int
    pid: int


@dataclass
class _Figures:
    rates: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    reply_bytes: float = 0
    cpu_seconds: float = 0  # dnsperf may be what limits a rate, and this shows it

    def add(self, report: str) -> None:
        self.rates.append(_figure(report, "Queries per second:"))
        self.latencies += map(float, re.findall(r"^> NOERROR .* (\S+)$", report, re.M))
        self.reply_bytes = _figure(report, ", response")

    def __str__(self) -> str:
        rate, p99 = median(self.rates), 1000 * percentile(self.latencies, 0.99)
        cpu = 1e6 * self.cpu_seconds / len(self.latencies)
        return (
            f"{rate:>9,.0f} a second, p99 {p99:.2f} ms; "
            f"a reply takes {cpu:.0f} µs of CPU and {self.reply_bytes:,.0f} bytes"
        )


async def run() -> None:
    print(f"\nDNS look-ups over UDP, {_IN_FLIGHT} in flight ({len(_SITES) + 1} peers, period 1 s)")
    if not (program("dnsperf") and program("dnsmasq")):
        print("  skipped: this needs dnsperf and dnsmasq (Debian: dnsperf, dnsmasq-base)")
        return
    async with contextlib.AsyncExitStack() as stack:
        peers = await stack.enter_async_context(local_overlay(parse_space("unit"), _SITES[::2]))
        released = await stack.enter_async_context(released_peers(_SITES[1::2], peers))
        await _offer(peers, released)
        await _idle_traffic(peers)
        own, address = await stack.enter_async_context(_daemon(peers[0].address))
        servers = {"quadpeer": own, "dnsmasq": await stack.enter_async_context(_dnsmasq())}
        if program("consul"):
            servers["consul"] = await stack.enter_async_context(_consul())
            print(f"  beside Consul {'.'.join(map(str, consul_version()))}")
        else:
            print("  consul is not on PATH, so it is left out")
        for case, (name, kind, records) in _CASES.items():
            await _compare(case, f"{name}.quadpeer.internal", kind, records, servers)
        await _traffic(own.port, peers[0], address)
    await dns_fleet.run()


async def _offer(peers: list[Peer], released: Side) -> None:
    for peer, port in zip(peers, _PORTS[::2], strict=True):
        await peer.offer("many", port=port)
    for site, port in zip(_SITES[1::2], _PORTS[1::2], strict=True):
        await asyncio.to_thread(released.peer, site.name, "offer", "many", port=port)
    await peers[-1].offer("remote", port=80)


async def _idle_traffic(peers: list[Peer]) -> None:
    """The mean is over the peers of both releases. Those that joined first have more edges that
    lead to them, so either half alone would be no fair sample."""
    addresses = [each.address for each in (await peers[0].peers()).peers]

    async def sent() -> float:
        statuses = await asyncio.gather(*map(peers[0].status_at, addresses))
        return mean(status.counters["datagrams_sent"] for status in statuses)

    await asyncio.sleep(3)  # The offers take a moment to spread.
    before = await sent()
    await asyncio.sleep(_IDLE_SECONDS)
    rate = round((await sent() - before) / _IDLE_SECONDS, 2)
    verdict(f"datagrams a period of an idle peer, among peers of {LAST_RELEASE}", rate, at_most=5)


async def _compare(
    case: str, name: str, kind: str, records: int, servers: dict[str, _Server]
) -> None:
    figures = {server: _Figures() for server in servers}
    for port, _ in servers.values():
        await _until_it_has(port, name, kind, records)
    for _ in range(_ROUNDS):
        for server, (port, pid) in servers.items():
            before = cpu_seconds(pid)
            figures[server].add(await _dnsperf(port, name, kind, _ROUND_SECONDS))
            figures[server].cpu_seconds += cpu_seconds(pid) - before
    print(f"  {case}")
    for server, seen in figures.items():
        print(f"    {server:<9}{seen}")
    own = median(figures.pop("quadpeer").rates)
    for server, seen in figures.items():
        ratio = round(own / median(seen.rates), 2)
        verdict(f"{case}: rate over {server}'s", ratio, at_least=_TARGETS[server])


async def _traffic(port: int, peer: Peer, address: str) -> None:
    async def sent() -> int:
        return (await peer.status_at(address)).counters["datagrams_sent"]

    per_second = {}
    for rate in (_LOW_RATE, _HIGH_RATE):
        before = await sent()
        await _dnsperf(port, "many.service.quadpeer.internal", "SRV", _TRAFFIC_SECONDS, f"-Q{rate}")
        per_second[rate] = (await sent() - before) / _TRAFFIC_SECONDS
        print(f"  at {rate:,} SRV look-ups a second: {per_second[rate]:.0f} datagrams a second")
    growth = round(per_second[_HIGH_RATE] / per_second[_LOW_RATE], 2)
    verdict("the peer's overlay datagrams, high rate over low", growth, at_most=1.5)


async def _dnsperf(port: int, name: str, kind: str, seconds: int, *flags: str) -> str:
    """Runs dnsperf, and returns its report. That goes to a file, as a pipe could slow it down."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "report").open("w") as output:
        Path(folder, "queries").write_text(f"{name} {kind}\n" * 1000)
        process = await asyncio.create_subprocess_exec(
            program("dnsperf") or "dnsperf",
            *("-s127.0.0.1", f"-p{port}", "-dqueries", "-e", "-v"),
            *(f"-l{seconds}", "-t1", f"-q{_IN_FLIGHT}", *flags),
            cwd=folder,
            stdout=output,
        )
        await process.wait()
        report = Path(output.name).read_text()
    # A server that is fast by failing must not pass.
    assert re.search(r"Response codes: +NOERROR \d+ \(100.00%\)$", report, re.M), report[-800:]
    return report


def _figure(report: str, label: str) -> float:
    return float(report.rpartition(label)[2].split()[0])


async def _until_it_has(port: int, name: str, kind: str, records: int) -> None:
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(dns.exception.Timeout, OSError):
                if sum(map(len, (await ask(port, name, kind, timeout=1)).answer)) == records:
                    return
            await asyncio.sleep(0.1)


@contextlib.asynccontextmanager
async def _daemon(seed: str) -> AsyncIterator[tuple[_Server, str]]:
    """The peer that is asked, and its address in the overlay."""
    port = unused_port()
    async with Launcher() as launcher:
        options = f"--dns={port}", "--service=local=80", f"--join={seed}"
        child = await launcher.start(Site("asked", (0.1, 0.1)), 0, *options)
        yield _Server(port, child.process.pid), child.address


@contextlib.asynccontextmanager
async def _dnsmasq() -> AsyncIterator[_Server]:
    port, target = unused_port(), "127-0-0-1.addr.quadpeer.internal"
    lines = [f"port={port}", "listen-address=127.0.0.1", "bind-interfaces", "no-resolv", "no-hosts"]
    hosts = "local.service.quadpeer.internal", "remote.service.quadpeer.internal", target
    lines += [f"host-record={host},127.0.0.1" for host in hosts]
    lines += [f"srv-host=many.service.quadpeer.internal,{target},{p},1,1" for p in _PORTS]
    async with running("dnsmasq", "\n".join(lines) + "\n") as server:
        yield _Server(port, server.process.pid)


@contextlib.asynccontextmanager
async def _consul() -> AsyncIterator[_Server]:
    """One agent, which is its own server: for Consul, every instance is local."""
    port = unused_port()
    services = [{"name": name, "port": 80} for name in ("local", "remote")]
    services += [{"name": "many", "id": f"many{p}", "port": p} for p in _PORTS]
    async with consul(server=True, dns=port, services=services) as (agent, _):
        yield _Server(port, agent.process.pid)
