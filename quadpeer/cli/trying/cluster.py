"""`quadpeer cluster`: a local overlay of real processes, with a short tour."""

import asyncio
import contextlib
import time
from dataclasses import dataclass

import click

from quadpeer import limits
from quadpeer.api.addresses import DEFAULT_PORT, parse_http_address
from quadpeer.api.arguments import check_period
from quadpeer.api.key_file import read_keys
from quadpeer.cli.asking.check import summary, survey_until_legitimate
from quadpeer.cli.running import daemon
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, key_file_option, map_options, period_option
from quadpeer.cli.shell.progress import Progress
from quadpeer.cli.trying import sample, welcome
from quadpeer.cli.trying.airports import AIRPORTS
from quadpeer.cli.trying.launcher import Child, Launcher, check_ports
from quadpeer.cli.trying.site_options import choose_sites, site_options
from quadpeer.cli.trying.wandering import slack_for, wander
from quadpeer.client.client import Client
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.geometry.notation import to_radius
from quadpeer.geometry.spaces import Space
from quadpeer.sites import Place

_PATIENCE_PERIODS, _PATIENCE_SECONDS = 30, 60


@dataclass
class _Plan:
    space: Space
    places: list[Place]
    base_port: int
    period: float
    slack: float
    speed: float
    http: str | None
    http_hosts: tuple[str, ...]
    key_file: str | None
    once: bool

    def options_of(self, index: int) -> list[str]:
        name, _, tags = self.places[index]
        options = [f"--tag={key}={value}" for key, value in tags.items()]
        return options + sample.options_for(name) * sample.is_offered_by(index, len(self.places))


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
@period_option
@click.option("--speed", metavar="R", help="Each peer wanders this far a second, as in 30km.")
@click.option(
    "--slack",
    metavar="R",
    help="How far a peer may move without joining anew.  [default: 20 periods at --speed]",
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
    speed: str | None,
    slack: str | None,
    http: str | None,
    http_host: tuple[str, ...],
    key_file: str | None,
    once: bool,
) -> None:
    """Start peer processes on this machine, until Ctrl-C.

    By default there are 16, at well-known airports. In other spaces they are placed at random.
    One in four offers the sample service `shout`.

    \b
    Examples:
      quadpeer cluster
      quadpeer cluster --speed 100km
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
    if chosen.name == "geo" and not site_file:
        places[: len(AIRPORTS)] = (Place(*airport, {}) for airport in AIRPORTS[: len(places)])
    if len(places) > limits.CLUSTER_PROCESSES:
        raise InvalidInput(
            f"{len(places)} processes are more than the limit of {limits.CLUSTER_PROCESSES}: "
            "take fewer with --peers, or use `quadpeer simulate`"
        )
    period = check_period(period)
    motion = _slack_and_speed(chosen, slack, speed, period)
    read_keys(key_file)
    check_ports(base_port, len(places))
    if http:
        parse_http_address(http)
    plan = _Plan(chosen, places, base_port, period, *motion, http, http_host, key_file, once)
    daemon.run_loop(_run(plan), starts_processes=True)


def _slack_and_speed(
    space: Space, slack: str | None, speed: str | None, period: float
) -> tuple[float, float]:
    geo = space.name == "geo"
    pace = 0.0 if speed is None else to_radius(speed, geo=geo, what="--speed")
    if pace > (across := space.distance(space.low, space.high)):
        raise InvalidInput(f"--speed {speed!r:.40} is more than the space is wide, {across:.6g}")
    if slack is None:
        return slack_for(pace, period), pace
    return to_radius(slack, geo=geo, what="--slack"), pace


async def _run(plan: _Plan) -> None:
    stop = daemon.stop_signal()
    daemon.stop_with_terminal(stop)
    options = [f"--space={plan.space.name}", f"--period={plan.period}", f"--slack={plan.slack}"]
    if plan.key_file:
        options.append(f"--key-file={plan.key_file}")
    async with Launcher(options) as launcher:
        await daemon.until(stop, _tour(plan, launcher))
        output.note(f"Stopping {output.count(len(launcher.children), 'peer')} ...")


async def _tour(plan: _Plan, launcher: Launcher) -> None:
    sites, began = [place.site for place in plan.places], time.monotonic()
    output.note(f"Starting {output.count(len(sites), 'peer')} in the {plan.space.name} space ...")
    with Progress() as progress:
        children = await launcher.start_all(
            sites,
            plan.base_port,
            lambda n: progress.show(f"started {n} of {len(sites)}"),
            plan.options_of,
        )
    welcome.show_peers(children)
    async with contextlib.AsyncExitStack() as stack:
        clients = [Client(child.address, key_file=plan.key_file) for child in children]
        for client in clients:
            stack.push_async_callback(client.close)
        await _converge(plan, clients[0], began)
        await welcome.show_searches(children, clients)
        if plan.once:
            return

        def live_client() -> Client:
            pairs = zip(children, clients, strict=True)
            return next((client for child, client in pairs if child.is_running), clients[0])

        from quadpeer.web.server import serve

        pages = serve(plan.http, live_client, plan.http_hosts, view="protocol")
        url = await stack.enter_async_context(pages)
        await welcome.suggest(children, clients[0], url, plan.key_file, is_moving=plan.speed > 0)
        walks = (
            wander(child, client, plan.space, plan.speed)
            for child, client in zip(children, clients, strict=True)
            if plan.speed
        )
        await asyncio.gather(*map(_report_exit, children), *walks)


async def _converge(plan: _Plan, client: Client, began: float) -> None:
    shown = [""]

    def show(line: str) -> None:
        if line != shown[-1]:
            shown.append(line)
            output.note(f"{time.monotonic() - began:5.1f} s  {line}")

    patience = _PATIENCE_SECONDS + _PATIENCE_PERIODS * plan.period
    survey = await survey_until_legitimate(
        client, len(plan.places), patience, lambda s: show(summary(s))
    )
    if not survey.legitimate:
        raise QuadpeerError(f"the overlay did not converge: {survey.problems[0]}")
    click.echo(
        f"\nThe overlay is {summary(survey)}, {time.monotonic() - began:.1f} s after the start.\n"
    )


async def _report_exit(child: Child) -> None:
    status = await child.process.wait()
    output.note(f"{child.site.name} has {'left' if status == 0 else 'crashed'}")
