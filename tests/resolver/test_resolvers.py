"""Behind a real Unbound and a real dnsmasq, set up as docs/guide/dns.md says."""

import asyncio
import contextlib
import itertools

import dns.exception
import dns.rcode
import pytest

from quadpeer.resolver.server import serve
from scripts.measure.resolvers import ask, program, resolver
from tests.support import eventually, free_port, overlay

ZONE = "quadpeer.internal"


@pytest.mark.parametrize("name", ["unbound", "dnsmasq"])
async def test_a_killed_web_server_is_replaced_by_the_next_nearest(name):
    if not program(name):
        pytest.skip(f"{name} is not installed")
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        peers = await enter(overlay([(0.1, 0.5), (0.4, 0.5), (0.9, 0.5)]))
        address = await enter(serve("0", lambda: peers[0]))
        port = await enter(resolver(name, int(address.rpartition(":")[2]), free_port()))
        servers, ports = [], []
        for peer in peers[1:]:
            server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
            stack.callback(server.close)
            servers.append(server)
            ports.append(server.sockets[0].getsockname()[1])
            await peer.offer("web", port=ports[-1], health="tcp")

        async def listed():
            reply = await ask(port, f"_web._tcp.service.{ZONE}", "SRV")
            return sorted((r.priority, r.port) for records in reply.answer for r in records)

        async def lists(*wanted):
            return await listed() == list(enumerate(wanted, start=1))

        async def outcome(name, kind="A"):
            reply = await ask(port, name, kind)
            return dns.rcode.to_text(reply.rcode()), [str(r) for rs in reply.answer for r in rs]

        async def is_absent():
            return await outcome(f"web.service.{ZONE}") == ("NXDOMAIN", [])

        # The zone's NS record has no port, and must not lead the resolver away from the peer.
        assert await outcome(ZONE, "NS") == ("NOERROR", [f"ns.{ZONE}."])
        assert await outcome(f"absent.service.{ZONE}") == ("NXDOMAIN", [])
        assert await outcome("elsewhere.example") == ("REFUSED", [])
        await eventually(lambda: lists(*ports))
        assert await outcome(f"127-0-0-1.addr.{ZONE}") == ("NOERROR", ["127.0.0.1"])
        assert await outcome(f"web.service.{ZONE}") == ("NOERROR", ["127.0.0.1"])
        assert await outcome(f"web.service.{ZONE}", "AAAA") == ("NOERROR", [])

        servers[0].close()
        await eventually(lambda: lists(ports[1]))
        servers[1].close()
        await eventually(is_absent)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unbound", "dnsmasq"])
async def test_the_zone_works_again_soon_after_the_peer_was_away(name):
    if not program(name):
        pytest.skip(f"{name} is not installed")
    dns_port, numbers = free_port(), itertools.count(1)

    async def answers():
        """Each time for a new name, as the resolver caches a failure."""
        with contextlib.suppress(dns.exception.Timeout):
            address = f"10-0-{next(numbers) % 250}-{next(numbers) // 500}.addr.{ZONE}"
            return (await ask(port, address, "A", timeout=0.5)).answer
        return None

    async with overlay([(0.1, 0.5)]) as (peer,), contextlib.AsyncExitStack() as stack:
        async with serve(str(dns_port), lambda: peer):
            port = await stack.enter_async_context(resolver(name, dns_port, free_port()))
            await eventually(answers)
        for _ in range(80):
            assert not await answers()
            await asyncio.sleep(0.1)
        async with serve(str(dns_port), lambda: peer):
            assert any([await answers() or await asyncio.sleep(0.5) for _ in range(10)])
