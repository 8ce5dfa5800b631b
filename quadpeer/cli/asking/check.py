"""`quadpeer check`: crawls the overlay, and reports each wrong edge."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import click

from quadpeer.api.arguments import check_seconds
from quadpeer.api.results import Status, ago
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import SECONDS, Command, FlagOnly, client_command
from quadpeer.cli.shell.progress import ProgressLine
from quadpeer.client.client import Client
from quadpeer.client.crawler.edges import EdgesOfAPeer, rows_of
from quadpeer.client.crawler.survey import (
    Survey,
    problems_of_query,
    problems_of_searches,
    survey_of,
)
from quadpeer.errors import InvalidInput, QuadpeerError, QueryTimeout, Unreachable
from quadpeer.query.values import inert

_WAIT_SECONDS_MAX = 86_400
_PAUSE_SECONDS = 0.1
_Judge: TypeAlias = Callable[[Survey, Status], Survey]


@click.command(cls=Command)
@click.option(
    "--expect", type=click.IntRange(1), metavar="N", help="The number of peers there should be."
)
@click.option(
    "--expect-from",
    "inventory",
    cls=FlagOnly,
    type=click.Path(),
    metavar="SITE_FILE",
    help="The peers there should be, and where.",
)
@click.option("--columns", cls=FlagOnly, metavar="ROLE=C,...", help="That file's columns.")
@click.option(
    "--wait",
    default=0.0,
    type=SECONDS,
    metavar="SECONDS",
    help="Keep checking until it passes, for this long.",
)
@click.option(
    "--edges", cls=FlagOnly, is_flag=True, help="Also list every peer's left, right and Q."
)
@client_command
async def check(
    client: Client,
    expect: int | None,
    inventory: str | None,
    columns: str | None,
    wait: float,
    edges: bool,
    as_json: bool,
) -> int:
    """Is the overlay in a legitimate state?

    Asks every peer for its edges, over TCP, and names each one that is missing or wrong. Then it
    tries a real query, which must find them all. It also names the peers that were lost in the last
    day, and unhealthy instances.

    \b
    Examples:
      quadpeer check --expect 16 --wait 30
      quadpeer check --edges
      quadpeer check --expect-from machines.csv
    """
    wait = check_seconds(wait, "--wait", 0, _WAIT_SECONDS_MAX)
    if columns and not inventory:
        raise InvalidInput("--columns needs --expect-from SITE_FILE")
    judge = _by_inventory(inventory, columns) if inventory else None
    with ProgressLine() as progress:
        survey = await survey_until_legitimate(
            client, expect, wait, lambda s: progress.show(summary(s)), judge, try_query=True
        )
    unhealthy = [
        f"{each.service} is unhealthy on {each.peer.name}: {each.reason}"
        for each in survey.catalog.instances()
        if each.state == "unhealthy"
    ]
    survey = replace(survey, warnings=survey.warnings + unhealthy)
    if as_json:
        listed = {"edges": [row.to_json() for row in rows_of(survey)]} if edges else {}
        output.print_json(survey.to_json() | listed)
    else:
        if edges:
            output.print_table(map(_cells, rows_of(survey)), ["PEER", "LEFT", "RIGHT", "Q"])
        click.echo(summary(survey))
        for problem in survey.problems:
            click.echo(f"  {inert(problem)}")
        for peer in (absence.peer for absence in survey.catalog.lost):
            click.echo(f"  lost: {output.format_peer(peer)}, {ago(peer.seconds)}")
        for warning in survey.warnings:
            click.echo(f"  warning: {inert(warning)}")
    return 0 if survey.legitimate else 1


def _cells(row: EdgesOfAPeer) -> list[str]:
    status = row.status
    quad = [
        f"{level}:{w.name} in {output.format_box(*area)}" if area else f"{w.name} in no area"
        for w, level, area in row.quad
    ]
    sides = [w.name if w else "-" for w in (status.left, status.right)]
    return [status.peer.name, *sides, "  ".join(quad) or "-"]


def _by_inventory(path: str, columns: str | None) -> _Judge:
    from quadpeer.cli.asking.inventory import compare, read_inventory

    places = None

    def judge(survey: Survey, first: Status) -> Survey:
        nonlocal places
        places = places or read_inventory(path, columns, first)
        peers = [status.peer for status in survey.statuses]
        problems, warnings = compare(places, peers, survey.space, first.slack)
        return replace(
            survey, problems=problems + survey.problems, warnings=warnings + survey.warnings
        )

    return judge


def summary(survey: Survey) -> str:
    peers = output.count(len(survey.statuses), "peer")
    if survey.legitimate:
        return f"legitimate: {peers}"
    return f"not legitimate: {peers}, {output.count(len(survey.problems), 'problem')}"


async def survey_until_legitimate(
    client: Client,
    expect: int | None,
    wait: float,
    observe: Callable[[Survey], None],
    judge: _Judge | None = None,
    *,
    try_query: bool = False,
) -> Survey:
    """The first legitimate survey, or the last one when the wait is over."""
    deadline = time.monotonic() + wait
    while True:
        try:
            first = await client.status()
            survey = await survey_of(first, client.status_at, expect)
            survey = judge(survey, first) if judge else survey
            if try_query and survey.legitimate:
                survey = await _with_real_use(survey, client, first)
        except (Unreachable, QueryTimeout):
            if time.monotonic() >= deadline:
                raise
        else:
            if survey.legitimate or time.monotonic() >= deadline:
                return survey
            observe(survey)
        await asyncio.sleep(_PAUSE_SECONDS)


async def _with_real_use(survey: Survey, client: Client, first: Status) -> Survey:
    """Adds the problems that a real query shows, since correct edges may still carry no traffic."""
    if first.protocol == "paper":
        problems = await problems_of_searches(survey, first, client.search)
    else:
        problems = problems_of_query(survey, first, await client.peers())
    warnings = [f"{s.peer.name}: {s.problem}" for s in survey.statuses if s.problem]
    # Nothing has tested a lone peer's advertised address, as it has no neighbours to use it.
    if len(survey.statuses) == 1 and first.peer.address != client.address:
        try:
            await client.status_at(first.peer.address)
        except QuadpeerError as error:
            warnings.append(
                f"{first.peer.name} cannot be reached from here at the address that it "
                f"advertises: {error}"
            )
    return replace(
        survey, problems=problems, warnings=survey.warnings + (warnings if not problems else [])
    )
