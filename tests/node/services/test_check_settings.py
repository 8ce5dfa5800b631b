"""The settings of a health check, and commands as checks."""

import asyncio
import errno
import os
import subprocess

import pytest

import quadpeer
from quadpeer.node.bootstrap.interfaces import Shortage
from quadpeer.node.services.checks import parse_check
from tests.node.services.test_offering import OK, failure, matches, web_server
from tests.support import PATIENCE, eventually

URL = "http://127.0.0.1/"


@pytest.mark.parametrize(
    ("status", "accepted"),
    [
        (204, {204}),
        ("200-399", set(range(200, 400))),
        ("200, 301 - 302", {200, 301, 302}),
        ([200, "4XX"], {200, *range(400, 500)}),
    ],
)
def test_statuses_as_people_write_them(status, accepted):
    assert parse_check(URL, None, {"status": status}).page.statuses == accepted


@pytest.mark.parametrize(
    ("health", "options", "message"),
    [
        *((URL, {"status": s}, "from 200 to 599") for s in ("", [], 600, "399-200", "ok", True)),
        (URL, {"server_name": "a\r\nX: y"}, "must be a host name"),
        (URL, {"server_name": "a..b"}, "must be a host name"),
        (URL, {"interval": 0}, "interval must be from"),
        (URL, {"timeout": "soon"}, "timeout must be from"),
        ("tcp", {"status": 200}, "only for a health check that is a URL"),
        (["true"], {"server_name": "a"}, "server-name is only for"),
        (None, {"interval": 5}, "and there is none"),
        ("pg_isready -q", {}, "a command is a list of words"),
        ([], {}, "is empty"),
        (["no-such-program"], {}, "is not found"),
    ],
)
def test_a_mistake_is_named(health, options, message):
    with pytest.raises(quadpeer.InvalidInput, match=message):
        parse_check(health, 80, options)


async def test_a_page_that_redirects_passes_if_its_status_is_accepted():
    async with web_server(lambda: asyncio.sleep(0, b"HTTP/1.1 302 Found\r\n\r\n")) as port:
        url = f"http://127.0.0.1:{port}/"
        assert "HTTP status 302" in await failure(url)
        assert await failure(url, status="200-399") is None


async def test_the_server_name_is_sent_as_host():
    heads = []

    async def serve(reader, writer):
        heads.append(await reader.readuntil(b"\r\n\r\n"))
        writer.write(OK)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        assert await failure(url, server_name="www.example.org") is None
    assert b"\r\nHost: www.example.org\r\n" in heads[0]


async def test_a_slow_page_passes_within_its_timeout():
    slow = web_server(lambda: asyncio.sleep(0.7, OK))
    async with slow as port, quadpeer.Peer((0.5, 0.5), period=0.02) as peer:
        await peer.offer("hasty", health=f"http://127.0.0.1:{port}/", timeout="50ms")
        await peer.offer("web", health=f"http://127.0.0.1:{port}/", timeout=PATIENCE)
        await eventually(lambda: matches(peer))
        assert "within 0.05 s" in (await peer.status()).unhealthy["hasty"]


async def test_a_command_decides_at_its_own_interval_and_its_words_stay_private(tmp_path):
    flag = tmp_path / "up"
    flag.touch()
    command = ["sh", "-c", f"echo secret; echo secret >&2; test -e {flag} || exit 3"]
    async with quadpeer.Peer((0.5, 0.5), period=10 * PATIENCE) as peer:
        await peer.offer("web", health=command, interval="50ms", timeout=PATIENCE)
        assert await matches(peer)
        flag.unlink()

        async def is_down():
            return (await peer.status()).unhealthy == {"web": "the command exited with status 3"}

        await eventually(is_down)


async def test_a_command_that_hangs_is_killed(tmp_path):
    pid = tmp_path / "pid"
    command = ["sh", "-c", f"echo $$ >{pid}.new; mv {pid}.new {pid}; exec sleep 600"]
    while not pid.exists():  # on a busy machine, it may be killed before it has begun
        assert await failure(command, seconds=0.3) == "the command did not end within 0.3 s"
    await eventually(lambda: not os.path.exists(f"/proc/{pid.read_text().strip()}"))


async def test_a_command_that_the_peer_cannot_start_has_no_verdict(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))

    monkeypatch.setattr(subprocess, "Popen", refuse)
    with pytest.raises(Shortage):
        await failure(["true"])
