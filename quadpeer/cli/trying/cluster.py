"""`quadpeer cluster`: a local overlay of real processes, with a short tour."""

import asyncio
import contextlib
import os
import shlex
import shutil
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import click

from quadpeer import limits
from quadpeer.api.addresses import (
    DEFAULT_ADDRESS,
    DEFAULT_PORT,
    parse_http_address,
)
from quadpeer.api.arguments import check_period
from quadpeer.api.key_file import read_keys
from quadpeer.cli.asking.check import summary, survey_until_legitimate
from quadpeer.cli.running import daemon
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, key_file_option, map_options
from quadpeer.cli.shell.progress import Progress
from quadpeer.cli.sites.airports import AIRPORTS
from quadpeer.cli.sites.choice import choose_sites, site_options
from quadpeer.cli.trying.launcher import Child, Launcher, check_ports
from quadpeer.client.client import Client
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import format_position

_PATIENCE_PERIODS, _PATIENCE_SECONDS = 30, 60


@dataclass
class _Plan:
    space: str
    sites: list[Site]
    base_port: int
    period: float
    http: str | None
    http_hosts: tuple[str, ...]
    key_file: str | None
    once: bool


@click.command(cls=Command)
@site_options
@click.option(
    "--base-port",
    type=click.IntRange(0, 65535),
    default=DEFAULT_PORT,
    metavar="P",
    show_default=True,
    help="Peer i listens on P + i. With 0, on any free port.",
)
@click.option(
    "--period", default=1.0, metavar="SECONDS", show_default=True, help="Between rounds of upkeep."
)
@map_options
@key_file_option
@click.option("--once", is_flag=True, help="Stop after the sample searches.")
def cluster(
    count: int | None,
    site_file: str | None,
    columns: str | None,
    tag_columns: tuple[str, ...],
    space: str | None,
    dimensions: int | None,
    base_port: int,
    period: float,
    http: str | None,
    http_host: tuple[str, ...],
    key_file: str | None,
    once: bool,
) -> None:
    """Start peer processes on this machine, until Ctrl-C.

    By default there are 16, at well-known airports. In other spaces they are placed at random.

    \b
    Examples:
      quadpeer cluster
      quadpeer cluster --from sites.csv --base-port 9000 --once
    """
    daemon.configure_logging()
    if not (space or site_file or dimensions):
        space = "geo"
    chosen, places = choose_sites(
        count,
        site_file,
        space,
        dimensions,
        default_count=16,
        seed=0,
        columns=columns,
        tag_columns=tag_columns,
    )
    sites = [place.site for place in places]
    if chosen.name == "geo" and not site_file:
        sites[: len(AIRPORTS)] = AIRPORTS[: len(sites)]
    if len(sites) > limits.CLUSTER_PROCESSES:
        raise InvalidInput(
            f"{len(sites)} processes are more than the limit of {limits.CLUSTER_PROCESSES}: "
            "take fewer with --peers, or use `quadpeer simulate`"
        )
    read_keys(key_file)
    check_ports(base_port, len(sites))
    if http:
        parse_http_address(http)
    plan = _Plan(
        chosen.name, sites, base_port, check_period(period), http, http_host, key_file, once
    )
    daemon.run_loop(_run(plan), starts_processes=True)


async def _run(plan: _Plan) -> None:
    stop = daemon.stop_signal()
    daemon.stop_with_terminal(stop)
    options = [f"--space={plan.space}", f"--period={plan.period}"]
    if plan.key_file:
        options.append(f"--key-file={plan.key_file}")
    async with Launcher(options) as launcher:
        await daemon.until(stop, _tour(plan, launcher))
        output.note(f"Stopping {output.count(len(launcher.children), 'peer')} ...")


async def _tour(plan: _Plan, launcher: Launcher) -> None:
    total, began = len(plan.sites), time.monotonic()
    output.note(f"Starting {output.count(total, 'peer')} in the {plan.space} space ...")
    with Progress() as progress:
        children = await launcher.start_all(
            plan.sites, plan.base_port, lambda n: progress.show(f"started {n} of {total}")
        )
    rows = [
        [c.site.name, format_position(c.site.position), c.address, str(c.process.pid)]
        for c in children
    ]
    output.print_table(rows, ["NAME", "POSITION", "ADDRESS", "PID"])
    async with contextlib.AsyncExitStack() as stack:
        clients = [Client(child.address, key_file=plan.key_file) for child in children]
        for client in clients:
            stack.push_async_callback(client.close)
        await _converge(plan, clients[0], began)
        await _show_searches(children, clients)
        if plan.once:
            return

        def live_client() -> Client:
            pairs = zip(children, clients, strict=True)
            return next((client for child, client in pairs if child.is_running), clients[0])

        from quadpeer.web.server import serve

        url = await stack.enter_async_context(serve(plan.http, live_client, plan.http_hosts))
        _suggest(plan, children, url)
        await asyncio.gather(*map(_report_exit, children))


async def _converge(plan: _Plan, client: Client, began: float) -> None:
    shown = [""]

    def show(line: str) -> None:
        if line != shown[-1]:
            shown.append(line)
            output.note(f"{time.monotonic() - began:5.1f} s  {line}")

    patience = _PATIENCE_SECONDS + _PATIENCE_PERIODS * plan.period
    survey = await survey_until_legitimate(
        client, len(plan.sites), patience, lambda s: show(summary(s))
    )
    if not survey.legitimate:
        raise QuadpeerError(f"the overlay did not converge: {survey.problems[0]}")
    click.echo(
        f"\nThe overlay is {summary(survey)}, {time.monotonic() - began:.1f} s after the start.\n"
    )


async def _show_searches(children: list[Child], clients: list[Client]) -> None:
    total = len(children)
    for index in sorted({0, total // 3, 2 * total // 3}):
        target = children[(index + total // 2) % total].site
        found = await clients[index].search(target.position, trace=True)
        path = " -> ".join(peer.name for peer in found.path or [])
        click.echo(
            f"search {format_position(target.position)}: {path} ({output.count(found.hops, 'hop')})"
        )


def _suggest(plan: _Plan, children: list[Child], url: str) -> None:
    installed = Path(sys.executable).with_name("quadpeer")
    program = "quadpeer"
    if installed.exists() and shutil.which(program) != str(installed):
        program = shlex.quote(min(str(installed), os.path.relpath(installed), key=len))
    flags = "" if children[0].address == DEFAULT_ADDRESS else f" --via {children[0].address}"
    flags += f" --key-file {shlex.quote(plan.key_file)}" if plan.key_file else ""
    victim = children[-1]
    there = format_position(victim.site.position)
    click.echo(f"\nThe live map is at {url}\n\nIn another terminal, try:")
    for command in (f"search {there} --trace", f"nearest {there} -k 3", "status"):
        click.echo(f"  {program} {command}{flags}")
    if len(children) > 1:
        click.echo(f"\nThen crash {victim.site.name}, and watch the repair on the map:")
        click.echo(f"  kill -9 {victim.process.pid}\n  {program} check --wait 15{flags}")
    click.echo("\nCtrl-C stops all the peers.")


async def _report_exit(child: Child) -> None:
    status = await child.process.wait()
    output.note(f"{child.site.name} has {'left' if status == 0 else 'crashed'}")
