"""Junk, and more work than a peer takes."""

import asyncio
import socket
from random import Random
from unittest.mock import Mock

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.node.runtime import log
from quadpeer.protocol.base.messages import Ping, Search
from quadpeer.protocol.base.refs import Ref
from quadpeer.wire.datagrams import Codec
from scripts.measure.bare_client import BareClient
from scripts.measure.fuzz_targets import SPACE
from tests.support import eventually, overlay


async def counter_reaches(peer, name, count):
    async def reached():
        return (await peer.status()).counters[name] >= count

    await eventually(reached)


async def edges_of(peer):
    status = await peer.status()
    return status.left, status.right, status.quad, status.peer.tags


async def test_a_thousand_junk_datagrams_and_empty_connections_change_nothing(caplog):
    rng = Random(1)
    async with overlay([(0.1, 0.1), (0.9, 0.9)]) as (peer, _):
        address, before, tasks = (
            parse_address(peer.address),
            await edges_of(peer),
            asyncio.all_tasks(),
        )
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            for number in range(1000):
                udp.sendto(b"\xc1\0" + rng.randbytes(rng.randrange(1500)), address)
                with socket.create_connection(address) as tcp:
                    tcp.sendall(b"GET / HTTP/1.1\r\n" * (number % 10 == 0))
                await asyncio.sleep(0)
        await counter_reaches(peer, "datagrams_malformed", 1000)
        await counter_reaches(peer, "frames_malformed", 100)
        await eventually(lambda: asyncio.all_tasks() <= tasks)
        assert await edges_of(peer) == before
    assert 2 <= len(caplog.records) <= 6
    assert "Traceback" not in caplog.text


def test_repeated_warnings_are_summed_up(monkeypatch, caplog):
    monkeypatch.setattr(log, "_SUMMARY_SECONDS", 0)
    warnings = log.Log()
    for _ in range(100):
        warnings.recurring("dropped", "junk")
    for _ in range(3):
        warnings.summarize_if_due()
    assert caplog.messages == [
        "dropped cause='junk'",
        "dropped cause='junk' repeats_in_last_minute=99",
    ]


async def test_idlers_make_room_for_clients_and_clients_are_refused_at_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 2)
    async with overlay([(0.5, 0.5)]) as (peer,):
        idlers = [await asyncio.open_connection(*parse_address(peer.address)) for _ in range(2)]
        async with quadpeer.connect(peer.address), quadpeer.connect(peer.address):
            for reader, writer in idlers:
                assert await reader.read() == b""
                writer.close()
            with pytest.raises(quadpeer.Overloaded, match="limit of connections"):
                await quadpeer.connect(peer.address).status()


async def test_a_connection_that_never_greets_is_closed(monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_SECONDS", 0.05)
    async with overlay([(0.5, 0.5)]) as (peer,):
        reader, writer = await asyncio.open_connection(*parse_address(peer.address))
        assert await reader.read() == b""
        writer.close()
        await counter_reaches(peer, "connections_refused", 1)


@pytest.mark.parametrize(
    ("limit", "op"),
    [("QUERIES", "search"), ("REGION_QUERIES", "nearest"), ("REQUESTS_PER_CONNECTION", "search")],
)
async def test_queries_past_a_limit_are_refused_at_once(limit, op, monkeypatch):
    monkeypatch.setattr(limits, limit, 3)
    async with quadpeer.Peer((0.5, 0.5), join=["127.0.0.1:9"]) as never_answers:
        connection = await BareClient.open(never_answers.address)
        ids = [connection.request(op, position=[0, 0], timeout=600) for _ in range(4)]
        refusal = await connection.next_frame()
        connection.close()
    assert (refusal["id"], refusal["error"]) == (ids[-1], "Overloaded")
    assert "already has 3" in refusal["message"]


async def test_requests_with_absurd_values_are_refused_and_the_connection_goes_on():
    absurd = [
        None,
        -1,
        2**64 - 1,
        float("nan"),
        "",
        "\0",
        b"\xff",
        [],
        [[1]],
        [None, {}],
        {"a": []},
        True,
    ]
    valid = {
        "position": [0.5, 0.5],
        "radius": 1,
        "k": 1,
        "payload": b"",
        "address": "not an address",
    }
    arguments = [*valid, "op", "tags", "box", "timeout", "trace", "set", "delete", "payload_id"]
    async with overlay([(0.5, 0.5)]) as (peer,):
        connection = await BareClient.open(peer.address)
        for op in ("search", "nearest", "within", "peers", "send", "tags", "join"):
            for name in arguments:
                for value in absurd:
                    connection.request(**{"op": op, **valid, name: value})
                    assert (await connection.next_frame()).get("error") in (None, "InvalidInput")
        connection.close()
        assert (await peer.status()).counters["internal_errors"] == 0


async def test_a_burst_that_outlasts_the_timers_does_not_collapse_into_repeats():
    rng = Random(1)
    async with overlay([(rng.random(), rng.random()) for _ in range(32)], period=0.1) as peers:
        pairs = [(a, b) for a in peers for b in peers] * 3
        found = await asyncio.gather(*(a.search(b.position) for a, b in pairs))
    assert [result.peer.name for result in found] == [b.name for _, b in pairs]


async def test_overload_sheds_queries_and_not_upkeep():
    async with overlay([(0.5, 0.5)]) as (peer,):
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind(("127.0.0.1", 0))
            udp.setblocking(False)
            other, codec = (
                Ref(0, 1, "other", (0.1, 0.1), udp.getsockname()),
                Codec("default", SPACE, 1),
            )
            peer._node.incarnations.current._busy_until = float("inf")
            instance = int((await peer.status()).instance, 16)
            for message in (Search(1, other, 0, 64), Ping(other, 2.5, False)):
                udp.sendto(codec.encode(instance, message), parse_address(peer.address))
            reply = codec.decode(await asyncio.get_running_loop().sock_recv(udp, 2048))
        assert reply.stamp == 2.5
        assert (await peer.status()).counters["queries_shed"] == 1


async def test_a_full_send_queue_drops_datagrams_and_the_socket_keeps_serving(monkeypatch):
    async with overlay([(0.1, 0.1), (0.9, 0.9)], period=1) as (peer, other):
        with monkeypatch.context() as patch:
            full = Mock(
                wraps=peer._node.incarnations._udp._udp, sendto=Mock(side_effect=BlockingIOError)
            )
            patch.setattr(peer._node.incarnations._udp, "_udp", full)
            search = asyncio.create_task(peer.search(other.position))
            await counter_reaches(peer, "send_errors", 1)
        assert (await search).peer.name == other.name
