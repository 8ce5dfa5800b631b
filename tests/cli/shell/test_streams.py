"""Long-running commands, with their standard streams in every state that they can be left in."""

import contextlib
import os
import pty
import re
import signal
import subprocess
import sys
import termios
import urllib.request

import pytest

import quadpeer
from tests.support import ENVIRONMENT, PATIENCE, PERIOD, QUADPEER, eventually, free_port, wait_for


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


def pipe(cleanup, *, full=True, blocking=True):
    reader, writer = os.pipe()
    cleanup.callback(os.close, reader)
    cleanup.callback(os.close, writer)
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while full:
            os.write(writer, b"\n" * 4096)
    os.set_blocking(writer, blocking)
    return reader, writer


def closed_pipe(cleanup):
    reader, writer = os.pipe()
    os.close(reader)
    cleanup.callback(os.close, writer)
    return writer


def paused_terminal(cleanup):
    ends = pty.openpty()
    for end in ends:
        cleanup.callback(os.close, end)
    termios.tcflow(ends[1], termios.TCOOFF)
    return ends[1]


def opened(cleanup, path, flags):
    descriptor = os.open(path, flags)
    cleanup.callback(os.close, descriptor)
    return descriptor


STATES = {
    "stalled pipe": lambda cleanup: pipe(cleanup)[1],
    "non-blocking pipe": lambda cleanup: pipe(cleanup, blocking=False)[1],
    "closed pipe": closed_pipe,
    "paused terminal": paused_terminal,
    "full disk": lambda cleanup: opened(cleanup, "/dev/full", os.O_WRONLY),
    "read-only": lambda cleanup: opened(cleanup, os.devnull, os.O_RDONLY),
}


def start(cleanup, command, output=None, env=None):
    process = subprocess.Popen(
        list(map(str, command)), stdout=output, stderr=output, env=ENVIRONMENT | (env or {})
    )
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    return process


def peer_command(address, name="peer"):
    options = "--name", name, "--listen", address, "--period", PERIOD, "--log-level", "debug"
    return *QUADPEER, "run", "--at", "0.5,0.5", *options


def answers(address):
    async def is_ready():
        with contextlib.suppress(quadpeer.Unreachable):
            async with quadpeer.connect(address) as client:
                return (await client.search("0.5,0.5")).peer.address == address

    return wait_for(is_ready)


def stop(process):
    process.send_signal(signal.SIGTERM)
    return process.wait(PATIENCE)


@pytest.mark.parametrize("state", STATES)
def test_a_peer_serves_and_stops(cleanup, state):
    output, address = STATES[state](cleanup), f"127.0.0.1:{free_port()}"
    was_blocking = os.get_blocking(output)
    peer = start(cleanup, peer_command(address), output)
    assert answers(address)
    assert os.get_blocking(output) == was_blocking
    assert stop(peer) == 0


def test_no_socket_takes_a_closed_descriptor(cleanup):
    address = f"127.0.0.1:{free_port()}"
    peer = start(cleanup, ["sh", "-c", 'exec "$@" <&- >&- 2>&-', "sh", *peer_command(address)])
    assert answers(address)
    assert {os.readlink(f"/proc/{peer.pid}/fd/{n}") for n in range(3)} == {os.devnull}
    assert stop(peer) == 0


@pytest.mark.parametrize("encoding", ["ascii:strict", "cp437"])
def test_a_name_that_the_encoding_lacks(run_peer, encoding):
    peer = run_peer("東京", "0.5,0.5", env={"PYTHONIOENCODING": encoding})
    assert answers(peer.address)
    assert peer.stop() == 0
    assert "peer=\\u6771\\u4eac" in peer.stderr
    assert "Traceback" not in peer.stderr


def test_a_wrong_configuration_exits_with_2_even_if_it_cannot_say_so(cleanup):
    full = STATES["full disk"](cleanup)
    for arguments in (["run", "--at", "nowhere"], ["search", "nowhere"]):
        assert start(cleanup, [*QUADPEER, *arguments], full).wait(PATIENCE) == 2


def test_cluster_and_map_serve_and_stop(cleanup):
    def serves(process, port):
        assert process.poll() is None
        with contextlib.suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/"):
            return True

    _, stalled = pipe(cleanup)
    base, http = free_port(), free_port()
    options = "--peers", 1, "--period", PERIOD, "--base-port", base, "--http", http
    cluster = start(
        cleanup, [*QUADPEER, "cluster", *options], stalled, {"PYTHONIOENCODING": "utf-16"}
    )
    wait_for(lambda: serves(cluster, http))
    http = free_port()
    viewer = start(
        cleanup, [*QUADPEER, "map", "--via", f"127.0.0.1:{base}", "--http", http], stalled
    )
    wait_for(lambda: serves(viewer, http))
    for process in (viewer, cluster):
        process.send_signal(signal.SIGTERM)
    assert (viewer.wait(PATIENCE), cluster.wait(PATIENCE)) == (0, 0)


FLOOD = """
import sys
from quadpeer.cli.running import daemon
from quadpeer.cli.shell import streams
from quadpeer.node.runtime.log import Log, dropped_lines

streams.queue_output()
daemon.configure_logging()
for number in range(1000):
    Log().warning("flood", padding="x" * 1000)
print(dropped_lines())
sys.stdin.read()
"""


@pytest.mark.parametrize("blocking", [True, False])
async def test_every_line_is_written_whole_or_counted(cleanup, blocking):
    reader, writer = pipe(cleanup, full=False, blocking=blocking)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": writer}
    flood = cleanup.enter_context(subprocess.Popen([sys.executable, "-c", FLOOD], **pipes))
    dropped, log = int(flood.stdout.readline()), bytearray()

    def has_reported():
        with contextlib.suppress(BlockingIOError):
            log.extend(os.read(reader, 1 << 20))
        return re.search(rb"lines of output were lost +lines=(\d+)\n", log)

    os.set_blocking(reader, False)
    assert int((await eventually(has_reported))[1]) == dropped > 0
    assert len(re.findall(rb"padding=x{1000}\n", log)) == 1000 - dropped


def test_the_status_counts_the_lines_that_were_dropped(cleanup):
    address = f"127.0.0.1:{free_port()}"
    start(cleanup, peer_command(address), STATES["full disk"](cleanup))

    async def dropped():
        async with quadpeer.connect(address) as client:
            return (await client.status()).counters["log_lines_dropped"]

    assert answers(address)
    assert wait_for(dropped) > 0
