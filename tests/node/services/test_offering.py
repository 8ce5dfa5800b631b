"""Offers and their health checks, on one peer."""

import asyncio
import contextlib
import logging

import pytest

import quadpeer
from quadpeer.api.results import Status
from quadpeer.node.services.probes import parse_probe
from quadpeer.web.metrics import render
from tests.support import PATIENCE, eventually, free_port

OK, BROKEN = b"HTTP/1.1 200 OK\r\n\r\n", b"HTTP/1.1 500 Oops\r\n\r\n"


@pytest.fixture
async def peer():
    async with quadpeer.Peer((0.5, 0.5), period=0.02) as running:
        yield running


async def matches(peer, service="web"):
    return bool((await peer.nearest("here", service=service)).peers)


@contextlib.asynccontextmanager
async def web_server(answer):
    """`answer` gives the bytes for each request, or None to keep the client waiting."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            await reader.readuntil(b"\r\n\r\n")
            writer.write(await reader.read() if (data := await answer()) is None else data)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"handler": 8080}, "write port=8080"),
        ({"handler": "cat"}, "must be an async function"),
        ({"capacity": 1}, "needs a handler"),
        ({"handler": asyncio.sleep, "capacity": 0}, "from 1 to 4096"),
        ({"handler": asyncio.sleep, "capacity": True}, "from 1 to 4096"),
        ({"port": 0}, "from 1 to 65535"),
        ({"health": "tcp"}, "needs the service's port"),
        ({"health": True}, "is no health check"),
        ({"health": "http://"}, "is not an address"),
        ({"health": "http://[::1"}, "is not a URL"),
        ({"health": "http://127.0.0.1/a\r\nb"}, "no spaces"),
        ({"health": "http://me:secret@127.0.0.1/"}, "a user or a password"),
    ],
)
async def test_a_refused_offer_leaves_the_earlier_one(peer, arguments, message):
    await peer.offer("Web", port=80)
    with pytest.raises(quadpeer.InvalidInput, match=message):
        await peer.offer("web", **arguments)
    status = await peer.status()
    assert status.peer.services == {"web": {"port": 80}}
    assert "unhealthy" not in status.to_json()


async def test_a_tcp_check_follows_the_server(peer, caplog):
    caplog.set_level(logging.INFO, "quadpeer")
    port = free_port()

    async def is_refused():
        return "connection refused" in (await peer.status()).unhealthy.get("web", "")

    await peer.offer("web", port=port, health="TCP")
    assert not await matches(peer)
    await eventually(is_refused)
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", port):
        await eventually(lambda: matches(peer))
        await peer.offer("web", asyncio.sleep, port=port, health="TCP")
        assert await matches(peer)
        assert b'quadpeer_service_healthy{service="web"} 1.0' in render(await peer.status())
    await eventually(is_refused)
    assert not await matches(peer)
    status = Status.from_json((await peer.status()).to_json())
    assert b'quadpeer_service_healthy{service="web"} 0.0' in render(status)
    changes = [r.msg["event"].split()[-1] for r in caplog.records if "service" in r.msg]
    assert changes == ["unhealthy", "healthy", "unhealthy"]
    await peer.withdraw("WEB")
    assert b"quadpeer_service_healthy" not in render(await peer.status())


async def test_it_takes_two_failures_in_a_row(peer):
    script, seen = [OK, BROKEN, OK, None, OK, BROKEN, BROKEN, OK], []

    async def answer():
        seen.append(await matches(peer))
        return script.pop(0) if script else OK

    async with web_server(answer) as port:
        await peer.offer("web", health=f"http://127.0.0.1:{port}/healthz")
        await eventually(lambda: len(seen) >= 9)
        await peer.withdraw("web")
    assert seen[:9] == [False, True, True, True, True, True, True, False, True]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"HTTP/1.1 103 Hints\r\nLink: x\r\n\r\nHTTP/1.1 204 \r\n\r\n", "None"),
        (b"HTTP/1.1 302 Found\r\nLocation: /\r\n\r\n", "HTTP status 302"),
        (b"SSH-2.0\r\n", "no HTTP answer"),
        (b"", "no HTTP answer"),
        (b"x" * 100_000, "no HTTP answer"),
    ],
    ids=["interim", "redirect", "another protocol", "nothing", "endless line"],
)
async def test_http_answers(data, problem, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    async with web_server(lambda: asyncio.sleep(0, data)) as port:
        probe = parse_probe(f"http://127.0.0.1:{port}", None)
        assert str(await probe.problem(PATIENCE)).endswith(problem)


@pytest.mark.parametrize(
    ("listening", "checked"), [("0.0.0.0", "127.0.0.1"), ("::", "::1"), ("127.0.0.2", "127.0.0.2")]
)
def test_the_host_of_a_tcp_check(listening, checked):
    assert parse_probe("tcp", 80, listening).address == (checked, 80)
