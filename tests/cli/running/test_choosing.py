"""`spread`, `exact` and `capacity` mean the same however they are given."""

import asyncio
import json

import pytest

import quadpeer
from scripts.measure.resolvers import ask
from tests.support import PATIENCE, PERIOD, cli, eventually, free_port, legitimate, overlay


async def echo(request):
    return request.payload


async def decline(_):
    raise quadpeer.Declined("not now")


@pytest.mark.parametrize("way", ["peer", "client", "blocking client", "command"])
async def test_every_caller_has_exact_and_spread(way, monkeypatch):
    async with (
        overlay([(0.1, 0.1), (0.4, 0.1), (0.5, 0.1), (0.9, 0.1)]) as (asker, *servers),
        quadpeer.connect(asker.address, timeout=PATIENCE) as client,
    ):

        def without_asyncio(**options):
            with quadpeer.connect_blocking(asker.address, timeout=PATIENCE) as blocking:
                return blocking.request("job", **options).peer.name

        def by_command(**options):
            flags = [f"--{k}" if v is True else f"--{k}={v}" for k, v in options.items()]
            result = cli("request", "job", "--json", "--via", asker.address, *flags)
            if result.returncode:
                raise quadpeer.QuadpeerError(result.stderr)
            return json.loads(result.stdout)["peer"]["name"]

        async def who(**options):
            if caller := {"peer": asker, "client": client}.get(way):
                return (await caller.request("job", **options)).peer.name
            return await asyncio.to_thread(
                by_command if way == "command" else without_asyncio, **options
            )

        # In place of chance, the farthest of a group is taken, which shows how wide the group is.
        monkeypatch.setattr(
            "quadpeer.node.asking.choosing.Chooser.pick",
            lambda _, group: max(group, key=lambda candidate: candidate.peer.distance),
        )
        await asyncio.gather(*(server.offer("job", echo) for server in servers))
        assert await who(spread=0.2) == "p2"
        await servers[0].offer("job", decline)
        assert await who() == "p2"
        with pytest.raises(quadpeer.QuadpeerError, match="not now"):
            await who(exact=True)


async def test_the_config_file_sets_the_capacity_of_a_command(run_peer, tmp_path):
    (config := tmp_path / "peer.toml").write_text(
        f"handlers = {{ job = ['sh', '-c', 'touch {tmp_path}/begun; sleep 60'] }}\n"
        "capacity = { job = 1 }"
    )
    near = run_peer("near", "0.1,0.1", "--config", config)
    async with quadpeer.Peer((0.9, 0.9), name="far", join=[near.address], period=PERIOD) as far:
        await legitimate(far, 2)
        await far.offer("job", echo)
        first = asyncio.create_task(far.request("job", near=(0.1, 0.1), timeout=PATIENCE))
        await eventually((tmp_path / "begun").exists)
        assert (await far.request("job", near=(0.1, 0.1))).peer.name == "far"
        first.cancel()
        await asyncio.gather(first, return_exceptions=True)


@pytest.mark.parametrize("source", ["flag", "environment", "file"])
async def test_the_spread_of_run_widens_the_nearest_group_in_dns(run_peer, tmp_path, source):
    (config := tmp_path / "peer.toml").write_text("spread = 0.2" * (source == "file"))
    async with overlay([(0.4, 0.1), (0.5, 0.1), (0.9, 0.1)]) as peers:
        await asyncio.gather(*(peer.offer("web", port=n) for n, peer in enumerate(peers, 1)))
        port = free_port()
        options = ["--config", config, "--dns", port, "--join", peers[0].address]
        options += ["--spread=0.2"] * (source == "flag")
        env = {"QUADPEER_SPREAD": "0.2"} if source == "environment" else None
        run_peer("asked", "0.1,0.1", *options, env=env)
        await legitimate(peers[0], 4)
        reply = await ask(port, "_web._tcp.near.quadpeer.internal", "SRV")
        assert {record.port for record in reply.answer[0]} == {1, 2}
