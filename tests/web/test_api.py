"""The HTTP API, and the guards around it."""

import asyncio
import shutil
import socket
import subprocess
import sys

import aiohttp
import pytest
from yarl import URL

import quadpeer
from quadpeer import limits
from quadpeer.web.server import serve
from tests.support import PATIENCE, cli, cli_json, free_port, overlay

POSITIONS = [(0.1, 0.8), (0.4, 0.7), (0.7, 0.9), (0.8, 0.2)]


@pytest.fixture
async def peer():
    async with quadpeer.Peer((0.5, 0.5)) as lone:
        yield lone


@pytest.fixture
async def http(peer):
    async with (
        serve("0", lambda: peer, ["Map.Example", "*.Fleet.example"]) as url,
        aiohttp.ClientSession(url) as http,
    ):
        yield http


async def ask(http, path, method="GET", headers=None):
    async with http.request(method, path, headers=headers) as response:
        return response.status, await response.json()


async def test_each_route_gives_the_json_of_its_command():
    commands = {
        "/v1/peers": "peers",
        "/v1/search?at=0.9,0.1&trace=1": "search 0.9,0.1 --trace",
        "/v1/nearest?at=0.5,0.5&k=2&tag=role=cache": "nearest 0.5,0.5 -k 2 --tag role=cache",
        "/v1/within?at=0.5,0.5&radius=0.45": "within 0.5,0.5 --radius 0.45",
        "/v1/within?box=0,0.5:0.5,1": "within --box 0,0.5:0.5,1",
        "/v1/status": "status",
    }
    async with (
        overlay(POSITIONS, tags=[{"role": "cache"}, {}] * 2, period=1.0) as peers,
        serve("0", lambda: peers[0]) as url,
        aiohttp.ClientSession(url) as http,
    ):
        for path, command in commands.items():
            printed = await asyncio.to_thread(cli_json, *command.split(), "--via", peers[0].address)
            status, served = await ask(http, path)
            assert status == 200
            assert served.keys() == printed.keys()
            changing = dict.fromkeys(["counters", "messages_sent", "visited"])
            assert served | changing == printed | changing


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/v1/search", 400, "position is missing"),
        ("/v1/search?at=north", 400, "is not a position"),
        ("/v1/search?at=nan,0", 400, "finite"),
        ("/v1/search?at=2,0", 400, "outside the space"),
        ("/v1/search?at=0.5", 400, "takes 2"),
        ("/v1/nearest?at=0,0&k=-1", 400, "whole number"),
        ("/v1/nearest?at=0,0&k=0", 400, "from 1 to"),
        ("/v1/within?at=0,0", 400, "radius"),
        ("/v1/within?at=0,0&radius=3km", 400, "only the geo space"),
        ("/v1/within?box=0,0", 400, "is not a box"),
        ("/v1/peers?tag=role", 400, "KEY=VALUE"),
        ("/v1/leave", 404, "no such route"),
        ("/static/..%2Fserver.py", 404, "no such route"),
    ],
)
async def test_a_bad_request_is_told_the_cause(http, path, status, cause):
    got, body = await ask(http, path)
    assert got == status
    assert cause in body["error"]


async def test_a_ready_peer_is_alive_and_ready(http):
    assert await ask(http, "/healthz") == (200, {"alive": True})
    assert await ask(http, "/readyz") == (200, {"state": "ready", "problem": None})


async def test_a_peer_is_not_ready_before_it_starts_or_while_it_joins():
    peer = quadpeer.Peer((0.5, 0.5), join=[f"127.0.0.1:{free_port()}"])
    async with serve("0", lambda: peer) as url, aiohttp.ClientSession(url) as http:
        assert (await ask(http, "/readyz"))[0] == 503
        async with peer:
            status, body = await ask(http, "/readyz")
            assert (status, body["state"]) == (503, "joining")
            assert (await ask(http, "/healthz"))[0] == 200


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:8420"}, 200),
        ({"Host": "map.example"}, 200),
        ({"Host": "10-1-0-11.addr.quadpeer.internal:8420"}, 200),
        ({"Host": "Web.Service.Quadpeer.Internal."}, 200),
        ({"Host": "quadpeer.internal.rebound.example"}, 403),
        ({"Host": "van.fleet.example:8420"}, 200),
        ({"Host": "a.van.fleet.example"}, 200),
        ({"Host": "fleet.example"}, 403),
        ({"Host": "otherfleet.example"}, 403),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
        ({"Host": "[broken"}, 403),
        ({"Host": "localhost", "Origin": "http://localhost"}, 200),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ],
)
async def test_only_its_own_hosts_and_origin_may_read(http, headers, status):
    async with http.get("/v1/status", headers=headers) as response:
        assert response.status == status
        assert "Access-Control-Allow-Origin" not in response.headers
        assert response.headers["Cross-Origin-Resource-Policy"] == "same-origin"


@pytest.mark.parametrize("pattern", ["*", "*.", "web*.example", "a.*.example", ".example", "[x"])
async def test_a_host_pattern_that_would_match_nothing_is_refused(peer, pattern):
    with pytest.raises(quadpeer.InvalidInput, match="--http-host takes a name"):
        await serve("0", lambda: peer, [pattern]).__aenter__()


async def test_a_watch_is_stale_while_the_peer_is_away_and_starts_when_it_is_back(monkeypatch):
    monkeypatch.setattr("quadpeer.web.watching._RETRY_SECONDS", 0.02)
    address = f"127.0.0.1:{free_port()}"
    client = quadpeer.connect(address)
    async with serve("0", lambda: client) as url, aiohttp.ClientSession(url) as http:
        assert (await ask(http, "/v1/watch?at=0.5,0.5&radius=1&margin=wide"))[0] == 400
        async with asyncio.timeout(PATIENCE), http.get("/v1/watch?box=0,0:1,1") as response:
            assert (response.status, response.content_type) == (200, "text/event-stream")
            kinds = (line[6:].strip() async for line in response.content if line[:6] == b"event:")
            assert await anext(kinds) == b"stale"
            async with quadpeer.Peer((0.5, 0.5), listen=address):
                assert [await anext(kinds), await anext(kinds)] == [b"enter", b"synced"]
    await client.close()


async def test_a_link_from_elsewhere_opens_the_map(http):
    async with http.get("/", headers={"Sec-Fetch-Site": "cross-site"}) as response:
        assert (response.status, response.content_type) == (200, "text/html")
        assert "default-src 'self'" in response.headers["Content-Security-Policy"]


async def test_it_is_read_only(http):
    for method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS"):
        for path in ("/", "/v1/status", "/v1/map"):
            async with http.request(method, path) as response:
                assert response.status == 405


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not on PATH")
async def test_promtool_accepts_the_metrics(http):
    async with http.get("/metrics") as response:
        text = await response.text()
    assert 'quadpeer_state{state="ready"} 1.0' in text
    checked = subprocess.run(
        ["promtool", "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert checked.returncode == 0, checked.stderr


async def test_idle_connections_give_way_to_new_ones(peer, monkeypatch):
    monkeypatch.setattr(limits, "HTTP_CONNECTIONS", 4)
    async with serve("0", lambda: peer) as url, aiohttp.ClientSession(url) as http:
        idle = [await asyncio.open_connection("127.0.0.1", URL(url).port) for _ in range(8)]
        assert (await ask(http, "/healthz"))[0] == 200
        for reader, _ in idle[:4]:
            assert await asyncio.wait_for(reader.read(), PATIENCE) == b""
        for _, writer in idle:
            writer.close()


def test_a_taken_port_gives_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = cli("run", "--at", "0.5,0.5", "--listen", "127.0.0.1:0", "--http", address)
    assert result.returncode == 1
    assert result.stderr == f"quadpeer: cannot listen on {address}: the port is already in use\n"


@pytest.mark.parametrize(
    ("used", "unused"),
    [
        ("quadpeer.cli.running.run", "quadpeer.web"),
        ("quadpeer.web.pictures.stages, quadpeer.web.pictures.overlay", "aiohttp"),
    ],
)
def test_what_is_not_used_is_not_imported(used, unused):
    script = f"import sys, {used}; print({{'aiohttp', {unused!r}}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
