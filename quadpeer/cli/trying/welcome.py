"""What `quadpeer cluster` shows of its overlay, and what it suggests to try."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import click

from quadpeer.api.addresses import DEFAULT_ADDRESS
from quadpeer.cli.shell import output
from quadpeer.cli.trying import sample
from quadpeer.cli.trying.launcher import Child
from quadpeer.client.client import Client
from quadpeer.geometry.notation import format_position


def show_peers(children: list[Child]) -> None:
    rows = [
        [c.site.name, format_position(c.site.position), c.address, str(c.process.pid)]
        for c in children
    ]
    output.print_table(rows, ["NAME", "POSITION", "ADDRESS", "PID"])


async def show_searches(children: list[Child], clients: list[Client]) -> None:
    total = len(children)
    for index in sorted({0, total // 3, 2 * total // 3}):
        target = children[(index + total // 2) % total].site
        found = await clients[index].search(target.position, trace=True)
        path = " -> ".join(peer.name for peer in found.path or [])
        click.echo(
            f"search {format_position(target.position)}: {path} ({output.count(found.hops, 'hop')})"
        )


class Invitation:
    """Commands to try, which work as they are printed. They all ask the first peer."""

    def __init__(self, children: list[Child], key_file: str | None) -> None:
        self._children = children
        address = children[0].address
        self._flags = "" if address == DEFAULT_ADDRESS else f" --via {address}"
        self._flags += f" --key-file {shlex.quote(key_file)}" if key_file else ""
        self._there = format_position(children[-1].site.position)

    def to_the_protocol(self, url: str, *, is_moving: bool) -> None:
        first = self._children[0].site.name
        click.echo(f"\nThe live map is at {url}" + ", and shows the peers moving" * is_moving)
        _show(
            "In another terminal, follow the paper's search from peer to peer:",
            self._command(f"search {self._there} --trace"),
        )
        _show(
            f"See the messages that {first} sends and receives, until you press Ctrl-C there:",
            self._command("trace"),
        )
        if not is_moving:  # the checkers judge a fixed set of peers
            _show(
                "Give every peer wrong edges, and watch the repair, there and on the map:",
                self._command("scramble"),
            )

    async def to_the_failover(self, client: Client) -> None:
        """`client` asks the first peer."""
        children, service = self._children, sample.SERVICE
        _show("Find peers by distance:", self._command(f"nearest {self._there} -k 3"))
        instances = (await client.nearest("here", k=len(children), service=service)).peers
        offered = f"The service {service} is on {output.count(len(instances), 'peer')}."
        listing = self._command(f"nearest here --service {service}")
        ask = self._command(f"request {service} hello") if sample.TAKES_REQUESTS else listing
        if len(instances) > 1:
            victim = next(child for child in children if child.address == instances[0].address)
            _show(
                f"{offered} Ask the nearest, {victim.site.name}, and kill its machine. "
                "The next answers:",
                ask,
                f"kill -9 {victim.process.pid}",
                ask,
            )
            _show("Then see what is down, here and on the map:", self._command("services"))
        else:
            _show(f"{offered} Find it, and ask it:", *dict.fromkeys([listing, ask]))

    def _command(self, arguments: str) -> str:
        return f"{_program()} {arguments}{self._flags}"


def _show(heading: str, *commands: str) -> None:
    click.echo("\n  ".join([f"\n{heading}", *commands]))


def _program() -> str:
    installed = Path(sys.executable).with_name("quadpeer")
    if installed.exists() and shutil.which("quadpeer") != str(installed):
        return shlex.quote(min(str(installed), os.path.relpath(installed), key=len))
    return "quadpeer"
