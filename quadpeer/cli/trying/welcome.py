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


def suggest(children: list[Child], url: str, key_file: str | None, *, is_moving: bool) -> None:
    program, total, victim = _program(), len(children), children[-1]
    flags = "" if children[0].address == DEFAULT_ADDRESS else f" --via {children[0].address}"
    flags += f" --key-file {shlex.quote(key_file)}" if key_file else ""
    there = format_position(victim.site.position)

    def show(heading: str, *commands: str) -> None:
        click.echo(f"\n{heading}")
        for command in commands:
            click.echo(f"  {program} {command}{flags}")

    click.echo(f"\nThe live map is at {url}" + ", and shows the peers moving" * is_moving)
    show("In another terminal, try:", f"search {there} --trace", f"nearest {there} -k 3", "status")
    offering = sum(sample.is_offered_by(index, total) for index in range(total))
    show(
        f"The service {sample.SERVICE}, which the map can filter by, is on "
        f"{output.count(offering, 'peer')}:",
        f"nearest {there} --service {sample.SERVICE}",
        *[f"request {sample.SERVICE} hello --near {there}"] * sample.TAKES_REQUESTS,
    )
    if total > 1:
        show(
            f"Then crash {victim.site.name}, and watch the repair on the map:\n"
            f"  kill -9 {victim.process.pid}",
            "peers" if is_moving else "check --wait 15",  # `check` fails while anchors change
        )
    click.echo("\nCtrl-C stops all the peers.")


def _program() -> str:
    installed = Path(sys.executable).with_name("quadpeer")
    if installed.exists() and shutil.which("quadpeer") != str(installed):
        return shlex.quote(min(str(installed), os.path.relpath(installed), key=len))
    return "quadpeer"
