"""What connections without the key cost a keyed peer, on its own port and on HTTP. Linux only."""

import asyncio
import contextlib
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgpack

import quadpeer
from quadpeer import limits
from quadpeer.api.addresses import Address, parse_address
from quadpeer.api.key_file import write_new_key
from quadpeer.cli.trying.launcher import Launcher
from scripts.measure.common import placed, verdict

_CONNECTIONS = 512
_SECONDS = 2


def _framed(body: bytes) -> bytes:
    return len(body).to_bytes(4) + body


def _nested_headers(size: int) -> bytes:
    return _framed((b"\xdc" + (size - 3).to_bytes(2)) * (size // 3))


def greetings() -> dict[str, bytes]:
    size = limits.GREETING_BYTES
    valid = {"quadpeer": 1, "nonce": bytes(16)}
    return {
        "nested array headers": _nested_headers(size),
        "nested array headers, 16 kB": _nested_headers(limits.REQUEST_BYTES),
        "a valid greeting full of maps": _framed(msgpack.packb(valid | {"x": [{}] * (size - 50)})),
        "a valid greeting, then a flood": _framed(msgpack.packb(valid)) + bytes(1 << 18),
        "a greeting that never ends": _framed(bytes(size))[:-1],
    }


def _http_requests() -> dict[str, bytes]:
    start = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
    return {
        "HTTP headers without end": start + b"a: b\r\n" * 40_000,
        "HTTP headers just within the limit": start + (b"a: " + b"b" * 160 + b"\r\n") * 97,
        "HTTP headers of wide characters": start + f"a: 🌍{'b' * 45}\r\n".encode() * 97,
        "HTTP requests whose answers are not read": (start + b"\r\n") * 5000,
    }


async def run() -> None:
    print(f"\nPeak memory of a keyed peer under {_CONNECTIONS} connections with no key")
    with tempfile.TemporaryDirectory() as folder:
        write_new_key(key_file := Path(folder, "key"))
        for cases, is_http in (greetings(), False), (_http_requests(), True):
            for name, data in cases.items():
                await _trial(name, data, key_file, is_http=is_http)


async def _trial(name: str, data: bytes, key_file: Path, *, is_http: bool) -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        http = free.getsockname()
    options = [f"--key-file={key_file}", *([f"--http={http[1]}"] if is_http else [])]
    async with Launcher(options) as launcher:
        child = await launcher.start(placed("uniform", 1, seed=1)[1][0], 0)

        async def search() -> float:
            began = time.monotonic()
            async with quadpeer.connect(child.address, key_file=key_file) as client:
                await client.search(child.site.position)
            return time.monotonic() - began

        await search()
        before, slowest = _peak_megabytes(child.process.pid), 0.0
        with _strangers(http if is_http else parse_address(child.address)) as strangers:
            await search()
            # The worst case: stop the peer, so that all the data is waiting when it next reads.
            child.process.send_signal(signal.SIGSTOP)
            for stranger in strangers:
                with contextlib.suppress(OSError):
                    stranger.send(data)
            child.process.send_signal(signal.SIGCONT)
            end = time.monotonic() + _SECONDS
            while time.monotonic() < end:
                slowest = max(slowest, await search())
                await asyncio.sleep(0.02)
            growth = _peak_megabytes(child.process.pid) - before
    verdict(f"{name} (slowest search {slowest:.2f} s): MB", round(growth, 1), at_most=20)


@contextlib.contextmanager
def _strangers(address: Address) -> Iterator[list[socket.socket]]:
    with contextlib.ExitStack() as stack:
        strangers = [
            stack.enter_context(socket.create_connection(address, 5)) for _ in range(_CONNECTIONS)
        ]
        for stranger in strangers:
            stranger.setblocking(False)
        yield strangers


def _peak_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
