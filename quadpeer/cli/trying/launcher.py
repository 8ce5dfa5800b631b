"""Real peer processes on loopback, none of which outlives the launcher."""

import asyncio
import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from quadpeer import limits
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import format_position
from quadpeer.node.transport import sockets

_HOST = "127.0.0.1"


@dataclass
class Child:
    site: Site
    process: asyncio.subprocess.Process
    address: str = ""

    @property
    def is_running(self) -> bool:
        return self.process.returncode is None


class Launcher:
    """Starts and stops the processes. `options` are added to every peer's `quadpeer run`."""

    def __init__(self, options: Sequence[str] = ()) -> None:
        self._options = options
        self.children: list[Child] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for child in self.children:
            assert child.process.stdin
            child.process.stdin.close()
        if exits := [asyncio.create_task(child.process.wait()) for child in self.children]:
            await asyncio.wait(exits, timeout=limits.LEAVE_SECONDS)
        for child in self.children:
            if child.is_running:
                with contextlib.suppress(ProcessLookupError):
                    child.process.kill()
        await asyncio.gather(*exits)

    async def start_all(
        self,
        sites: Sequence[Site],
        base_port: int,
        started: Callable[[int], None] = lambda count: None,
        options_of: Callable[[int], Sequence[str]] = lambda index: (),
    ) -> list[Child]:
        """Peer i listens on base port + i, or a free port if the base is 0. All join peer 0."""
        ports = [base_port and base_port + index for index in range(len(sites))]
        seed = await self.start(sites[0], ports[0], *options_of(0))
        # Starting all at once would starve the peers that already run.
        slots = asyncio.Semaphore(os.cpu_count() or 1)

        async def start_next(index: int) -> Child:
            options = "--join", seed.address, *options_of(index)
            async with slots:
                child = await self.start(sites[index], ports[index], *options)
            started(len(self.children))
            return child

        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(start_next(index)) for index in range(1, len(sites))]
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        return [seed, *(task.result() for task in tasks)]

    async def start(self, site: Site, port: int, *options: str) -> Child:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "quadpeer", "run", "--until-stdin-closes"),
            *(f"--name={site.name}", f"--at={format_position(site.position)}"),
            *(f"--listen={_HOST}:{port}", "--log-level=error", *self._options, *options),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=_child_environment(),
            start_new_session=True,  # Ctrl-C is for the launcher, which then stops them
        )
        child = Child(site, process)
        self.children.append(child)
        assert process.stdout
        if not (banner := await process.stdout.readline()):
            raise QuadpeerError(f"the peer {site.name} did not start")
        child.address = banner.split()[-1].decode()
        return child


def _child_environment() -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("QUADPEER_", "NOTIFY_"))}
    return inherited | {"PYTHONIOENCODING": "utf-8"}  # `start` reads its first line as UTF-8


def check_ports(base_port: int, count: int) -> None:
    """Raises if a port is taken, so that the cluster fails before any process has started."""
    if base_port + count > 65536:
        raise InvalidInput(f"{count} peers from port {base_port} would go past port 65535")
    for port in range(base_port, base_port and base_port + count):
        try:
            for bound in sockets.bind((_HOST, port)):
                bound.close()
        except QuadpeerError as error:
            raise type(error)(f"{error}; choose other ports with --base-port") from None
