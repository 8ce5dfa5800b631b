"""`quadpeer scramble`: puts real peers into an arbitrary state, and shows them repair it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import click

from quadpeer.api.results import Status
from quadpeer.cli.asking.check import summary, survey_until_legitimate
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, FlagOnly, client_command, stack
from quadpeer.cli.shell.progress import ProgressLine
from quadpeer.client.client import Client
from quadpeer.client.crawler.survey import Survey
from quadpeer.errors import QuadpeerError
from quadpeer.geometry.spaces import Space
from quadpeer.query.values import inert
from quadpeer.sim.live import scrambling
from quadpeer.sim.starts import STARTS, Start, read_start, start_named

_BAR_WIDTH = 40
_LINES_SHOWN = 5


def start_options(help: str, default: str | None = None) -> Callable[[Any], Any]:
    return stack(
        click.option(
            "--start",
            cls=FlagOnly,
            default=default,
            show_default=True,
            metavar="KIND|FILE",
            help=f"{help}: {', '.join(STARTS)}, or a CSV file of edges.",
        ),
        click.option(
            "--seed",
            cls=FlagOnly,
            default=0,
            metavar="N",
            show_default=True,
            help="The same seed gives the same state.",
        ),
    )


@click.command(cls=Command)
@start_options("The state to put the peers in", "corrupt")
@client_command
async def scramble(client: Client, start: str, seed: int, as_json: bool) -> int:
    """Put the overlay into an arbitrary state, and watch it repair itself.

    It counts the wrong edges until there are none, and repeats searches meanwhile to check that
    one which has found a peer keeps finding it. Every peer must run with --allow-scramble, as those
    of `quadpeer cluster` do. If one does not, no peer is changed.

    \b
    Examples:
      quadpeer scramble
      quadpeer scramble --start line --seed 3 --json
    """
    kind_or_file = read_start(start)
    survey = await _whole_overlay(client)
    statuses = scrambling.in_order_of_names(survey.statuses)
    chosen = start_named(kind_or_file, [status.peer.name for status in statuses])
    given = click.get_current_context().params
    connect = partial(Client, **{name: given[name] for name in ("timeout", "cluster", "key_file")})
    if as_json:
        repair = await scrambling.scramble(survey.space, statuses, connect, chosen, seed)
        output.print_json(repair.to_json())
    else:
        repair = await Scramble(start, chosen, seed).show(survey.space, statuses, connect)
    return 0 if repair.passed else 1


async def _whole_overlay(client: Client) -> Survey:
    """A crawl is sure to find every peer only in a legitimate state, so this waits for one."""
    first = await client.status()

    def give_up_if_silent(survey: Survey) -> None:
        if survey.silent:
            raise QuadpeerError(f"no peer was changed: {survey.problems[0]}")
        progress.show(f"waiting for the overlay to settle, which is {summary(survey)}")

    with ProgressLine() as progress:
        survey = await survey_until_legitimate(client, None, 0, give_up_if_silent)
        if not survey.legitimate:
            give_up_if_silent(survey)
            wait = scrambling.periods_allowed(first.protocol, survey.division) * first.period
            survey = await survey_until_legitimate(client, None, wait, give_up_if_silent)
    if not survey.legitimate:
        raise QuadpeerError(
            f"no peer was changed, as the overlay is not legitimate to begin with: "
            f"{survey.problems[0]}"
        )
    return survey


@dataclass(frozen=True)
class Scramble:
    """A start, under the name that the user gave it, and a seed."""

    name: str
    start: Start
    seed: int

    async def show(
        self, space: Space, statuses: Sequence[Status], connect: Callable[[str], Client]
    ) -> scrambling.Recovery:
        """Scrambles the peers, and prints the repair as it happens and then both verdicts."""
        rules = "the paper's rules" if statuses[0].protocol == "paper" else "the accelerated rules"
        chart = _Chart(
            f"Scrambled {output.count(len(statuses), 'peer')} under {rules}, "
            f"with the start {inert(self.name)} and seed {self.seed}."
        )
        repair = await scrambling.scramble(
            space, statuses, connect, self.start, self.seed, chart.add
        )
        _print_verdicts(repair)
        return repair


def _print_verdicts(repair: scrambling.Recovery) -> None:
    verdict = "yes" if repair.legitimate else "no"
    violations = output.count(len(repair.violations), "violation")
    click.echo()
    output.print_table(
        [
            ["legitimate", f"{verdict}, after {repair.periods:g} periods"],
            ["monotonic searches", f"{repair.searches_checked:,} checked, {violations}"],
        ]
    )
    for lines in (repair.remaining, repair.violations):
        for line in lines[:_LINES_SHOWN]:
            click.echo(f"  {inert(line)}")
        if len(lines) > _LINES_SHOWN:
            click.echo(f"  and {len(lines) - _LINES_SHOWN:,} more")


class _Chart:
    """A bar for each look at which the number of wrong edges has changed."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._counts: list[int] = []

    def add(self, periods: float, count: int) -> None:
        if not self._counts:
            click.echo(f"{self._title}\n\nPERIOD  WRONG EDGES")
        elif count == self._counts[-1]:
            return
        self._counts.append(count)
        bar = "#" * math.ceil(_BAR_WIDTH * count / max(*self._counts, _BAR_WIDTH))
        click.echo(f"{periods:6.1f}  {count:5,} {bar}".rstrip())
