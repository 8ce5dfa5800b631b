"""Offers and drains under edits, bad disks and restarts."""

import asyncio
import json
import signal
import threading
import time

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.offers import InstanceId
from quadpeer.cli.running.services import Offerer, Planned
from quadpeer.node.services import offers_file
from quadpeer.node.services.checks import parse_check
from quadpeer.node.services.health import monitor, probes
from tests.support import PATIENCE, PERIOD, cli, eventually, free_port, overlay


def start(folder, **options):
    return quadpeer.Peer((0.5, 0.5), state_dir=folder, period=0.05, **options)


async def shown(peer):
    instances = (await peer.status()).instances
    return sorted((i.service, int(i.endpoint[10:]), i.weight, i.state) for i in instances)


def plan(port, weight=1):
    return {InstanceId("web", None, port): Planned(weight)}


@pytest.mark.parametrize("restarts", [False, True])
async def test_an_override_ends_with_its_instance_and_yields_to_an_edit(tmp_path, restarts):
    for edit, expected in (plan(80), (80, 3)), (plan(80, 5), (80, 5)), (plan(81), (81, 1)):
        folder = tmp_path / str(expected)
        async with start(folder) as peer, quadpeer.connect(peer.address) as client:
            (offerer := Offerer(peer)).apply(plan(80))
            await client.offer("web", port=80, weight=3)
            if not restarts:
                offerer.apply(edit)
                assert await shown(peer) == [("web", *expected, "healthy")]
        async with start(folder) as peer:
            Offerer(peer).apply(edit)
            assert await shown(peer) == [("web", *expected, "healthy")]


async def test_a_renewal_on_a_full_disk_keeps_the_offer_and_warns(tmp_path, disk):
    async with start(tmp_path) as peer, quadpeer.connect(peer.address) as client:
        await client.offer("web", port=80, ttl="1h")
        disk.become("full")
        assert "No space" in (await client.offer("web", port=80, ttl="2h")).warning
        (offered,) = peer.offering.offered.values()
        assert offered.lapses_at > time.monotonic() + 3600


async def test_a_refused_offer_never_appears_and_leaves_no_thread(tmp_path, disk):
    async with start(tmp_path) as peer, quadpeer.connect(peer.address) as client:
        disk.become("hung")
        threads, client._timeout = threading.active_count(), 0.05
        for port in range(80, 90):
            with pytest.raises(quadpeer.QuadpeerError):
                await client.offer("web", port=port)
        await eventually(lambda: not peer.offering._store._new)
        assert disk.waiting == 1
        await eventually(lambda: threading.active_count() <= threads + 1)
        disk.become("well")
    async with start(tmp_path) as peer:
        assert await shown(peer) == []


async def test_changes_during_a_save_apply_once_and_the_programs_are_saved(tmp_path, disk):
    async with start(tmp_path) as peer, quadpeer.connect(peer.address, timeout=PATIENCE) as client:
        await client.offer("web", port=80)
        await client.offer("db", port=81)
        disk.become("hung")
        draining = asyncio.create_task(client.drain())
        await eventually(lambda: disk.waiting)
        later = asyncio.gather(peer.resume(), peer.withdraw("db"))
        await asyncio.sleep(0)
        disk.become("well")
        await asyncio.gather(draining, later)
        assert await shown(peer) == [("web", 80, 1, "healthy")]
    async with start(tmp_path) as peer:
        assert await shown(peer) == [("web", 80, 1, "healthy")]


async def test_a_drain_ends_with_the_last_instance(tmp_path):
    async with start(tmp_path) as peer, quadpeer.connect(peer.address) as client:
        (offerer := Offerer(peer)).apply(plan(80))
        await client.drain("web")
        offerer.apply(plan(81))
        assert await shown(peer) == [("web", 81, 1, "draining")]
        offerer.apply({})
        offerer.apply(plan(80))
        assert await shown(peer) == [("web", 80, 1, "healthy")]


async def test_a_state_directory_serves_one_peer_at_a_time(tmp_path):
    async with start(tmp_path):
        with pytest.raises(quadpeer.QuadpeerError, match="another peer is using"):
            await start(tmp_path).__aenter__()
    async with start(tmp_path) as peer:
        await peer.ready(PATIENCE)


@pytest.mark.parametrize("bad", [7, {"name": "a b"}, {"name": "x", "check": {"future": 1}}])
async def test_a_bad_record_costs_only_itself(tmp_path, bad):
    content = {"version": 1, "offers": [bad, {"name": "web", "port": 80}], "drains": {"*": "why"}}
    (tmp_path / "offers.json").write_text(json.dumps(content))
    async with start(tmp_path) as peer:
        assert await shown(peer) == [("web", 80, 1, "draining")]


async def test_an_offer_with_a_ttl_outlasts_a_step_of_the_clock(tmp_path, monkeypatch):
    async with start(tmp_path) as peer, quadpeer.connect(peer.address) as client:
        await client.offer("web", port=80, ttl="1h")
    monkeypatch.setattr(offers_file.time, "time", lambda real=time.time: real() + 86_400)
    async with start(tmp_path) as peer:
        assert await shown(peer) == [("web", 80, 1, "healthy")]


def test_far_too_many_instances_are_refused_before_they_are_read(tmp_path, monkeypatch):
    ports = range(1, 30_000)
    (config := tmp_path / "peer.toml").write_text(f"at = '0.5,0.5'\nservices.web = {[*ports]}")
    assert f"limit of {limits.INSTANCES}" in cli("run", "--config", config, "--validate").stderr
    read, read_offer = [], offers_file.read_offer
    monkeypatch.setattr(offers_file, "read_offer", lambda r: read.append(r) or read_offer(r))
    offers = [{"name": "web", "port": port} for port in ports]
    _, faults = offers_file.decode(json.dumps({"offers": offers, "drains": {}}).encode())
    assert len(read) == 2 * limits.INSTANCES
    assert "more than the limit" in faults[0]


async def test_a_watch_sees_a_change_of_weight():
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as (watcher, peer):
        await peer.offer("web", port=80)
        async with watcher.watch(service="web") as watch:
            async for event in watch:
                if isinstance(event, quadpeer.Synced):
                    await peer.offer("web", port=80, weight=7)
                if isinstance(event, quadpeer.Updated):
                    break
    assert event.peer.services["web"] == {"port": 80, "weight": 7}


@pytest.mark.parametrize("promise", ["Content-Length: 5", "Transfer-Encoding: chunked"])
async def test_a_body_that_never_comes_fails_the_check(promise):
    async def head_only(reader, writer):
        writer.write(f"HTTP/1.1 200 OK\r\n{promise}\r\n\r\n".encode())
        await reader.read()
        writer.close()

    async with await asyncio.start_server(head_only, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        assert await probes.probe(parse_check(url, 80, {}), "127.0.0.1", 0.1)


@pytest.mark.parametrize(
    ("settings", "results", "verdicts"),
    [({}, "+--+---+", "++-++--+"), ({"rise": 2, "fall": 1}, "-+---++-", "------+-")],
)
async def test_rise_and_fall_count_results_in_a_row(monkeypatch, settings, results, verdicts):
    seen, left = [], list(results)

    async def probe(*_):
        if len(left) < len(results):
            seen.append("+" if (await shown(peer))[0][3] == "healthy" else "-")
        if not left:
            await asyncio.Event().wait()
        return None if left.pop(0) == "+" else "it failed"

    monkeypatch.setattr(monitor, "probe", probe)
    async with start(None) as peer, quadpeer.connect(peer.address) as client:
        await client.offer("web", port=80, health="tcp", interval=0.05, **settings)
        await eventually(lambda: len(seen) == len(results))
    assert "".join(seen) == verdicts


async def test_resume_waits_for_a_check_that_passes_anew(run_peer):
    port, address = free_port(), f"127.0.0.1:{free_port()}"
    server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", port)
    resume = "resume", "--via", address, "--wait"
    waiting = asyncio.create_task(asyncio.to_thread(cli, *resume, PATIENCE))  # it has not started
    peer = run_peer("a", "0.5,0.5", "--service", f"web={port}", listen=address, period=PERIOD)
    assert (await waiting).returncode == 0
    async with quadpeer.connect(address) as client:
        await client.offer("web", port=port, health="tcp", interval="1h")
        (drained,) = await client.drain()
    assert (drained.drained_by, drained.drained_at[-1]) == ("127.0.0.1", "Z")
    server.close()  # the verdict is still "healthy", and would be for an hour
    failed = await asyncio.to_thread(cli, *resume, "1s")
    assert failed.returncode == 1
    assert f"web={port} is not healthy" in failed.stderr
    assert peer.stop(signal.SIGTERM) == 0
