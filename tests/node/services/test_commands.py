"""Commands as handlers: their pipes, their bounds, and what becomes of their children."""

import asyncio
import os
import resource
from pathlib import Path

import pytest

from quadpeer.api.requests import Request
from quadpeer.api.results import PeerInfo
from quadpeer.errors import Declined, RequestFailed
from quadpeer.node.services import commands
from tests.support import eventually

LARGEST = bytes(range(256)) * 4096


def run(script, payload=b""):
    request = Request(payload, PeerInfo("sender", (0, 0), "127.0.0.1:1"), "job")
    return commands.run_command(["sh", "-c", script], request)


def is_alive(pid):
    return Path(f"/proc/{int(pid)}").exists()


@pytest.mark.parametrize(
    ("script", "reply"),
    [
        ("cat /dev/stdin", LARGEST),
        ("true", b""),
        ("exec <&-; echo done", b"done\n"),
        ("yes | head -1", b"y\n"),
        ("ls /proc/$$/fd; true", b"0\n1\n2\n"),
    ],
    ids=["echo", "empty", "input closed", "pipeline", "no other descriptor"],
)
async def test_replies(script, reply):
    descriptors = os.listdir("/proc/self/fd")
    assert await run(script, LARGEST) == reply
    assert os.listdir("/proc/self/fd") == descriptors


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (r"seq 99999 >&2; printf '\033[2Jend' >&2; exit 3", r"status 3: .{300,400}\\x1b\[2Jend$"),
        ("kill -9 0", "killed by signal 9"),
        ("yes", "over the limit of 1,048,576 bytes"),
    ],
)
async def test_failures(script, message):
    with pytest.raises(RequestFailed, match=message):
        await run(script)


async def test_a_program_that_has_gone(tmp_path):
    with pytest.raises(RequestFailed, match="status 127: it cannot be run: No such file"):
        await commands.run_command([str(tmp_path / "gone")], Request(b"", None, "job"))


async def test_a_command_that_the_peer_cannot_start_is_declined():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    with pytest.raises(Declined, match="cannot be started: Too many open files"):
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, before[1]))
        try:
            await run("true")
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, before)


async def test_no_child_outlives_the_reply():
    pids = (
        await run("sleep 60 & echo $!; setsid -f sh -c 'echo $$; exec sleep 60' | head -1")
    ).split()
    assert [is_alive(pid) for pid in pids] == [False, False]


async def test_a_cancelled_command_is_killed(tmp_path):
    file = tmp_path / "pid"
    running = asyncio.create_task(run(f"setsid sleep 60 & echo $! >{file}; wait"))
    pid = await eventually(lambda: file.exists() and file.read_text())
    running.cancel()
    await asyncio.wait([running])
    assert running.cancelled() and not is_alive(pid)
