"""`quadpeer cluster`: a local overlay of real processes, with a short tour."""

import asyncio
import contextlib
import time
from dataclasses import dataclass
from functools import partial

import click

from quadpeer import limits
from quadpeer.api.addresses import DEFAULT_PORT, parse_http_address
from quadpeer.api.arguments import check_period
from quadpeer.api.key_file import read_keys
from quadpeer.cli.asking.check import summary, survey_until_legitimate
from quadpeer.cli.running import daemon
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import (
    Command,
    FlagOnly,
    key_file_option,
    map_options,
    period_option,
)
from quadpeer.cli.shell.progress import ProgressLine
from quadpeer.cli.trying import sample, welcome
from quadpeer.cli.trying.airports import AIRPORTS
from quadpeer.cli.trying.launcher import Child, Launcher, check_ports
from quadpeer.cli.trying.scramble import Scramble, start_options
from quadpeer.cli.trying.site_options import choose_sites, site_options
from quadpeer.cli.trying.wandering import slack_for, wander
from quadpeer.client.client import Client
from quadpeer.client.crawler.survey import Survey
from quadpeer.errors import InvalidInput, QuadpeerError
from quadpeer.geometry.division import QuadDivision
from quadpeer.geometry.notation import to_radius
from quadpeer.geometry.spaces import Space
from quadpeer.sim.live.scrambling import periods_allowed
from quadpeer.sim.start_file import StartFile
from quadpeer.sim.starts import read_start, start_named
from quadpeer.sites import Place

_PATIENCE_SECONDS = 60


@dataclass
class _Plan:
    space: Space
    places: list[Place]
    protocol: str
    scramble: Scramble | None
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
        if self.protocol == "fast" and sample.is_offered_by(index, len(self.places)):
            options += sample.options_for(name)
        return options


@click.command(cls=Command)
@site_options
@click.option(
    "--protocol",
    cls=FlagOnly,
    type=click.Choice(["fast", "paper"]),
    default="fast",
    show_default=True,
    help="The accelerated protocol, or the paper's literal rules.",
)
@start_options("Scramble the peers into this state, and show the repair")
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
    protocol: str,
    start: str | None,
    seed: int,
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
    One in four offers the sample service `shout`, except under the paper's rules, which have no
    services. All of them allow `quadpeer scramble`.

    \b
    Examples:
      quadpeer cluster
      quadpeer cluster --protocol paper --start corrupt --once
      quadpeer cluster --speed 100km
      quadpeer cluster --from sites.csv --base-port 9000 --once
    """
    daemon.configure_logging()
    if protocol == "paper" and (speed or slack):
        flag = "--speed" if speed else "--slack"
        raise InvalidInput(f"{flag} needs --protocol fast, as the paper's peers do not move")
    kind_or_file = None if start is None else read_start(start)
    is_named_by_start = isinstance(kind_or_file, StartFile) and not (count or site_file)
    if not (space or site_file or dimensions or is_named_by_start):
        space = "geo"
    chosen, places = choose_sites(
        count,
        site_file,
        space,
        dimensions,
        default_count=16,
        seed=seed,
        columns=columns,
        tag_columns=tag_columns,
        start=kind_or_file,
    )
    if chosen.name == "geo" and not (site_file or is_named_by_start):
        places[: len(AIRPORTS)] = (Place(*airport, {}) for airport in AIRPORTS[: len(places)])
    if len(places) > limits.CLUSTER_PROCESSES:
        raise InvalidInput(
            f"{len(places)} processes are more than the limit of {limits.CLUSTER_PROCESSES}: "
            "take fewer with --peers, or use `quadpeer simulate`"
        )
    scramble = None
    if start and kind_or_file:
        scramble = Scramble(start, start_named(kind_or_file, [p.name for p in places]), seed)
    period = check_period(period)
    motion = _slack_and_speed(chosen, slack, speed, period)
    read_keys(key_file)
    check_ports(base_port, len(places))
    if http:
        parse_http_address(http)
    plan = _Plan(
        chosen,
        places,
        protocol,
        scramble,
        base_port,
        period,
        *motion,
        http,
        http_host,
        key_file,
        once,
    )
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
    options += [f"--protocol={plan.protocol}", "--allow-scramble"]
    if plan.key_file:
        options.append(f"--key-file={plan.key_file}")
    async with Launcher(options) as launcher:
        await daemon.until(stop, _tour(plan, launcher))
        output.note(f"Stopping {output.count(len(launcher.children), 'peer')} ...")


async def _tour(plan: _Plan, launcher: Launcher) -> None:
    sites, began = [place.site for place in plan.places], time.monotonic()
    output.note(f"Starting {output.count(len(sites), 'peer')} in the {plan.space.name} space ...")
    with ProgressLine() as progress:
        children = await launcher.start_all(
            sites,
            plan.base_port,
            lambda n: progress.show(f"started {n} of {len(sites)}"),
            plan.options_of,
        )
    welcome.show_peers(children)
    async with contextlib.AsyncExitStack() as stack:
        connect = partial(Client, key_file=plan.key_file)
        clients = [connect(child.address) for child in children]
        for client in clients:
            stack.push_async_callback(client.close)
        survey = await _converge(plan, clients[0], began)
        if plan.scramble:
            # In the order of the sites, a start gives the same graph as in the simulator.
            at = {status.peer.address: status for status in survey.statuses}
            statuses = [at[child.address] for child in children]
            if not (await plan.scramble.show(plan.space, statuses, connect)).passed:
                raise QuadpeerError("the repair did not pass both checkers")
            click.echo()
        await welcome.show_searches(children, clients)
        if plan.once:
            return

        def live_client() -> Client:
            pairs = zip(children, clients, strict=True)
            return next((client for child, client in pairs if child.is_running), clients[0])

        from quadpeer.web.server import serve

        pages = serve(plan.http, live_client, plan.http_hosts, view="protocol")
        url = await stack.enter_async_context(pages)
        invitation = welcome.Invitation(children, plan.key_file)
        invitation.to_the_protocol(url, is_moving=plan.speed > 0)
        if plan.protocol == "fast":
            await invitation.to_the_failover(clients[0])
        click.echo("\nCtrl-C stops all the peers.")
        walks = (
            wander(child, client, plan.space, plan.speed)
            for child, client in zip(children, clients, strict=True)
            if plan.speed
        )
        await asyncio.gather(*(_report_exit(child, plan.protocol) for child in children), *walks)


async def _converge(plan: _Plan, client: Client, began: float) -> Survey:
    shown = [""]

    def show(line: str) -> None:
        if line != shown[-1]:
            shown.append(line)
            output.note(f"{time.monotonic() - began:5.1f} s  {line}")

    division = QuadDivision(plan.space, [place.site for place in plan.places])
    patience = _PATIENCE_SECONDS + periods_allowed(plan.protocol, division) * plan.period
    survey = await survey_until_legitimate(
        client, len(plan.places), patience, lambda s: show(summary(s))
    )
    if not survey.legitimate:
        raise QuadpeerError(f"the overlay did not converge: {survey.problems[0]}")
    click.echo(
        f"\nThe overlay is {summary(survey)}, {time.monotonic() - began:.1f} s after the start.\n"
    )
    return survey


async def _report_exit(child: Child, protocol: str) -> None:
    status = await child.process.wait()
    output.note(f"{child.site.name} has {'left' if status == 0 else 'crashed'}")
    if protocol == "paper":
        output.note(
            "The paper's rules assume that no peer crashes or leaves, so the others will not "
            "repair this. The default protocol does."
        )
