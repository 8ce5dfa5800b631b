"""`quadpeer trace`: the messages, timeouts and changes of edges of one peer, or of all."""

import asyncio
import time
from collections.abc import Sequence

import click

from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, FlagOnly, client_command
from quadpeer.client.client import Client
from quadpeer.client.crawler.crawl import crawl
from quadpeer.client.tracing import TraceLine
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.query.values import inert

# Lines from several peers are held for a moment and sorted, so that a cause precedes its effect.
_HOLD_SECONDS = 0.05
_NAME_COLUMN_MAX = 16


@click.command(cls=Command)
@click.option("--all", "everyone", cls=FlagOnly, is_flag=True, help="Follow every peer.")
@click.option(
    "--kind",
    "kinds",
    cls=FlagOnly,
    multiple=True,
    metavar="KIND",
    help="Show only this kind, such as Linearize, Ack or EdgeChanged.",
)
@client_command
async def trace(client: Client, everyone: bool, kinds: tuple[str, ...], as_json: bool) -> int:
    """Print a peer's messages, timeouts and changes of edges as they happen, until Ctrl-C.

    Acknowledgements and pings are hidden unless --kind names them, and no payload is ever shown.
    Square brackets mark a message whose delivery is acknowledged.

    \b
    Examples:
      quadpeer trace
      quadpeer trace --all --kind Search --kind Found
    """
    session = _Follower(client, kinds, everyone=everyone, as_json=as_json)
    try:
        await session.run()
    finally:
        await session.stop()
    return int(session.has_failed)


class _Follower:
    """Reads each peer's trace in a task of its own, and prints them as one."""

    def __init__(
        self, client: Client, kinds: Sequence[str], *, everyone: bool, as_json: bool
    ) -> None:
        self._client = client
        self._kinds = kinds
        self._everyone = everyone
        self._as_json = as_json
        self._tasks: dict[str, asyncio.Task[None]] = {}  # by address, as the next three are
        self._names: dict[str, str] = {}
        self._traced: set[str] = set()
        self._failed: set[str] = set()
        self._opening = 0
        self._held: list[tuple[str, TraceLine]] = []  # each with its peer's address

    @property
    def has_failed(self) -> bool:
        return bool(self._failed)

    async def run(self) -> None:
        await self._follow_the_first_peers()
        while self._opening:
            await asyncio.sleep(_HOLD_SECONDS / 5)
        self._reap()
        if self._traced:
            names = [self._names[address] for address in self._traced]
            output.note(
                f"tracing {output.count(len(names), 'peer') if self._everyone else names[0]}"
            )
        while self._tasks or self._held:
            latest = max((line.time for _, line in self._held), default=0.0)
            await asyncio.sleep(_HOLD_SECONDS)
            self._print_until(latest)
            self._reap()

    async def stop(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def _follow_the_first_peers(self) -> None:
        first = await self._client.status()
        # The peer that is asked may advertise an address that cannot be reached from here.
        self._follow(first.peer.address, first.peer.name, self._client.address)
        if self._everyone:
            found = await crawl(first, self._client.status_at)
            for peer in (*(status.peer for status in found.statuses), *found.failures):
                self._follow(peer.address, peer.name)

    def _follow(self, address: str, name: str, dial: str | None = None) -> None:
        if address not in self._tasks:
            self._names[address] = name
            self._opening += 1
            self._tasks[address] = asyncio.create_task(self._read(address, dial or address))

    async def _read(self, address: str, dial: str) -> None:
        is_open = False
        try:
            async with self._client.trace_at(dial, self._kinds) as trace:
                is_open, self._names[address] = True, trace.name
                self._opening -= 1
                self._traced.add(address)
                self._failed.discard(address)
                async for lost, lines in trace.batches():
                    self._take(address, lost, lines)
        finally:
            self._opening -= not is_open

    def _take(self, address: str, lost: int, lines: list[TraceLine]) -> None:
        name = self._names[address]
        if lost:
            output.note(f"{name}: lost {output.count(lost, 'line')}, which were not read in time")
        self._held += [(address, line) for line in lines]
        for line in lines if self._everyone else ():
            if line.event == "edges" and line.address and line.name:  # it may have just joined
                self._follow(line.address, line.name)

    def _reap(self) -> None:
        """Says why each trace that has ended did so. A failure is told once."""
        for address in [address for address, task in self._tasks.items() if task.done()]:
            name = self._names[address]
            try:
                self._tasks.pop(address).result()
            except QuadpeerError as error:
                if isinstance(error, InvalidInput):
                    raise
                if address not in self._failed:
                    fate = "is traced no longer" if address in self._traced else "cannot be traced"
                    output.note(f"{name} {fate}: {error}")
                self._failed.add(address)
            else:
                output.note(f"{name} has left")
            self._traced.discard(address)

    def _print_until(self, latest: float) -> None:
        due = sorted((e for e in self._held if e[1].time <= latest), key=lambda e: e[1].time)
        self._held = [entry for entry in self._held if entry[1].time > latest]
        width = min(max(map(len, self._names.values())), _NAME_COLUMN_MAX)
        for address, line in due:
            name = self._names[address]
            other = line.name or self._names.get(line.address or "", line.address)
            if self._as_json:
                ends = {"sent": {"to": other}, "received": {"from": other}}.get(line.event, {})
                own = {"event": line.event, "kind": line.kind, "text": line.text}
                output.print_json({"time": line.time, "peer": name, **own, **ends})
                continue
            if line.event == "sent":
                who = f"{name:{width}} -> {other}"
            elif line.event != "received":
                who = name
            elif line.address == address:  # a scramble has put it in the peer's channel
                who = f"{name:{width}} <- -"
            elif line.address in self._traced:
                continue  # it was shown when it was sent
            else:
                who = f"{name:{width}} <- {other}"
            click.echo(inert(f"{_clock(line.time)}  {who:{2 * width + 4}}  {line.text}"))


def _clock(seconds: float) -> str:
    return f"{time.strftime('%H:%M:%S', time.localtime(seconds))}.{int(seconds % 1 * 1000):03}"
