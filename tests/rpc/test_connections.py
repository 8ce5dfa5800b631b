"""Strangers, silent peers and slow links, on a peer's TCP port."""

import asyncio
import contextlib
import os
import signal
import socket

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import format_address, parse_address
from quadpeer.api.events import Disconnected, Reconnected
from quadpeer.api.key_file import write_new_key
from quadpeer.node.service import OPERATIONS, PeerService
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.errors import TcpBlocked
from quadpeer.rpc.inbound import SocketReader
from quadpeer.wire import UDP_TEST_REPLY
from scripts.measure.strangers import greetings
from tests.support import PATIENCE, eventually, free_port


@pytest.fixture
def short_silence(monkeypatch):
    monkeypatch.setattr(limits, "SILENCE_SECONDS", 0.9)


@pytest.fixture
async def peer():
    async with quadpeer.Peer((0.5, 0.5)) as lone:
        yield lone


@contextlib.asynccontextmanager
async def far_away(address, delay):
    """The address of a relay that holds back whatever the peer says."""

    async def copy(reader, writer, seconds):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                await asyncio.sleep(seconds)
                writer.write(data)

    async def relay(reader, writer):
        peers_reader, peers_writer = await asyncio.open_connection(*parse_address(address))
        await asyncio.gather(copy(reader, peers_writer, 0), copy(peers_reader, writer, delay))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        yield format_address(server.sockets[0].getsockname())


async def watching(client):
    events = client.events()
    await client.send((0.5, 0.5), b"first")
    assert (await anext(events)).payload == b"first"
    return events


async def test_strangers_are_read_a_little_at_a_time_and_clients_are_served(tmp_path, monkeypatch):
    write_new_key(key_file := tmp_path / "key")
    read, pass_on = {}, SocketReader.pass_on

    def counted(inbound, data):
        read[inbound] = read.get(inbound, 0) + len(data)
        pass_on(inbound, data)

    monkeypatch.setattr(SocketReader, "pass_on", counted)
    async with quadpeer.Peer((0.5, 0.5), key_file=key_file) as peer:
        with contextlib.ExitStack() as stack:
            for greeting in greetings().values():
                stranger = socket.create_connection(parse_address(peer.address))
                stack.enter_context(stranger).setblocking(False)
                stranger.send(greeting)
            async with quadpeer.connect(peer.address, key_file=key_file) as client:
                assert (await client.search((0.5, 0.5))).peer.name == peer.name
    assert len(read) == len(greetings()) + 1
    assert max(read.values()) <= 8 * limits.GREETING_BYTES


async def test_a_frozen_peer_is_noticed_and_found_again(run_peer, short_silence, caplog):
    process = run_peer("frozen", "0.5,0.5")
    async with (
        quadpeer.connect(process.address) as client,
        quadpeer.connect(client.address) as idle,
    ):
        events = await watching(client)
        process.popen.send_signal(signal.SIGSTOP)
        assert await anext(events) == Disconnected(
            f"the connection to {client.address} has gone silent"
        )
        await eventually(lambda: "has gone silent" in caplog.text)
        process.popen.send_signal(signal.SIGCONT)
        assert isinstance(await anext(events), Reconnected)
        await idle.send((0.5, 0.5), b"again")
        assert (await anext(events)).payload == b"again"
        await idle.leave()
        assert [event async for event in events] == []


async def test_a_killed_peer_gets_one_timeout_to_start_again(run_peer):
    address = f"127.0.0.1:{free_port()}"
    process = run_peer("killed", "0.5,0.5", listen=address)
    async with (
        quadpeer.connect(process.address, timeout=1) as hasty,
        quadpeer.connect(address, timeout=PATIENCE) as patient,
    ):
        ending = await watching(hasty)
        lasting = patient.events()
        first = asyncio.ensure_future(anext(lasting))
        await eventually(lambda: send_until_heard(hasty, first))
        process.stop(signal.SIGKILL)
        with pytest.raises(quadpeer.Unreachable, match="was closed"):
            async for event in ending:
                assert event.kind == "received"
        async with quadpeer.Peer((0.5, 0.5), listen=address):
            while (event := await anext(lasting)).kind == "received":
                pass
            assert (event.kind, (await anext(lasting)).kind) == ("disconnected", "reconnected")
        await lasting.aclose()


async def send_until_heard(sender, first):
    await sender.send((0.5, 0.5), b"")
    return first.done()


async def test_pings_keep_a_quiet_connection_and_leave_it_idle(peer, short_silence, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_SECONDS", 1.2)
    connection = await Connection.open(parse_address(peer.address), (), None, PATIENCE)
    connection.on_close.append((losses := []).append)
    await eventually(lambda: losses)
    assert losses == [f"the connection to {peer.address} was closed"]
    assert (await peer.status()).counters["requests"] == 0


async def test_asking_a_far_peer_follows_the_timeout(peer):
    async with far_away(peer.address, 1.1) as far:
        async with quadpeer.connect(peer.address, timeout=20) as client:
            assert (await client.status_at(far)).peer.name == peer.name
        async with quadpeer.connect(peer.address, timeout=0.3) as client:
            with pytest.raises(quadpeer.Unreachable, match="does not answer"):
                await client.status_at(far)


async def test_the_peer_waits_for_a_hello_as_long_as_the_client_does(peer, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_SECONDS", 0.2)
    async with far_away(peer.address, 0.3) as far, quadpeer.connect(far, timeout=20) as client:
        assert client.space == "unit"


async def test_blocked_tcp_is_told_from_a_missing_peer_far_away(monkeypatch):
    loop = asyncio.get_running_loop()

    async def refused_from_afar(*_, **__):
        await asyncio.sleep(0.3)
        raise ConnectionRefusedError

    class FarPeer(asyncio.DatagramProtocol):
        def datagram_received(self, _, source):
            loop.call_later(0.3, udp.sendto, UDP_TEST_REPLY, source)

    udp, _ = await loop.create_datagram_endpoint(FarPeer, ("127.0.0.1", 0))
    monkeypatch.setattr(loop, "create_connection", refused_from_afar)
    with contextlib.closing(udp), pytest.raises(TcpBlocked):
        await Connection.open(udp.get_extra_info("sockname"), (), None, 20)


async def test_a_key_file_that_hangs_runs_into_the_timeout(peer, tmp_path):
    os.mkfifo(key_file := tmp_path / "key")
    with pytest.raises(quadpeer.Unreachable, match="could not be read in time"):
        await quadpeer.connect(peer.address, key_file=key_file, timeout=0.1).status()
    key_file.write_text("")


async def test_a_bug_in_a_connection_is_logged_and_counted(peer, monkeypatch, caplog):
    async def unsendable(*_):
        return {"value": object()}

    monkeypatch.setitem(OPERATIONS, "status", unsendable)
    async with quadpeer.connect(peer.address) as client:
        with pytest.raises(quadpeer.QuadpeerError, match="met a bug"):
            await client.status()
    monkeypatch.setattr(PeerService, "hello", lambda *_: 1 / 0)
    with pytest.raises(quadpeer.Unreachable):
        await quadpeer.connect(peer.address).status()
    assert (await peer.status()).counters["internal_errors"] == 2
    assert "ZeroDivisionError" in caplog.text


async def test_closing_a_client_ends_a_first_call_that_waits_for_its_greeting():
    accepted = asyncio.Queue()
    silent = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0)
    async with silent, asyncio.timeout(PATIENCE):
        client = quadpeer.connect(format_address(silent.sockets[0].getsockname()))
        call = asyncio.create_task(client.status(timeout=2 * PATIENCE))
        reader, writer = await accepted.get()
        with contextlib.closing(writer):
            await client.close()
            with pytest.raises(quadpeer.Unreachable, match="has been closed"):
                await call
            await reader.read()  # returns when the client's end is closed


async def test_no_connection_outlives_a_close_at_any_step_of_a_first_call(peer, monkeypatch):
    transports, connection_made = [], Connection.connection_made

    def recorded(connection, transport):
        transports.append(transport)
        connection_made(connection, transport)

    monkeypatch.setattr(Connection, "connection_made", recorded)
    steps, is_answered = 0, False
    while not is_answered:
        client = quadpeer.connect(peer.address)
        call = asyncio.create_task(client.status())
        for _ in range(steps := steps + 1):
            await asyncio.sleep(0)
        await client.close()
        with contextlib.suppress(quadpeer.Unreachable):
            is_answered = bool(await call)
        assert all(transport.is_closing() for transport in transports), steps
    assert len(transports) > 1


async def test_the_key_proves_a_member_and_not_which_one(tmp_path):
    """docs/internals/security.md says so: a port forward that has no key decides which peer is
    asked."""
    write_new_key(key := tmp_path / "key")
    async with (
        quadpeer.Peer((0.5, 0.5), key_file=key) as peer,
        far_away(peer.address, 0) as forward,
        quadpeer.connect(forward, key_file=key) as client,
    ):
        assert (await client.status()).peer.address == peer.address != forward
