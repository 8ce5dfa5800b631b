"""Requests as health checks, proxies and strangers write them."""

import asyncio
import contextlib
import dataclasses
import socket

import pytest
from yarl import URL

import quadpeer
from quadpeer import limits
from quadpeer.web.server import serve

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
LAST = HEALTH + b"Connection: close\r\n\r\n"


@pytest.fixture
async def peer():
    async with quadpeer.Peer((0.5, 0.5)) as lone:
        yield lone


@pytest.fixture
async def url(peer):
    async with serve("0", lambda: peer) as served:
        yield served


async def statuses(url, *pieces):
    """Of every response, until the server closes the connection."""
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(url).port)
    said = b""
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        for piece in pieces:
            writer.write(piece)
            await asyncio.sleep(0)
        while data := await reader.read(1 << 16):
            said += data
    return [int(response[2:5]) for response in said.split(b"HTTP/1.")[1:]]


async def test_a_health_check_in_http_1_0_needs_no_host(url):
    assert await statuses(url, b"GET /readyz HTTP/1.0\r\n\r\n") == [200]
    assert await statuses(url, b"GET /readyz HTTP/1.0\r\nHost: rebound.example\r\n\r\n") == [403]
    assert await statuses(url, b"GET /readyz HTTP/1.0\r\nOrigin: http://a.example\r\n\r\n") == [403]


@pytest.mark.parametrize(
    ("given", "sent", "status"),
    [
        ("map.example:8443", "map.example:8443", 200),
        ("map.example:8443", "map.example", 200),
        ("Map.Example.", "map.example", 200),
        ("map.example.:80", "MAP.example.:80", 200),
        ("https://map.example/", "map.example", 200),
        ("kärt.example", "xn--krt-qla.example", 200),
        ("map.example.", "map.example.rebound.example", 403),
        ("map.example", "[broken", 403),
    ],
)
async def test_a_known_host_may_be_written_in_any_way(peer, given, sent, status):
    async with serve("0", lambda: peer, [given]) as url:
        request = f"GET /healthz HTTP/1.0\r\nHost: {sent}\r\n\r\n"
        assert await statuses(url, request.encode()) == [status]


async def test_a_renamed_machine_is_known_by_its_new_name(url, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Renamed")
    assert await statuses(url, b"GET /healthz HTTP/1.0\r\nHost: renamed\r\n\r\n") == [200]


async def test_a_ready_peer_with_a_problem_is_not_ready(url, peer, monkeypatch):
    troubled = dataclasses.replace(await peer.status(), problem="queries cannot work")
    monkeypatch.setattr(peer, "status", lambda: asyncio.sleep(0, troubled))
    assert await statuses(url, b"GET /readyz HTTP/1.0\r\n\r\n") == [503]


async def test_a_bug_in_a_route_is_logged(url, peer, monkeypatch, caplog):
    monkeypatch.setattr(peer, "status", lambda: 1 / 0)
    assert await statuses(url, b"GET /v1/status HTTP/1.0\r\n\r\n") == [500]
    assert "ZeroDivisionError" in caplog.text


async def test_requests_may_be_pipelined_or_come_a_byte_at_a_time(url):
    assert await statuses(url, (HEALTH + b"\r\n") * 200 + LAST) == [200] * 201
    data = b"\r\n" + HEALTH + b"\r\n" + LAST
    assert await statuses(url, *(bytes([byte]) for byte in data)) == [200, 200]


@pytest.mark.parametrize(
    "headers",
    [
        b"a: b\r\n" * limits.HTTP_HEAD_LINES,
        (b"a: " + b"b" * 5450 + b"\r\n") * 3,
        ("a: 🌍" + "b" * 5450).encode(),
    ],
    ids=["lines", "bytes", "wide"],
)
async def test_a_head_past_a_limit_is_refused(url, headers):
    assert await statuses(url, HEALTH + headers) == [431]


async def test_a_body_is_never_read(url):
    assert await statuses(url, HEALTH + b"Content-Length: 999999999\r\n\r\n" + LAST) == [200]


@pytest.mark.parametrize(("sent", "answers"), [(b"", []), (HEALTH, []), (HEALTH + b"\r\n", [200])])
async def test_an_idle_connection_is_closed(peer, monkeypatch, sent, answers):
    monkeypatch.setattr(limits, "HTTP_IDLE_SECONDS", 0.2)
    async with serve("0", lambda: peer) as url:
        assert await statuses(url, sent) == answers
