"""A peer on a machine whose disk or resolver hangs, that sleeps, or where a task meets a bug."""

import asyncio
import logging
import os
import socket
import threading
import time
from unittest.mock import AsyncMock, Mock

import pytest

import quadpeer
from quadpeer.api.addresses import resolve
from quadpeer.api.key_file import write_new_key
from quadpeer.node.bootstrap import discovery
from quadpeer.node.bootstrap.interfaces import Shortage, is_own
from quadpeer.node.bootstrap.own_address import OwnAddress
from quadpeer.node.runtime.clocks import ClockJumps
from quadpeer.node.runtime.log import Log
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.node.transport import udp
from tests.node.services.test_offering import no_descriptor_to_spare
from tests.support import PATIENCE, PERIOD, eventually, free_port, legitimate, overlay

FAST = 0.05


def names_resolve_to(monkeypatch, hosts):
    def getaddrinfo(_host, port, **_):
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (ip, port)) for ip in hosts()]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)


@pytest.fixture
def hang():
    """Turns a file into one whose reader hangs."""
    writers = []

    def make(path):
        path.unlink(missing_ok=True)
        os.mkfifo(path)
        writers.append(os.open(path, os.O_RDWR))

    yield make
    for writer in writers:
        os.close(writer)


async def test_a_failed_job_is_logged_once_and_started_again(caplog):
    failures, job = Mock(), Mock(side_effect=[ValueError("bug"), ValueError("bug"), None])

    async def run():
        job()

    jobs = Supervisor(Log(), failures)
    jobs.keep("job", run)
    await eventually(lambda: not len(jobs))
    assert (job.call_count, failures.call_count) == (3, 2)
    assert caplog.text.count("a background task failed") == 1


async def test_a_hung_state_file_stops_neither_queries_nor_the_leave(tmp_path, hang):
    hang(tmp_path / "peers.json")
    async with quadpeer.Peer((0.5, 0.5), state_dir=tmp_path, period=FAST) as peer:
        assert (await peer.peers()).complete
    assert peer.state == "stopped"


async def test_a_hung_key_file_leaves_the_keys_as_they_were(tmp_path, hang):
    write_new_key(key := tmp_path / "key")
    async with overlay([(0.1, 0.1), (0.9, 0.9)], key_file=key, period=FAST) as (peer, _):
        await peer.reload_keys_off_loop()
        hang(key)
        with pytest.raises(quadpeer.QueryTimeout, match="key file"):
            await peer.reload_keys_off_loop(timeout=0.05)
        assert len((await peer.peers()).peers) == 2


async def test_a_hung_resolver_is_named_and_holds_few_threads(monkeypatch):
    released, before = threading.Event(), threading.active_count()
    names_resolve_to(monkeypatch, lambda: released.wait() and [])
    try:
        async with quadpeer.Peer((0, 0), join=["hung.example"], period=FAST, timeout=0.1) as peer:

            async def is_named():
                return "did not resolve in time" in ((await peer.status()).problem or "")

            await eventually(is_named)
            for _ in range(20):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(resolve(("hung.example", 1)), 0.001)
            assert threading.active_count() <= before + 4
    finally:
        released.set()


async def test_a_name_with_100_addresses_of_which_only_its_own_is_up(monkeypatch):
    names_resolve_to(monkeypatch, lambda: [f"127.0.0.{n}" for n in range(100, 0, -1)])
    for _ in range(3):
        port = free_port()
        options = {"listen": f"127.0.0.1:{port}", "join": [f"all.example:{port}"]}
        async with quadpeer.Peer((0, 0), period=FAST, **options) as peer:
            await peer.ready(PATIENCE)
            # Founding takes two periods, in which there are at most five rounds of nine requests.
            assert (await peer.status()).counters["datagrams_sent"] <= 5 * (9 + 2)


async def test_a_query_goes_on_in_the_core_that_replaces_its_own(monkeypatch):
    hosts, seed = ["127.0.0.1"], f"127.0.0.1:{free_port()}"
    names_resolve_to(monkeypatch, lambda: hosts)
    async with quadpeer.Peer((0, 0), advertise="me.example", join=[seed], period=FAST) as peer:
        search = asyncio.create_task(peer.search((1, 1), timeout=PATIENCE))
        for host in "127.0.0.2", "127.0.0.1":
            hosts[:] = [host]
            await eventually(lambda host=host: peer.address.startswith(host))
        async with quadpeer.Peer((1, 1), name="p0", listen=seed, period=FAST):
            assert (await search).peer.name == "p0"


async def test_a_suspension_counts_as_a_stall(monkeypatch):
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as (peer, _):
        placement, real = (
            peer._node.incarnations.current.core.links.placement,
            udp.seconds_suspended,
        )
        monkeypatch.setattr(placement, "on_stall", Mock(wraps=placement.on_stall))
        monkeypatch.setattr(udp, "seconds_suspended", lambda: real() + 3600)
        await eventually(lambda: placement.on_stall.called)
        assert (await peer.peers()).complete


async def test_a_join_is_one_line_and_another_period_one_warning_on_each_side(caplog):
    caplog.set_level(logging.INFO, "quadpeer")
    async with (
        overlay([(0.1, 0.1)], period=2 * FAST) as (seed,),
        quadpeer.Peer((0.9, 0.9), join=[seed.address], period=FAST) as joiner,
    ):
        await legitimate(seed, 2)
        await joiner.join(seed.address)
    assert caplog.text.count("a peer joins through this one") == 1
    assert caplog.text.count("another period") == 2


async def test_announcements_come_ever_more_rarely_and_end(monkeypatch):
    mdns, waits = Mock(), []

    async def sleep(seconds):
        waits.append(seconds)

    monkeypatch.setattr(discovery.asyncio, "sleep", sleep)
    await discovery._announce(mdns, Mock())
    assert (mdns.async_send.call_count, waits) == (8, [1, 2, 4, 8, 16, 32, 64])


@pytest.mark.parametrize("sign", ["suspension", "wall clock", "gap"])
async def test_a_snapshot_that_may_have_been_restored_gets_a_new_salt(sign, tmp_path, monkeypatch):
    write_new_key(key := tmp_path / "key")
    async with overlay([(0.1, 0.1), (0.9, 0.9)], key_file=key) as (peer, _):
        seal, suspended, wall = peer._node.incarnations._udp._seal, udp.seconds_suspended, time.time
        before = seal.seal(b"")[:18]
        if sign == "suspension":
            monkeypatch.setattr(udp, "seconds_suspended", lambda: suspended() + 0.05)
        elif sign == "wall clock":
            monkeypatch.setattr(time, "time", lambda: wall() + 60)
        else:
            time.sleep(2 * PERIOD)
        await eventually(lambda: seal.seal(b"")[:18] != before)
        await legitimate(peer, 2)


def test_clocks_that_run_evenly_show_no_jump():
    assert not ClockJumps(PATIENCE).noticed(time.monotonic())


async def test_a_peer_out_of_descriptors_does_not_take_its_address_for_gone(caplog):
    own = OwnAddress("127.0.0.1", ("127.0.0.1", 1), None, Log())
    await own.choose([])
    own._wanted_host = check = AsyncMock(wraps=own._wanted_host)
    following = asyncio.create_task(own.follow(FAST, Mock(), Mock()))
    with no_descriptor_to_spare():
        with pytest.raises(Shortage, match="too many open files"):
            is_own("127.0.0.1")
        await eventually(lambda: check.call_count > 2)
    assert (following.cancel(), own.problem, caplog.text) == (True, None, "")
