"""The commands that ask the overlay: search, nearest, within, peers and send."""

import os
import sys

import click

from quadpeer import limits
from quadpeer.cli import output
from quadpeer.cli.options import TAGS, Command, client_command, stack
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import to_radius
from quadpeer.node.arguments import check_k
from quadpeer.node.client import Client
from quadpeer.node.results import PeersResult, SendResult
from quadpeer.wire.values import parse_tags

INCOMPLETE = 3

_position = click.argument("position", metavar="POS")
_radius = click.option(
    "--radius", metavar="R", help="In the space's unit. In geo: metres, or 50km, 3mi."
)
_tag_filter = click.option(
    "--tag", multiple=True, type=TAGS, metavar="K=V", help="Only peers with this tag. Repeatable."
)
_listing = stack(
    _tag_filter,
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
    """Find the peer whose area holds a position.

    In an empty area the search ends at a peer beside it; `nearest` gives the closest one.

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
@_listing
@client_command
async def nearest(
    client: Client, position: str, k: int, tag: tuple[str, ...], form: str, as_json: bool
) -> int:
    """List the peers nearest to a position.

    \b
    Example:
      quadpeer nearest 48.9,2.4 -k 3 --tag role=cache
    """
    result = await client.nearest(position, check_k(k), tags=parse_tags(tag))
    return _print_listing(client, result, "json" if as_json else form)


@click.command(cls=Command)
@click.argument("position", metavar="[POS]", required=False)
@_radius
@click.option("--box", metavar="LOW:HIGH", help="Two corners, in place of POS and --radius.")
@_listing
@client_command
async def within(
    client: Client,
    position: str | None,
    radius: str | None,
    box: str | None,
    tag: tuple[str, ...],
    form: str,
    as_json: bool,
) -> int:
    """List the peers within a radius, or in a box.

    \b
    Examples:
      quadpeer within 48.9,2.4 --radius 1500km
      quadpeer within --box -50,170:0,-170 --format geojson
    """
    result = await client.within(position, _checked(radius), box=box, tags=parse_tags(tag))
    return _print_listing(client, result, "json" if as_json else form)


@click.command(cls=Command)
@_listing
@client_command
async def peers(client: Client, tag: tuple[str, ...], form: str, as_json: bool) -> int:
    """List every peer. It visits them all.

    \b
    Example:
      quadpeer peers --format csv
    """
    return _print_listing(
        client, await client.peers(tags=parse_tags(tag)), "json" if as_json else form
    )


@click.command(cls=Command)
@_position
@click.argument("text")
@_radius
@_tag_filter
@click.option(
    "--id", "payload_id", metavar="ID", help="A repeat with the same ID is not delivered again."
)
@client_command
async def send(
    client: Client,
    position: str,
    text: str,
    radius: str | None,
    tag: tuple[str, ...],
    payload_id: str | None,
    as_json: bool,
) -> int:
    """Deliver TEXT to the nearest peer, or to all within a radius.

    With - for TEXT, it is read from standard input. `quadpeer watch` shows what arrives.

    \b
    Example:
      quadpeer send 59.9,10.7 "flush caches" --radius 500km
    """
    payload = sys.stdin.buffer.read(limits.FILE_BYTES) if text == "-" else os.fsencode(text)
    result = await client.send(
        position, payload, radius=_checked(radius), tags=parse_tags(tag), id=payload_id
    )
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


def _checked(radius: str | None) -> str | None:
    """A radius that is wrong in every space is refused before any peer is asked."""
    if radius is not None:
        to_radius(radius, geo=True)
    return radius


def _print_listing(client: Client, result: PeersResult, form: str) -> int:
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
        output.note("no peer matches")
    return _status(result)


def _status(result: PeersResult | SendResult) -> int:
    if result.complete:
        return 0
    output.note(
        f"incomplete: {result.problem or 'part of the region could not be reached in time'}"
    )
    return INCOMPLETE
