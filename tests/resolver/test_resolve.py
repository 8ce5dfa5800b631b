"""`resolve` and the `here` names, on real peers."""

import dns.rcode
import pytest

import quadpeer
from quadpeer.web.server import serve
from scripts.measure.resolvers import ask
from tests.resolver.test_failures import dns_of
from tests.support import cli, eventually, legitimate, overlay
from tests.web.test_targets import get


async def test_here_never_fails_over_to_another_site():
    async with overlay([(0.1, 0.1), (0.1, 0.1), (0.9, 0.9)]) as (till, printer, far):
        await printer.offer("printer", port=631, host="127.0.0.2")
        await far.offer("printer", port=631, host="127.0.0.3")
        async with dns_of(till) as port, quadpeer.connect(till.address) as client:

            async def look_up(name, kind="A"):
                reply = await ask(port, f"{name}.quadpeer.internal", kind)
                return str(reply.answer[0][0]) if reply.answer else dns.rcode.to_text(reply.rcode())

            assert await look_up("printer.here") == "127.0.0.2"
            assert " 631 127-0-0-2" in await look_up("_printer._tcp.here", "SRV")
            assert (await client.resolve("printer", local=True)).endpoint == "127.0.0.2:631"
            await printer.drain()
            assert await look_up("printer.here") == "NXDOMAIN"
            assert await look_up("printer.service") == "127.0.0.3"
            for asker in till, client:
                with pytest.raises(quadpeer.NoSuchService):
                    await asker.resolve("printer", local=True)
                assert (await asker.resolve("printer", 2, True)).peer.name == "p2"


async def test_the_command_and_the_route_give_one_instance(run_peer):
    daemon = run_peer("a", "0.5,0.5", "--service", "web=8080")
    async with quadpeer.connect(daemon.address) as client, serve("0", lambda: client) as url:
        await legitimate(client, 1)
        assert cli("resolve", "web", "--via", daemon.address).stdout == "127.0.0.1:8080\n"
        assert (await get(f"{url}v1/resolve", service="web"))["endpoint"] == "127.0.0.1:8080"
        assert "no peer has" in (await get(f"{url}v1/resolve", service="db"))["error"]
        assert cli("resolve", "db", "--via", daemon.address).returncode == 1


async def test_a_request_finds_the_one_working_instance_of_a_large_group():
    async def decline(_):
        raise quadpeer.Declined

    async with overlay([(0.1, 0.1), *[(0.5, 0.5)] * 20]) as (asker, *site):
        for peer in site:
            await peer.offer("job", decline)
        for worker in site[::7]:
            await worker.offer("job", lambda _: b"done")
            assert (await asker.request("job")).peer.name == worker.name
            await worker.offer("job", decline)
        seen = set()

        async def has_used_them_all():
            seen.add((await asker.resolve("job")).peer.name)
            return len(seen) == len(site)

        await eventually(has_used_them_all)
