"""`quadpeer watch`: the events of one peer, or the changes in a region."""

import base64
from collections.abc import AsyncIterable
from typing import Any

import click

from quadpeer.api import events, watching
from quadpeer.api.results import Json
from quadpeer.cli.asking.queries import filter_options, note_hints, polygon_option, query_of
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, FlagOnly, client_command
from quadpeer.client.client import Client
from quadpeer.errors import InvalidInput
from quadpeer.query.values import inert

_REGION = ("position", "radius", "box", "polygon")


@click.command(cls=Command)
@click.argument("position", metavar="[POS]", required=False)
@click.option("--radius", cls=FlagOnly, metavar="R", help="Round POS, as in 2km.")
@click.option("--box", cls=FlagOnly, metavar="LOW:HIGH", help="Two corners.")
@polygon_option
@click.option(
    "--margin", cls=FlagOnly, metavar="R", help="A peer exits only this far outside the region."
)
@filter_options(from_the_environment=False)
@client_command
async def watch(client: Client, margin: str | None, as_json: bool, **given: Any) -> None:
    """Print a line for each event in a region, or at a peer, until Ctrl-C.

    A region's present members come first, and then `synced`. A filter with no region watches
    everywhere. With neither, the events are the peer's own: payloads received, neighbours gained
    and lost, and changes of its area. If the peer vanishes, it says so and reconnects.

    \b
    Examples:
      quadpeer watch here --radius 2km --margin 50m --others
      quadpeer watch --polygon harbour.geojson --where kind=ship --json
      quadpeer watch --service web
      quadpeer watch
    """
    if any(given.values()) or any(given[name] is not None for name in _REGION):
        query = query_of("watch", given)
        async with client.follow(query, margin) as changes:
            note_hints(query, client)
            await _print(changes, as_json)
    elif margin is not None:
        raise InvalidInput("a margin needs a region: POS --radius, --box or --polygon")
    else:
        output.note(f"watching {output.format_peer((await client.status()).peer)}")
        await _print(client.events(), as_json)
    output.note("the peer has left")


async def _print(stream: AsyncIterable[events.Event], as_json: bool) -> None:
    async for event in stream:
        if as_json:
            output.print_json(_event_json(event))
        else:
            click.echo(_event_line(event))


def _event_json(event: events.Event) -> Json:
    json = event.to_json()
    if isinstance(event, events.Received):
        json["payload"] = event.payload.decode(errors="replace")
        json["payload_base64"] = base64.b64encode(event.payload).decode()
    return json


def _event_line(event: events.Event) -> str:
    match event:
        case watching.Entered(peer) | watching.Updated(peer):
            weights = [
                f"({name}: weight {','.join(map(str, offer.get('weights') or [offer['weight']]))})"
                for name, offer in sorted(peer.services.items())
                if offer.keys() & {"weight", "weights"}
            ]
            details = filter(None, (output.format_tags(peer.tags), *weights))
            return inert(" ".join([event.kind, output.format_peer(peer), *details]))
        case watching.Exited(peer, reason):
            return f"exit {output.format_peer(peer)}: {inert(reason)}"
        case events.Received(sender, payload):
            text = payload.decode(errors="backslashreplace")
            return inert(f"received from {sender.name}: {text}")
        case events.NeighbourGained(peer, role):
            return f"gained {role}: {output.format_peer(peer)}"
        case events.NeighbourLost(peer, role):
            return f"lost {role}: {output.format_peer(peer)}"
        case events.AreaChanged(low, high):
            return f"area: {output.format_box(low, high)}"
        case events.Disconnected(cause):
            return inert(f"disconnected: {cause}; trying again")
        case events.Reconnected(seconds):
            return f"reconnected after {seconds:g} s: events in between were missed"
        case events.Missed(count, payloads):
            return (
                f"missed {output.count(count, 'event')}, with {output.count(payloads, 'payload')}"
            )
    return event.kind
