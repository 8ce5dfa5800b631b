"""Drains and weights, as a real HAProxy sees them, and the guide's script for a deploy."""

import asyncio
import contextlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import quadpeer
from scripts.measure.release import RELEASES, install
from scripts.measure.resolvers import documented_lines, program, running
from tests.lan.manual import code_blocks
from tests.resolver.test_failures import AROUND_HAPROXY, SITE, dns_of, fetch
from tests.support import ENVIRONMENT, cli, eventually, free_port, legitimate, overlay

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not program("haproxy"), reason="needs haproxy, and all of 127/8"
)
PERIOD = 1.0  # the default: HAProxy asks once a second, whatever a record's lifetime


class Machine:
    """A web server, and a peer that offers it with no check, so that only a drain protects it."""

    def __init__(self, host, port, start_peer):
        self.host, self.address = host, f"{host}:{free_port()}"
        self._port, self._start_peer = port, start_peer

    async def start(self):
        def answer(_, writer):
            writer.write(self.host.encode())
            writer.close()

        self._peer = self._start_peer(self)
        await asyncio.to_thread(self._peer.wait_for, "reachable")
        self.server = await asyncio.start_server(answer, self.host, self._port)

    async def restart(self):
        self.server.close()
        assert await asyncio.to_thread(self._peer.stop) == 0
        await self.start()

    async def run(self, *words):
        result = await asyncio.to_thread(cli, *words, "--via", self.address)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout


@pytest.fixture
async def site(run_peer, tmp_path, request):
    """Two machines behind HAProxy. A test's parameter is a release, which the first one runs
    until it is restarted."""
    web_port, proxy_port = free_port(), free_port()
    number = getattr(request, "param", None)
    releases = [install(RELEASES[number], tmp_path / "release")] if number else []
    async with contextlib.AsyncExitStack() as stack:
        gateway = await stack.enter_async_context(quadpeer.Peer((0.1, 0.1), period=PERIOD))
        port = await stack.enter_async_context(dns_of(gateway))

        def start_peer(machine):
            options = "--join", gateway.address, "--state-dir", tmp_path / machine.host
            more = {"listen": machine.address, "period": PERIOD}
            if releases:
                more["env"] = {"PYTHONPATH": str(releases.pop().root), "PYTHONSAFEPATH": "1"}
            return run_peer(machine.host, "0.3,0.3", *options, **more)

        machines = [Machine(host, web_port, start_peer) for host in sorted(SITE)]
        for machine, weight in zip(machines, (1, 3), strict=True):
            await machine.start()
            stack.callback(lambda machine=machine: machine.server.close())
            await machine.run("offer", f"web={web_port}", "--weight", weight)
        await legitimate(gateway, 3)
        lines = AROUND_HAPROXY.format(port=proxy_port) + documented_lines("haproxy", port)
        await stack.enter_async_context(running("haproxy", lines))
        yield machines, proxy_port


@pytest.mark.slow
@pytest.mark.parametrize("site", [None, "0.3.0"], indirect=True)
async def test_a_rolling_deploy_loses_no_request(site):
    machines, port = site
    served = []

    async def load():
        while True:
            served.append(await fetch(port))
            await asyncio.sleep(0.005)

    def is_shared_by_weight():
        return Counter(served[-40:]) == {"127.0.0.2": 10, "127.0.0.3": 30}

    loading = asyncio.create_task(load())
    try:
        await eventually(is_shared_by_weight)
        served.clear()
        for machine in machines:
            await machine.run("drain")
            await machine.restart()
            assert "draining" in await machine.run("status")
            await machine.run("resume", "--wait", 60)
            await eventually(is_shared_by_weight)
    finally:
        loading.cancel()
    print(Counter(served))
    assert set(served) == SITE


@pytest.mark.slow
async def test_haproxy_stops_soon_after_the_last_drain_and_comes_back(site):
    machines, port = site

    async def is_served():
        return await fetch(port) in SITE

    await eventually(is_served)
    await asyncio.gather(*(machine.run("drain") for machine in machines))
    # By default it would go on for 30 s, which is 300 of these.
    tries = [await asyncio.sleep(0.1, await is_served()) for _ in range(50)]
    assert not tries[-1]
    await machines[0].run("resume")
    await eventually(is_served)


@pytest.mark.slow
async def test_the_guides_deploy_stops_at_the_first_machine_that_stays_down(tmp_path):
    (script,) = code_blocks("guide/daily-jobs.md", "Deploy one machine at a time", "sh")
    async with overlay([(0.5, 0.5)] * 3) as peers:
        for peer in peers:
            (marker := tmp_path / peer.address).touch()
            await peer.offer("web", health=["test", "-e", str(marker)])
        first, broken, _ = addresses = [peer.address for peer in peers]
        ssh = f'ssh() {{ echo "$1" >>restarted; test "$1" != {broken} || rm "$1"; }}\n'
        command = "sh", "-c", ssh + script.replace("30s", "3s"), "deploy.sh", *addresses
        env = ENVIRONMENT | {"PATH": f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"}
        options = {"cwd": tmp_path, "env": env, "capture_output": True, "text": True}
        result = await asyncio.to_thread(subprocess.run, command, **options)
        assert (result.returncode, "web is not healthy" in result.stderr) == (1, True)
        assert (tmp_path / "restarted").read_text().split() == [first, broken]
        assert [i.state for i in await peers[0].services()] == ["healthy", "unhealthy", "healthy"]
