"""Calls, bodies and streams, between a connection and a server whose operations are the tests'."""

import asyncio
import contextlib
import socket
from collections import Counter
from random import Random
from unittest.mock import Mock

import pytest

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import format_address, parse_address
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.dialects import FOR_REQUESTS
from quadpeer.rpc.dispatch import Budget, Operation
from quadpeer.rpc.errors import Lost, NotSent
from quadpeer.rpc.inbound import SocketReader
from quadpeer.rpc.server import Server
from scripts.measure.bare_client import BareClient
from tests.support import PATIENCE, eventually

MOST = 8 << 20


class Service:
    def __init__(self):
        self.budget, self.began, self.items_sent = Budget(), 0, 0

    def hello(self, _):
        return {"space": "unit", "dimensions": 2, "address": self.address}

    def router(self, caller):
        self.caller = caller
        operations = {
            "measure": Operation(self.measure, self.budget, MOST),
            "list": Operation(self.list),
            "hang": Operation(self.hang),
            "count": Operation(self.count),
        }
        return lambda head: operations[head["op"]]

    async def finish(self, _):
        pass

    async def measure(self, call):
        return [{"result": {"hash": hash(call.body)}}]

    async def list(self, call):
        self.began += 1
        return [{"result": {"values": list(range(call.head["length"])), "other": 1}}]

    async def hang(self, _):
        self.began += 1
        await asyncio.Event().wait()

    async def count(self, call):
        for number in range(call.head["to"]):
            await call.send({"number": number, "padding": bytes(1000)})
            self.items_sent += 1
        return [{"result": {}}]


@pytest.fixture
async def service():
    service, tcp = Service(), socket.create_server(("127.0.0.1", 0))
    service.address = format_address(tcp.getsockname())
    service.server = Server(service, (), counters := Counter(), Mock())
    await service.server.start(tcp)
    async with asyncio.timeout(PATIENCE):
        yield service
    await service.server.stop()
    assert not counters["internal_errors"]


@contextlib.asynccontextmanager
async def connected(service, **hello):
    connection = await Connection.open(parse_address(service.address), (), None, PATIENCE, **hello)
    with contextlib.closing(connection):
        yield connection


async def result(connection, op, body=None, seconds=PATIENCE, **arguments):
    deadline = asyncio.get_running_loop().time() + seconds
    return (await connection.call({"op": op, **arguments}, deadline, body))[-1]["result"]


async def test_bodies_of_megabytes_arrive_whole_and_a_longer_one_is_refused(service):
    async with connected(service) as connection:
        for size in (0, 12_288, 12_289, 5_000_000):
            body = Random(size).randbytes(size)
            assert await result(connection, "measure", body) == {"hash": hash(body)}
        with pytest.raises(quadpeer.InvalidInput, match=f"the limit is {MOST}"):
            await result(connection, "measure", bytes(MOST + 1))
        assert await result(connection, "measure", b"") == {"hash": hash(b"")}
    await eventually(lambda: service.budget == Budget())


async def test_an_unfinished_body_holds_its_budget_only_for_a_time(service, monkeypatch):
    monkeypatch.setattr(limits, "SERVED_BYTES", MOST)
    with contextlib.closing(await BareClient.open(service.address)) as client:
        monkeypatch.setattr(limits, "IDLE_SECONDS", 0.3)
        client.request("measure", payload=b"x", size=MOST)
        refused = client.request("measure", payload=b"x", size=2)
        frame = await client.next_frame()
        assert (frame["id"], frame["error"]) == (refused, "Overloaded")
        await eventually(lambda: service.budget == Budget())
        assert service.server.connections


async def test_a_list_too_long_for_a_frame_arrives_in_order(service):
    async with connected(service) as connection:
        for length in (128, 129, limits.MATCHES):
            expected = {"values": list(range(length)), "other": 1}
            assert await result(connection, "list", length=length) == expected


async def test_arguments_that_cannot_be_sent_fail_only_their_own_call(service):
    async with connected(service) as connection:
        for value, cause in ((object(), "cannot be sent"), (bytes(20_000), "longer than")):
            with pytest.raises(quadpeer.InvalidInput, match=cause):
                await result(connection, "list", length=value)
        assert (await result(connection, "list", length=1))["values"] == [0]


@pytest.mark.parametrize(("hello", "sent"), [({}, Lost), (FOR_REQUESTS, quadpeer.QueryTimeout)])
async def test_a_lost_connection_tells_sent_calls_from_queued(service, monkeypatch, hello, sent):
    monkeypatch.setattr(limits, "REQUESTS_PER_CONNECTION", 2)
    monkeypatch.setattr(limits, "WINDOW_REQUESTS", 1)
    async with connected(service, **hello) as connection:
        calls = [asyncio.create_task(result(connection, "hang")) for _ in range(2)]
        await eventually(lambda: service.began)
        next(iter(service.server.connections)).transport.abort()
        errors = await asyncio.gather(*calls, return_exceptions=True)
    assert ([type(error) for error in errors], service.began) == ([sent, NotSent], 1)


async def test_an_abandoned_query_gives_up_its_place_in_the_window(service, monkeypatch):
    monkeypatch.setattr(limits, "REQUESTS_PER_CONNECTION", 2)
    async with connected(service) as connection:
        hanging = asyncio.create_task(result(connection, "hang"))
        queued = asyncio.create_task(result(connection, "list", length=0))
        await eventually(lambda: service.began)
        hanging.cancel()
        assert (await queued)["values"] == []


async def test_a_slow_consumer_holds_a_stream_back_and_misses_nothing(service):
    async with connected(service) as connection:
        items = connection.stream({"op": "count", "to": 20_000})
        accepted = next(iter(service.server.connections))
        await eventually(lambda: not connection.transport.is_reading())
        await eventually(lambda: not accepted.writable.is_set())
        assert service.items_sent < 20_000
        assert [item["number"] async for item in items] == list(range(20_000))


async def test_a_client_that_never_reads_is_closed(service, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_SECONDS", 0.2)
    with contextlib.closing(await BareClient.open(service.address)) as client:
        client.request("count", to=1_000_000)
        await eventually(lambda: not service.server.connections)
    assert 0 < service.items_sent < 100_000


async def test_calls_that_came_before_the_end_of_the_input_still_start(service):
    with contextlib.closing(await BareClient.open(service.address)) as client:
        for _ in range(5):
            client.request("list", length=0)
        client.writer.write_eof()
        await client.reader.read()
    assert service.began == 5


async def test_an_operation_knows_whether_its_caller_is_on_this_machine(service):
    async with connected(service):
        assert service.caller.is_local
    inbound = SocketReader(Mock(), Mock())
    for far, near, is_local in (
        ("192.0.2.1", "192.0.2.1", True),
        ("192.0.2.2", "192.0.2.1", False),
        ("::ffff:127.0.0.1", "::ffff:127.0.0.2", True),
        ("::ffff:192.0.2.2", "::ffff:192.0.2.1", False),
        ("2001:db8::2", "2001:db8::1", False),
    ):
        inbound.transport = Mock(get_extra_info={"peername": (far, 1), "sockname": (near, 2)}.get)
        assert inbound.is_local == is_local
