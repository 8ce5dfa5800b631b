"""How long a resolver goes on naming a web server that has been killed."""

import asyncio
import contextlib
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from random import Random

from quadpeer.geometry.division import Site
from quadpeer.geometry.spaces import parse_space
from quadpeer.resolver.server import serve
from scripts.measure.common import local_overlay, percentile, verdict
from scripts.measure.mixed_versions import released_peers
from scripts.measure.resolvers import ask, program, resolver

_ROUNDS = 12
_SEED = 1
_PERIOD = 1.0  # the default, which `local_overlay` keeps
_SITES = [Site(f"p{n}", (0.1 + 0.1 * n, 0.5)) for n in range(8)]

# Offers `web` at one peer, given the arguments of `Peer.offer`.
_Offer = Callable[..., Awaitable[object]]


async def run() -> None:
    print(f"\nA killed web server, behind a resolver ({len(_SITES)} peers, seed {_SEED})")
    async with (
        local_overlay(parse_space("unit"), _SITES[::2]) as peers,
        released_peers(_SITES[1::2], peers) as released,
        serve("0", lambda: peers[0]) as address,
        _web_server(peers[3].offer) as (_, far),
    ):
        # The server that is killed stands in turn on a peer of this tree and on a released one.
        offers = peers[1].offer, partial(asyncio.to_thread, released.peer, "p3", "offer")
        for name in ("unbound", "dnsmasq"):
            if not program(name):
                print(f"  skipped: {name} is not installed")
                continue
            async with resolver(name, int(address.rpartition(":")[2])) as port:
                rng = Random(_SEED)
                periods = [await _fail_over(offers[n % 2], far, port, rng) for n in range(_ROUNDS)]
            print(f"  {name}: a median of {percentile(periods, 0.5):.2f} periods")
            worst = round(max(periods), 2)
            verdict(f"{name}: periods until the next, worst of {_ROUNDS}", worst, at_most=4)


async def _fail_over(offer: _Offer, next_port: int, resolver_port: int, rng: Random) -> float:
    async def until_first(port: int) -> None:
        # Asking all the while keeps the cache full, which is the worst case.
        async with asyncio.timeout(30):
            while await _first_port(resolver_port) != port:
                await asyncio.sleep(0.02)

    async with _web_server(offer) as (process, port):
        await until_first(port)
        due = time.monotonic() + rng.uniform(0, 2 * _PERIOD)  # any phase of the check and the cache
        while time.monotonic() < due:
            await _first_port(resolver_port)
            await asyncio.sleep(0.02)
        process.kill()
        killed = time.monotonic()
        await until_first(next_port)
        return (time.monotonic() - killed) / _PERIOD


async def _first_port(resolver_port: int) -> int | None:
    """All the servers have one address here, so only SRV tells them apart."""
    reply = await ask(resolver_port, "web.service.quadpeer.internal", "SRV")
    return min(reply.answer[0], key=lambda record: record.priority).port if reply.answer else None


@contextlib.asynccontextmanager
async def _web_server(offer: _Offer) -> AsyncIterator[tuple[asyncio.subprocess.Process, int]]:
    source = """if True:
        from http.server import BaseHTTPRequestHandler, HTTPServer
        class Page(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_response_only(200)
                self.end_headers()
        server = HTTPServer(("127.0.0.1", 0), Page)
        print(server.server_port, flush=True)
        server.serve_forever()
    """
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", source, stdout=asyncio.subprocess.PIPE
    )
    try:
        assert process.stdout
        port = int(await process.stdout.readline())
        await offer("web", port=port, health=f"http://127.0.0.1:{port}/")
        yield process, port
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
