"""What tests with real sockets and real processes share."""

import asyncio
import contextlib
import inspect
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import quadpeer
from quadpeer.client.crawler.survey import survey_of
from quadpeer.node.transport import sockets

ROOT = Path(__file__).parent.parent
QUADPEER = (sys.executable, "-m", "quadpeer")
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith("QUADPEER_")}
PATIENCE = 60  # seconds; only a failing test waits this long
PERIOD = 0.25


async def eventually(condition, patience=PATIENCE):
    """The first true result of a plain or an async function."""
    deadline = time.monotonic() + patience
    while True:
        result = condition()
        if result := (await result if inspect.isawaitable(result) else result):
            return result
        assert time.monotonic() < deadline, f"never came true: {inspect.getsource(condition)}"
        await asyncio.sleep(0.02)


def wait_for(condition, patience=PATIENCE):
    return asyncio.run(eventually(condition, patience))


def free_port():
    """For a test that must name a port before it is bound. Port 0 serves all others.

    It lies below the range that the system hands out, so nothing takes it in the meantime.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    while True:
        port = 20_000 + 1000 * (worker % 12) + random.SystemRandom().randrange(1000)
        with contextlib.suppress(quadpeer.ListenError):
            for bound in sockets.bind(("127.0.0.1", port)):
                bound.close()
            return port


async def legitimate(peer, expect):
    """Wait until the overlay around a Peer or a Client passes `check`."""
    problems = []

    async def passes():
        problems[:] = (await survey_of(await peer.status(), peer.status_at, expect)).problems
        return not problems

    try:
        await eventually(passes)
    except AssertionError:
        raise AssertionError(f"not legitimate: {problems[:5]}") from None


@contextlib.asynccontextmanager
async def overlay(positions, *, names=None, tags=None, period=PERIOD, **options):
    """Peers in this process, named p0, p1, ..., in a legitimate state."""
    peers = []
    try:
        for index, position in enumerate(positions):
            peer = quadpeer.Peer(
                position,
                name=names[index] if names else f"p{index}",
                tags=tags[index] if tags else None,
                join=[peers[0].address] if peers else [],
                period=period,
                timeout=30,
                **options,
            )
            peers.append(await peer.__aenter__())
        await asyncio.gather(*(peer.ready(PATIENCE) for peer in peers))
        await legitimate(peers[0], len(peers))
        yield peers
    finally:
        await asyncio.gather(*(peer.leave() for peer in peers))


def cli(*arguments, env=None, prefix=(), **options):
    """Run a command to its end. `prefix` goes before it, as in `ip netns exec HOST`."""
    return subprocess.run(
        [*prefix, *QUADPEER, *map(str, arguments)],
        env=ENVIRONMENT | (env or {}),
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
        **options,
    )


def cli_json(*arguments, **options):
    result = cli(*arguments, "--json", **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout)


class Process:
    """A command that keeps running, with its output in files. The `spawn` fixture makes them."""

    def __init__(self, arguments, stem, env=None, prefix=()):
        self._out, self._err = Path(f"{stem}.out"), Path(f"{stem}.err")
        with self._out.open("w") as out, self._err.open("w") as err:
            self.popen = subprocess.Popen(
                [*prefix, *QUADPEER, *map(str, arguments)],
                env=ENVIRONMENT | (env or {}),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def address(self):
        """Of a `quadpeer run`, as soon as it listens."""
        self.wait_for("reachable at")
        return self.stdout.split()[-1]

    def wait_for(self, text, patience=PATIENCE):
        deadline = time.monotonic() + patience
        while True:
            has_ended = self.popen.poll() is not None
            if text in (said := self.stdout + self.stderr):
                return
            assert not has_ended and time.monotonic() < deadline, f"no {text!r} in: {said}"
            time.sleep(0.02)

    def stop(self, how=signal.SIGTERM):
        self.popen.send_signal(how)
        return self.popen.wait(PATIENCE)
