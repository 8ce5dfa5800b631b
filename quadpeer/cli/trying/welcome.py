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


async def suggest(
    children: list[Child], client: Client, url: str, key_file: str | None, *, is_moving: bool
) -> None:
    """`client` asks the first peer, as the suggested commands do."""
    flags = "" if children[0].address == DEFAULT_ADDRESS else f" --via {children[0].address}"
    flags += f" --key-file {shlex.quote(key_file)}" if key_file else ""
    there = format_position(children[-1].site.position)

    def command(arguments: str) -> str:
        return f"{_program()} {arguments}{flags}"

    def show(heading: str, *lines: str) -> None:
        click.echo("\n  ".join([f"\n{heading}", *lines]))

    click.echo(f"\nThe live map is at {url}" + ", and shows the peers moving" * is_moving)
    show(
        "In another terminal, try the paper's search, which goes by cells, and then by distance:",
        command(f"search {there} --trace"),
        command(f"nearest {there} -k 3"),
    )
    instances = (await client.nearest("here", k=len(children), service=sample.SERVICE)).peers
    offered = f"The service {sample.SERVICE} is on {output.count(len(instances), 'peer')}."
    listing = command(f"nearest here --service {sample.SERVICE}")
    ask = command(f"request {sample.SERVICE} hello") if sample.TAKES_REQUESTS else listing
    if len(instances) > 1:
        victim = next(child for child in children if child.address == instances[0].address)
        show(
            f"{offered} Ask the nearest, {victim.site.name}, and kill its machine. "
            "The next answers:",
            ask,
            f"kill -9 {victim.process.pid}",
            ask,
        )
        show("Then see what is down, here and on the map:", command("services"))
    else:
        show(f"{offered} Find it, and ask it:", *dict.fromkeys([listing, ask]))
    click.echo("\nCtrl-C stops all the peers.")


def _program() -> str:
    installed = Path(sys.executable).with_name("quadpeer")
    if installed.exists() and shutil.which("quadpeer") != str(installed):
        return shlex.quote(min(str(installed), os.path.relpath(installed), key=len))
    return "quadpeer"
