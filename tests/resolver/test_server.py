"""The port: its addresses, its connections and their limits."""

import asyncio
import contextlib
import re
import socket
import sys

import dns.asyncquery
import dns.message
import dns.query
import pytest
from dns.rcode import Rcode

import quadpeer
from quadpeer import limits
from quadpeer.resolver.server import serve
from tests.resolver.fakes import Source
from tests.support import PATIENCE, eventually, wait_for

WEB, SLOW = "web.service.quadpeer.internal", "slow.service.quadpeer.internal"


@pytest.fixture
def source():
    return Source()


@pytest.fixture
async def port(source, caplog):
    async with serve("0", lambda: source) as address:
        assert address.startswith("127.0.0.1:")
        yield int(address.rpartition(":")[2])
    assert [r.message for r in caplog.get_records("call") if r.name == "asyncio"] == []


async def ask(port, name=WEB, kind="A", host="127.0.0.1", send=dns.asyncquery.udp):
    return await send(dns.message.make_query(name, kind), host, PATIENCE, port)


def framed(name, id):
    return dns.message.make_query(name, "A", id=id).to_wire(prepend_length=True)


async def next_reply(reader):
    length = int.from_bytes(await reader.readexactly(2))
    return dns.message.from_wire(await reader.readexactly(length))


@contextlib.asynccontextmanager
async def connection(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        yield reader, writer


@pytest.mark.parametrize(
    ("period", "present", "absent"), [(0.25, 0, 1), (1, 1, 1), (2.5, 2, 2), (60, 5, 5)]
)
async def test_lifetimes_follow_the_period(source, port, period, present, absent):
    source.period = period
    assert (await ask(port)).answer[0].ttl == present
    (start,) = (await ask(port, kind="TXT")).authority
    assert start.ttl == start[0].minimum == absent


async def test_an_incomplete_choice_is_served_unless_it_found_nothing(source, port, caplog):
    source.problem = "a peer is down"
    assert (await ask(port)).answer
    for name in "absent", "absent-too":
        reply = await ask(port, WEB.replace("web", name))
        assert (reply.rcode(), reply.answer) == (Rcode.SERVFAIL, [])
    assert caplog.text.count("a DNS query failed cause='a peer is down'") == 1


async def test_a_slow_query_holds_up_no_other_on_its_connection(source, port):
    async with connection(port) as (reader, writer):
        writer.write(framed(SLOW, 0) + b"".join(framed(WEB, id) for id in range(1, 200)))
        writer.write_eof()
        assert sorted([(await next_reply(reader)).id for _ in range(1, 200)]) == [*range(1, 200)]
        source.released.set()
        assert (await next_reply(reader)).id == 0
        assert await reader.read() == b""


async def test_a_query_may_come_in_pieces_and_after_garbage(port):
    async with connection(port) as (reader, writer):
        for byte in b"\x00\x03abc" + framed(WEB, 7):
            writer.write(bytes([byte]))
            await asyncio.sleep(0)
        assert (await next_reply(reader)).answer


async def test_the_oldest_connection_gives_way(port, monkeypatch):
    monkeypatch.setattr(limits, "DNS_CONNECTIONS", 2)
    monkeypatch.setattr(limits, "DNS_IDLE_SECONDS", 600)
    async with connection(port) as (oldest, _), connection(port) as (reader, writer):
        assert (await ask(port, send=dns.asyncquery.tcp)).answer
        assert await oldest.read() == b""
        writer.write(framed(WEB, 7))
        assert (await next_reply(reader)).answer


@pytest.mark.parametrize("sent", [b"", b"\x00\x40half a query"])
async def test_an_idle_connection_is_closed(port, monkeypatch, sent):
    monkeypatch.setattr(limits, "DNS_IDLE_SECONDS", 0.1)
    async with connection(port) as (reader, writer):
        writer.write(sent)
        assert await reader.read() == b""


async def test_stopping_ends_what_is_under_way_and_frees_the_port(source):
    before = asyncio.all_tasks()
    async with contextlib.AsyncExitStack() as stack:
        async with serve("0", lambda: source) as address:
            port = int(address.rpartition(":")[2])
            reader, writer = await stack.enter_async_context(connection(port))
            writer.write(framed(SLOW, 1))
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                udp.sendto(framed(SLOW.replace("slow", "slow-too"), 2)[2:], ("127.0.0.1", port))
            await eventually(lambda: len(source.lookups) == 2)
        assert asyncio.all_tasks() == before
        assert await reader.read() == b""
    async with serve(address, lambda: source):
        assert (await ask(port)).answer


@pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127/8")
@pytest.mark.parametrize(
    ("wildcard", "host"), [("0.0.0.0", "127.0.0.9"), ("[::]", "127.0.0.9"), ("[::]", "::1")]
)
async def test_on_a_wildcard_the_address_that_was_asked_replies(source, caplog, wildcard, host):
    if wildcard == "[::]":
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("there is no IPv6 here")
    async with serve(f"{wildcard}:0", lambda: source) as address:
        port = int(address.rpartition(":")[2])
        for send in (dns.asyncquery.udp, dns.asyncquery.tcp):  # the first checks the source
            reply = await ask(port, "ns.quadpeer.internal", "ANY", host, send)
            assert reply.answer[0][0].address == host
    assert "DNS takes no key" in caplog.text


@pytest.mark.parametrize("address", ["70000", "a b", "1.2.3:53", "-1:x"])
async def test_a_bad_address_is_refused(source, address):
    with pytest.raises(quadpeer.InvalidInput, match=r"not an address|must be from"):
        await serve(address, lambda: source).__aenter__()


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
async def test_a_taken_port_is_named(source, kind):
    with socket.socket(type=kind) as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        with pytest.raises(quadpeer.ListenError, match=f"{port}: the port is already in use"):
            await serve(str(port), lambda: source).__aenter__()


def test_the_daemon_serves_it(run_peer):
    daemon = run_peer("a", "0.5,0.5", "--dns", "0", "--service", "web=8080")
    daemon.wait_for("reachable at")
    daemon.wait_for("serving DNS")
    port = int(re.search(r"serving DNS.*127\.0\.0\.1:(\d+)", daemon.stderr)[1])
    for send in (dns.query.udp, dns.query.tcp):
        query = dns.message.make_query(WEB, "SRV")
        answer = wait_for(lambda: send(query, "127.0.0.1", PATIENCE, port).answer)  # noqa: B023
        assert answer[0][0].port == 8080
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.stderr
