"""DNS goes on serving when machines fail. Those that fail are processes, and are killed."""

import asyncio
import contextlib
import signal
import sys
from collections import Counter

import dns.rcode
import pytest

import quadpeer
from quadpeer.resolver.server import serve
from scripts.measure.resolvers import ask, documented_lines, program, running
from tests.support import PERIOD, eventually, free_port, legitimate, overlay

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127/8")

HERE, SITE = "127.0.0.1", {"127.0.0.2", "127.0.0.3"}  # peers in this process are at HERE


@contextlib.asynccontextmanager
async def dns_of(peer, **options):
    async with serve("0", lambda: peer, **options) as address:
        yield int(address.rpartition(":")[2])


async def look_up(port, service):
    reply = await ask(port, f"{service}.service.quadpeer.internal", "A")
    return str(reply.answer[0][0]) if reply.answer else dns.rcode.to_text(reply.rcode())


async def answers_until(condition, port, service):
    """All that look-ups of the service got, up to the one for which the condition holds."""
    answers = []

    async def holds():
        answers.append(await look_up(port, service))
        return condition(answers)

    await eventually(holds)
    return answers


async def start_site(run_peer, peers, port):
    """Two machines at one position, each with `web`."""
    options = "--join", peers[0].address, "--service", f"web={port}"
    site = [run_peer(host, "0.3,0.3", *options, listen=f"{host}:0") for host in sorted(SITE)]
    await legitimate(peers[0], len(peers) + len(site))
    return site


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["survivor", "cut off"])
async def test_a_peer_that_is_left_alone_names_its_own_instance(run_peer, how):
    other = run_peer("other", "0.7,0.7")
    async with (
        quadpeer.Peer((0.3, 0.3), join=[other.address], period=PERIOD) as peer,
        dns_of(peer) as port,
    ):
        await legitimate(peer, 2)
        await peer.offer("web", port=80)
        other.popen.send_signal(how)
        assert set(await answers_until(lambda _: peer.state == "isolated", port, "web")) == {HERE}
        # Nothing is remembered of these two.
        assert (await ask(port, "_web._tcp.service.quadpeer.internal", "SRV")).answer
        assert await look_up(port, "unknown") == "SERVFAIL"


async def test_a_peer_that_boots_with_its_seed_down_names_its_own_instance(monkeypatch):
    monkeypatch.setattr("quadpeer.limits.LOOKUP_SECONDS", PERIOD)
    peer = quadpeer.Peer((0.3, 0.3), join=[f"127.0.0.1:{free_port()}"], period=PERIOD)
    async with dns_of(peer) as port:
        assert await look_up(port, "web") == "SERVFAIL"
        async with peer:
            await peer.offer("web", port=80)
            assert (await look_up(port, "web"), peer.state) == (HERE, "joining")
            assert await look_up(port, "unknown") == "SERVFAIL"


async def test_a_site_shares_its_load_and_no_look_up_fails_as_it_dies(run_peer):
    async with overlay([(0.1, 0.1), (0.2, 0.8), (0.9, 0.9)]) as peers, dns_of(peers[0]) as port:
        for peer, service in zip(peers, ("own", "other", "web"), strict=True):
            await peer.offer(service, port=80)
        site = await start_site(run_peer, peers, 80)
        await answers_until(lambda answers: set(answers) >= SITE, port, "web")
        assert {await look_up(port, "web") for _ in range(60)} == SITE
        async with dns_of(peers[0], spread="2") as wide:
            await answers_until(lambda answers: set(answers) == {HERE, *SITE}, wide, "web")

        asked = {"web": [], "own": [], "other": []}

        async def load():  # does not wait for replies, as many clients would not
            while True:
                for service, tasks in asked.items():
                    tasks.append(asyncio.create_task(look_up(port, service)))
                await asyncio.sleep(0.01)

        loading = asyncio.create_task(load())
        for machine, left in zip(site, ("127.0.0.3", HERE), strict=True):
            machine.popen.kill()
            await answers_until(lambda seen, left=left: seen[-25:] == [left] * 25, port, "web")
        await legitimate(peers[0], len(peers))
        loading.cancel()
        answers = {service: set(await asyncio.gather(*tasks)) for service, tasks in asked.items()}
        assert answers["web"] <= {HERE, *SITE} and answers["own"] == answers["other"] == {HERE}


async def test_a_first_peer_that_restarts_never_denies_a_live_service():
    def first():
        return quadpeer.Peer((0.9, 0.9), name="first", listen=address, period=PERIOD)

    address = f"127.0.0.1:{free_port()}"
    async with contextlib.AsyncExitStack() as stack:
        async with first() as peer, dns_of(peer) as port:
            assert await look_up(port, "web") == "SERVFAIL"  # it has only just started alone
            for x in 0.1, 0.4:
                other = quadpeer.Peer((x, 0.3), join=[address], period=PERIOD)
                await (await stack.enter_async_context(other)).offer("web", port=80)
            await legitimate(peer, 3)
        await legitimate(other, 2)
        async with first() as peer, dns_of(peer) as port:
            assert "NXDOMAIN" not in await answers_until(lambda a: a[-1] == HERE, port, "web")


@pytest.mark.skipif(not program("haproxy"), reason="haproxy is not installed")
async def test_haproxy_shares_within_the_nearest_site_and_fails_over(run_peer):
    web_port, proxy_port = free_port(), free_port()

    def name_the_host(_, writer):
        writer.write(writer.get_extra_info("sockname")[0].encode())
        writer.close()

    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        peers = await enter(overlay([(0.1, 0.1), (0.9, 0.9)]))
        port = await enter(dns_of(peers[0]))
        # The servers outlive their peers, so only DNS can move the load.
        stack.callback((await asyncio.start_server(name_the_host, [HERE, *SITE], web_port)).close)
        await peers[1].offer("web", port=web_port)
        site = await start_site(run_peer, peers, web_port)
        await answers_until(lambda answers: set(answers) >= SITE, port, "web")
        around = AROUND_HAPROXY.format(port=proxy_port)
        haproxy = await enter(running("haproxy", around + documented_lines("haproxy", port)))
        served = Counter()

        async def twenty_go_to(expected):
            haproxy.check_alive()
            hosts = Counter([await fetch(proxy_port) for _ in range(20)])
            served.update(hosts)
            return hosts == expected

        await eventually(lambda: twenty_go_to(dict.fromkeys(SITE, 10)))
        assert HERE not in served
        for machine in site:
            machine.popen.kill()
        await eventually(lambda: twenty_go_to({HERE: 20}))


AROUND_HAPROXY = """
defaults
    timeout connect 10s
    timeout client 10s
    timeout server 10s
frontend front
    bind 127.0.0.1:{port}
    default_backend web
"""


async def fetch(port):
    with contextlib.suppress(OSError):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer):
            return (await reader.read()).decode()
