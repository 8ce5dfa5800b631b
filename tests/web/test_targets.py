"""`/v1/services` and `/v1/targets`, and a real Prometheus that reads the second."""

import asyncio
import contextlib
import re
import shutil
import signal

import aiohttp
import pytest

from quadpeer.web.server import serve
from tests.support import ROOT, eventually, free_port, legitimate, overlay


async def get(url, **parameters):
    async with aiohttp.request("GET", url, params=parameters) as response:
        return await response.json()


async def test_targets_have_every_state_and_safe_label_names():
    tags, port = [{}, {"topology.io/zone": 'a "b"'}], free_port()
    async with overlay([(0.1, 0.1), (0.9, 0.9)], tags=tags) as (a, b), serve("0", lambda: a) as url:
        await b.offer("web", port=port, health="tcp")
        await b.offer("portless")
        await a.offer("db", port=5432)
        await a.drain()
        listed = await get(f"{url}v1/services")
        assert listed["complete"]
        assert [i["state"] for i in listed["instances"]] == ["draining", "healthy", "unhealthy"]
        assert len(await get(f"{url}v1/targets")) == 2
        labels = {"service": "web", "state": "unhealthy", "weight": "1", "peer": "p1"}
        labels |= {"address": b.address, "position": "0.9,0.9", "tag_topology_io_zone": 'a "b"'}
        assert await get(f"{url}v1/targets", service="WEB") == [
            {
                "targets": [f"127.0.0.1:{port}"],
                "labels": {f"__meta_quadpeer_{name}": value for name, value in labels.items()},
            }
        ]
        assert "no service's name" in (await get(f"{url}v1/targets", service="a b"))["error"]
        assert (await get(f"{url}v1/peers", lost=1))["peers"] == []


async def test_the_targets_of_a_peer_that_has_just_died_stay(run_peer):
    async with overlay([(0.1, 0.1)], period=2) as (peer,), serve("0", lambda: peer) as url:
        other = run_peer("b", "0.9,0.9", "--join", peer.address, "--service", "web=80", period=2)
        await eventually(lambda: get(f"{url}v1/targets"))
        other.stop(signal.SIGKILL)
        (target,) = await get(f"{url}v1/targets")
        assert target["labels"]["__meta_quadpeer_state"] == "lost"


@pytest.mark.slow  # Prometheus takes in new targets only every 5 s
@pytest.mark.skipif(not shutil.which("prometheus"), reason="prometheus is not installed")
async def test_prometheus_finds_every_instance_and_sees_one_go_down(run_peer, tmp_path):
    async with overlay([(0.1, 0.1)]) as (peer,), serve("0", lambda: peer) as url:
        machines = {}
        for name in "abc":
            port = free_port()
            options = "--join", peer.address, "--http", port, "--service", f"metrics={port}"
            machines[name] = run_peer(name, "0.5,0.5", *options)
        await legitimate(peer, 4)
        (job,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/http.md").read_text(), re.DOTALL)
        job = job.replace("http://127.0.0.1:8420/", url).replace("15s", "1s")
        (tmp_path / "prometheus.yml").write_text("global: {scrape_interval: 1s}\n" + job)
        listen = f"127.0.0.1:{free_port()}"
        prometheus = await asyncio.create_subprocess_exec(
            "prometheus",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={listen}",
            cwd=tmp_path,
        )

        async def shows(**expected):
            with contextlib.suppress(aiohttp.ClientError):
                found = (await get(f"http://{listen}/api/v1/targets"))["data"]["activeTargets"]
                return {each["labels"]["peer"]: each["health"] for each in found} == expected

        try:
            await eventually(lambda: shows(a="up", b="up", c="up"))
            machines["b"].stop(signal.SIGKILL)
            await legitimate(peer, 3)
            await eventually(lambda: shows(a="up", b="down", c="up"))
        finally:
            prometheus.kill()
            await prometheus.wait()
