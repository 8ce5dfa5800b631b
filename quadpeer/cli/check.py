"""`quadpeer check`."""

import asyncio
import time
from collections.abc import Callable

import click

from quadpeer.cli import output
from quadpeer.cli.options import Command, client_command
from quadpeer.cli.progress import Progress
from quadpeer.errors import QueryTimeout, Unreachable
from quadpeer.node.arguments import check_seconds
from quadpeer.node.client import Client
from quadpeer.node.crawl import Survey, crawl
from quadpeer.wire.values import inert

_WAIT_SECONDS_MAX = 86_400
_PAUSE_SECONDS = 0.1


@click.command(cls=Command)
@click.option(
    "--expect", type=click.IntRange(1), metavar="N", help="The number of peers there should be."
)
@click.option(
    "--wait", default=0.0, metavar="SECONDS", help="Keep checking until it passes, for this long."
)
@client_command
async def check(client: Client, expect: int | None, wait: float, as_json: bool) -> int:
    """Is the overlay in a legitimate state?

    Asks every peer for its edges, over TCP, and names each one that is missing or wrong.

    \b
    Example:
      quadpeer check --expect 16 --wait 30
    """
    wait = check_seconds(wait, "--wait", 0, _WAIT_SECONDS_MAX)
    with Progress() as progress:
        survey = await survey_until_legitimate(
            client, expect, wait, lambda s: progress.show(summary(s))
        )
    if as_json:
        output.print_json(survey.to_json())
    else:
        click.echo(summary(survey))
        for problem in survey.problems:
            click.echo(f"  {inert(problem)}")
        for warning in survey.warnings:
            click.echo(f"  warning: {inert(warning)}")
    return 0 if survey.legitimate else 1


def summary(survey: Survey) -> str:
    peers = output.count(len(survey.statuses), "peer")
    if survey.legitimate:
        return f"legitimate: {peers}"
    return f"not legitimate: {peers}, {output.count(len(survey.problems), 'problem')}"


async def survey_until_legitimate(
    client: Client, expect: int | None, wait: float, observe: Callable[[Survey], None]
) -> Survey:
    """The first legitimate survey, or the last one when the wait is over."""
    deadline = time.monotonic() + wait
    while True:
        try:
            survey = await crawl(await client.status(), client.status_at, expect)
        except (Unreachable, QueryTimeout):
            if time.monotonic() >= deadline:
                raise
        else:
            if survey.legitimate or time.monotonic() >= deadline:
                return survey
            observe(survey)
        await asyncio.sleep(_PAUSE_SECONDS)
