"""`quadpeer run` under signals: crashes, restarts, freezes and leaves of real processes."""

import asyncio
import contextlib
import json
import signal
from itertools import cycle

import pytest

import quadpeer
from quadpeer import limits
from tests.support import PATIENCE, cli, eventually, free_port, legitimate, overlay

STAYING = [(0.1, 0.1), (0.3, 0.9), (0.6, 0.6), (0.9, 0.2)]


async def blocking(function, *arguments):
    """The peers in this process must go on running meanwhile."""
    return await asyncio.to_thread(function, *arguments)


async def address_of(process):
    return await blocking(lambda: process.address)


@contextlib.asynccontextmanager
async def continuous_searches(peers):
    answers = []

    async def search_on():
        for origin, target in cycle([(a, b) for a in peers for b in peers if a is not b]):
            answers.append((await origin.search(target.position)).peer.name == target.name)
            await asyncio.sleep(0.002)

    async with asyncio.TaskGroup() as group:
        searcher = group.create_task(search_on())
        yield
        searcher.cancel()
    assert answers
    assert all(answers)


async def test_a_rolling_restart_fails_no_search(run_peer):
    spots = {"a": "0.2,0.2", "b": "0.55,0.9", "c": "0.6,0.7"}
    seed = run_peer("seed", "0.5,0.5", period=0.5)
    join = "--join", await address_of(seed)
    # The processes start first, so that the staying peers' edges lead through them.
    processes = {
        name: run_peer(name, at, *join, listen=f"127.0.0.1:{free_port()}", period=0.5)
        for name, at in spots.items()
    }
    for process in processes.values():
        await blocking(process.wait_for, "ready")
    async with contextlib.AsyncExitStack() as stack:
        peers = [quadpeer.Peer(at, join=join[1:], period=0.5, timeout=30) for at in STAYING]
        for peer in peers:
            await stack.enter_async_context(peer)
        await legitimate(peers[0], 8)
        async with continuous_searches(peers):
            for (name, process), how in zip(
                processes.items(), cycle([signal.SIGTERM, signal.SIGINT]), strict=False
            ):
                assert await blocking(process.stop, how) == 0
                run_peer(name, spots[name], *join, listen=process.address, period=0.5)
                await legitimate(peers[0], 8)


@pytest.mark.parametrize(("same_address", "with_state"), [(True, False), (False, True)])
async def test_a_killed_peer_is_replaced_and_its_restart_has_one_entry(
    run_peer, tmp_path, same_address, with_state
):
    async with overlay(STAYING) as peers, continuous_searches(peers):
        join, state = ("--join", peers[0].address), ("--state-dir", tmp_path / "state")
        victim = run_peer("victim", "0.5,0.5", *join, *state, listen=f"127.0.0.1:{free_port()}")
        await legitimate(peers[0], 5)
        await eventually((tmp_path / "state/peers.json").exists)
        victim.stop(signal.SIGKILL)
        await legitimate(peers[0], 4)
        listen = victim.address if same_address else "127.0.0.1:0"
        reborn = run_peer("victim", "0.5,0.5", *(state if with_state else join), listen=listen)
        await legitimate(peers[0], 5)
        entries = [p.address for p in (await peers[1].peers()).peers if p.name == "victim"]
        assert entries == [reborn.address]


async def test_check_names_the_edges_that_lead_to_a_dead_peer(run_peer, monkeypatch):
    monkeypatch.setattr(limits, "LEAVE_SECONDS", 0.1)
    async with overlay(STAYING[:1], period=60) as (peer,):  # too slow to notice
        victim = run_peer("victim", "0.9,0.9", "--join", peer.address)
        await blocking(victim.wait_for, "reachable at")
        await eventually(lambda: peer._node.incarnations.current.core.table.neighbours[1])
        victim.stop(signal.SIGKILL)
        result = await blocking(cli, "check", "--via", peer.address)
    assert result.returncode == 1
    assert f"victim: no peer at {victim.address}" in result.stdout
    assert (
        f"p0: right is victim at {victim.address}, which is not there, and should be nobody"
        in result.stdout
    )


async def test_a_frozen_peer_comes_back_and_evicts_no_one(run_peer):
    async with overlay(STAYING) as peers:
        frozen = run_peer("frozen", "0.5,0.5", "--join", peers[0].address)
        await legitimate(peers[0], 5)
        frozen.popen.send_signal(signal.SIGSTOP)
        tables = [peer._node.incarnations.current.core.table for peer in peers]
        await eventually(lambda: all(w.name != "frozen" for t in tables for w in t.routes()))
        await legitimate(peers[0], 4)
        frozen.popen.send_signal(signal.SIGCONT)
        await legitimate(peers[0], 5)
        assert (await peers[0].status_at(frozen.address)).counters["evictions"] == 0


def test_sigterm_ends_a_peer_whose_neighbour_is_frozen(run_peer):
    frozen = run_peer("frozen", "0.1,0.1")
    leaver = run_peer("leaver", "0.9,0.9", "--join", frozen.address, "--log-format", "json")
    leaver.wait_for('"ready"')
    frozen.popen.send_signal(signal.SIGSTOP)
    assert leaver.stop() == 0
    events = [json.loads(line)["event"] for line in leaver.stderr.splitlines()]
    assert (events[-1], "leaving" in events) == ("stopped", True)


def test_a_twin_exits_with_a_clear_message(run_peer):
    first = run_peer("same", "0.1,0.1")
    second = run_peer("same", "0.1,0.1", "--join", first.address)
    assert second.popen.wait(PATIENCE) == 1
    assert second.stderr.splitlines()[-1].startswith(
        "quadpeer: a live peer named 'same' already has"
    )
    assert first.popen.poll() is None


def test_sighup_reads_the_key_file_again(run_peer, tmp_path):
    key, new = tmp_path / "key", tmp_path / "new"
    assert [cli("keygen", path).returncode for path in (key, new)] == [0, 0]
    peer = run_peer("peer", "0.1,0.1", "--key-file", key)
    assert "wrong key" in cli("status", "--via", peer.address, "--key-file", new).stderr
    for content, line in (
        ("junk", "the keys stay as they were"),
        (new.read_text(), "keys reloaded"),
    ):
        key.write_text(content)
        peer.popen.send_signal(signal.SIGHUP)
        peer.wait_for(line)
    assert cli("status", "--via", peer.address, "--key-file", new).returncode == 0
