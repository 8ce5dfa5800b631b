"""The commands that use a service: one asks its handler, and one finds its address."""

import os
import sys
from typing import Any

import click

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.requests import RepliesResult
from quadpeer.cli.asking.queries import INCOMPLETE, filter_options, note_hints, query_of
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, FlagOnly, client_command
from quadpeer.client.client import Client
from quadpeer.errors import InvalidInput
from quadpeer.query.values import inert, parse_tags


@click.command(cls=Command)
@click.argument("service")
@click.argument("text", metavar="[TEXT | -]", default="")
@click.option(
    "--near", cls=FlagOnly, default="here", metavar="POS", show_default=True, help="Near where."
)
@click.option("--radius", cls=FlagOnly, metavar="R", help="None farther than this, as in 50km.")
@click.option(
    "--spread", cls=FlagOnly, metavar="R", help="Share among those up to R beyond the nearest."
)
@click.option("--exact", cls=FlagOnly, is_flag=True, help="Ask the one nearest, or no one.")
@click.option("--all", "to_all", cls=FlagOnly, is_flag=True, help="Ask every one of them.")
@filter_options(from_the_environment=False, but="service")
@client_command
async def request(
    client: Client, service: str, text: str, to_all: bool, as_json: bool, **given: Any
) -> int:
    """Ask the nearest handler for SERVICE that takes the request, and print its reply.

    With - for TEXT, it is read from standard input.

    \b
    Examples:
      quadpeer request thumbnail - --near 48.9,2.4 < photo.jpg > small.jpg
      quadpeer request temperature --all --radius 5km --json
    """
    spread, exact = given.pop("spread"), given.pop("exact")
    if to_all and (exact or spread is not None):
        raise InvalidInput(f"give either --all or {'--exact' if exact else '--spread'}, not both")
    query = query_of("nearest", given | {"position": given["near"]})
    given["tags"] = parse_tags(given["tags"])
    payload = _read_input() if text == "-" else os.fsencode(text)
    try:
        if to_all:
            return _report(await client.request_all(service, payload, **given), service, as_json)
        reply = await client.request(service, payload, spread=spread, exact=exact, **given)
    finally:
        note_hints(query, client)
    if as_json:
        output.print_json(reply.to_json())
    else:
        click.echo(reply.payload, nl=False)
    return 0


@click.command(cls=Command)
@click.argument("service")
@click.option(
    "--spread", cls=FlagOnly, metavar="R", help="Share among those up to R beyond the nearest."
)
@click.option("--local", cls=FlagOnly, is_flag=True, help="Only within --spread of the peer.")
@client_command
async def resolve(
    client: Client, service: str, spread: str | None, local: bool, as_json: bool
) -> None:
    """Print HOST:PORT of one healthy instance of SERVICE, chosen as DNS would choose it.

    For an instance that has no port, it prints only the host.

    \b
    Example:
      curl "http://$(quadpeer resolve web)/"
    """
    instance = await client.resolve(service, spread or 0, local)
    if as_json:
        return output.print_json(instance.to_json())
    click.echo(inert(instance.endpoint or parse_address(instance.peer.address)[0]))


def _read_input() -> bytes:
    if sys.stdin is None:
        raise InvalidInput("standard input is closed")
    if len(payload := sys.stdin.buffer.read(limits.BODY_BYTES + 1)) > limits.BODY_BYTES:
        raise InvalidInput(f"the payload is longer than the limit of {limits.BODY_BYTES} bytes")
    return payload


def _report(every: RepliesResult, service: str, as_json: bool) -> int:
    if as_json:
        output.print_json(every.to_json())
    else:
        for reply in every.replies:
            text = reply.payload.decode(errors="backslashreplace").removesuffix("\n")
            click.echo(inert(f"{reply.peer.name}: {text}"))
    for peer, error in every.failed:
        output.note(f"no reply from {output.format_peer(peer)}: {error}")
    if not every.complete:
        output.note(f"incomplete: {every.problem}")
        return INCOMPLETE
    if not every.replies:
        output.note(f"no peer that matches has a healthy handler for {service!r}")
        return 1
    return 0
