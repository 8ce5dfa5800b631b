"""The commands that ask the overlay: search, nearest, within, peers and send."""

import os
import sys
from collections.abc import Callable
from typing import Any

import click

from quadpeer import limits
from quadpeer.api.results import PeersResult, SendResult
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import TAGS, Command, FlagOnly, client_command, stack
from quadpeer.client.client import Client
from quadpeer.errors import InvalidInput
from quadpeer.query.filters import OPTIONS
from quadpeer.query.hints import hints
from quadpeer.query.query import Kind, Query
from quadpeer.query.values import parse_tags

INCOMPLETE = 3

_position = click.argument("position", metavar="POS")
_radius = click.option(
    "--radius", metavar="R", help="In the space's unit. In geo: metres, or 50km, 3mi."
)


polygon_option = click.option(
    "--polygon", cls=FlagOnly, metavar="FILE", help="GeoJSON, or - for standard input."
)
_FORMS: dict[str, dict[str, Any]] = {
    "pairs": {"multiple": True, "type": TAGS},
    "text": {},
    "switch": {"is_flag": True},
}


def filter_options(*, from_the_environment: bool, but: str = "") -> Callable[[Any], Any]:
    """The flags for filters. Only those of 0.1.0 may also be set in the environment."""
    return stack(
        *(
            click.option(
                f"--{option.word}",
                name,
                cls=None if from_the_environment and not option.edition else FlagOnly,
                metavar=option.metavar,
                help=option.help,
                **_FORMS[option.form],
            )
            for name, option in OPTIONS.items()
            if option.form in _FORMS and name != but
        )
    )


_filters = filter_options(from_the_environment=True)
_listing = stack(
    _filters,
    click.option(
        "--format",
        "form",
        type=click.Choice(["table", "json", "csv", "geojson"]),
        default="table",
        help="How to print the peers.",
    ),
)


@click.command(cls=Command)
@_position
@click.option("--trace", is_flag=True, help="Show each hop.")
@client_command
async def search(client: Client, position: str, trace: bool, as_json: bool) -> None:
    """Find the peer whose area holds a position, which need not be the nearest.

    This is the paper's search. It follows the quadtree's cells, and a cell may span half the
    world. For the closest peer, use `quadpeer nearest`. In an empty area the search ends at a
    peer beside it.

    \b
    Example:
      quadpeer search -33.87,151.21 --trace
    """
    found = await client.search(position, trace=trace)
    if as_json:
        return output.print_json(found.to_json())
    click.echo(f"{output.format_peer(found.peer)}, after {output.count(found.hops, 'hop')}")
    if not found.in_area:
        click.echo("The position lies in an empty area beside it. Try `quadpeer nearest`.")
    if found.path:
        rows = [[str(hop), *output.peer_cells(peer)] for hop, peer in enumerate(found.path)]
        output.print_table(rows, ["HOP", "NAME", "POSITION", "ADDRESS"])


@click.command(cls=Command)
@_position
@click.option("-k", default=1, metavar="N", show_default=True, help="How many peers.")
@click.option("--radius", cls=FlagOnly, metavar="R", help="None farther than this, as in 50km.")
@_listing
@client_command
async def nearest(client: Client, form: str, as_json: bool, **given: Any) -> int:
    """List the peers nearest to a position.

    \b
    Examples:
      quadpeer nearest 48.9,2.4 -k 3 --tag role=cache
      quadpeer nearest here --others --where 'gpu,!draining' --radius 500km
    """
    return await _list(client, query_of("nearest", given), "json" if as_json else form)


@click.command(cls=Command)
@click.argument("position", metavar="[POS]", required=False)
@_radius
@click.option("--box", metavar="LOW:HIGH", help="Two corners, in place of POS and --radius.")
@polygon_option
@_listing
@client_command
async def within(client: Client, form: str, as_json: bool, **given: Any) -> int:
    """List the peers within a radius, a box or a polygon.

    \b
    Examples:
      quadpeer within 48.9,2.4 --radius 1500km
      quadpeer within --box -50,170:0,-170 --format geojson
      quadpeer within --polygon harbour.geojson
    """
    return await _list(client, query_of("within", given), "json" if as_json else form)


@click.command(cls=Command)
@click.option(
    "--lost", cls=FlagOnly, is_flag=True, help="Those lost in the last day, and not back."
)
@_listing
@client_command
async def peers(client: Client, lost: bool, form: str, as_json: bool, **given: Any) -> int:
    """List every peer. It visits them all.

    \b
    Examples:
      quadpeer peers --format csv
      quadpeer peers --lost
    """
    return await _list(client, query_of("peers", given), "json" if as_json else form, lost=lost)


@click.command(cls=Command)
@_position
@click.argument("text")
@_radius
@_filters
@click.option(
    "--id", "payload_id", metavar="ID", help="A repeat with the same ID is not delivered again."
)
@client_command
async def send(
    client: Client, text: str, payload_id: str | None, as_json: bool, **given: Any
) -> int:
    """Deliver TEXT to the nearest peer, or to all within a radius.

    With - for TEXT, it is read from standard input. `quadpeer watch` shows what arrives.

    \b
    Example:
      quadpeer send 59.9,10.7 "flush caches" --radius 500km
    """
    query = query_of("send", given)
    payload = sys.stdin.buffer.read(limits.FILE_BYTES) if text == "-" else os.fsencode(text)
    result = await client.deliver(query, payload, payload_id)
    note_hints(query, client)
    if as_json:
        output.print_json(result.to_json())
    elif result.acknowledged:
        click.echo(f"Acknowledged by {output.count(len(result.acknowledged), 'peer')}:")
        output.print_peers(result.acknowledged, client.space)
    for peer in result.unacknowledged:
        output.note(f"no acknowledgement from {output.format_peer(peer)}")
    if result.complete and not result.acknowledged:
        output.note("no peer matches, so nothing was sent")
        return 1
    return _status(result)


def query_of(kind: Kind, given: dict[str, Any]) -> Query:
    pairs = {name: parse_tags(given[name]) for name, o in OPTIONS.items() if o.form == "pairs"}
    if (path := given.get("polygon")) is not None:
        given = given | {"polygon": _read_polygon(path)}
    return Query.of(kind, given | pairs)


def _read_polygon(path: str) -> str | bytes:
    from quadpeer.text.files import read_text

    if path != "-":
        return read_text(path)
    data = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
    if len(data) > limits.FILE_BYTES:
        raise InvalidInput(f"the polygon is larger than {limits.FILE_BYTES >> 20} MiB: simplify it")
    return data


def note_hints(query: Query, client: Client) -> None:
    for hint in hints(query, client.space):
        output.note(f"hint: {hint}")


async def _list(client: Client, query: Query, form: str, *, lost: bool = False) -> int:
    result = await (client.answer_lost if lost else client.answer)(query)
    note_hints(query, client)
    if form == "json":
        output.print_json(result.to_json())
    elif form == "csv":
        output.print_csv(result.peers, client.space, client.dimensions)
    elif form == "geojson":
        if client.space != "geo":
            raise InvalidInput(f"GeoJSON needs the geo space, and this overlay has {client.space}")
        output.print_json(output.geojson(result))
    elif result.peers:
        output.print_peers(result.peers, client.space)
    elif result.complete:
        output.note("no peer is known to be lost" if lost else "no peer matches")
    if lost and result.peers and form == "table":
        output.note("if a machine is gone for good, run `quadpeer forget NAME`")
    return _status(result)


def _status(result: PeersResult | SendResult) -> int:
    if result.complete:
        return 0
    output.note(
        f"incomplete: {result.problem or 'part of the region could not be reached in time'}"
    )
    return INCOMPLETE
