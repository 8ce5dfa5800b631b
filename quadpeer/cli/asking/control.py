"""The commands that look at one peer, or tell it something."""

import base64

import click

from quadpeer.api import events
from quadpeer.api.results import Json, Status
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import TAGS, Command, client_command
from quadpeer.client.client import Client
from quadpeer.query.values import inert, parse_tags


@click.command(cls=Command)
@client_command
async def status(client: Client, as_json: bool) -> None:
    """Show a peer's state, area, services, edges and counters.

    \b
    Example:
      quadpeer status --via 127.0.0.1:7421
    """
    report = await client.status()
    if as_json:
        return output.print_json(report.to_json())
    counters = ", ".join(f"{name} {value:,}" for name, value in report.counters.items() if value)
    facts = {
        "peer": output.format_peer(report.peer),
        "state": report.state + (f": {report.problem}" if report.problem else ""),
        "cluster": report.cluster,
        "space": report.space,
        "area": output.format_box(*report.area),
        "tags": output.format_tags(report.peer.tags),
        "counters": counters,
    }
    output.print_table([name, value] for name, value in facts.items() if value)
    if services := _service_rows(report):
        click.echo()
        output.print_table(services, ["SERVICE", "HEALTH"])
    edges = [("left", report.left), ("right", report.right), *(("quad", w) for w in report.quad)]
    if rows := [[role, *output.peer_cells(peer)] for role, peer in edges if peer]:
        click.echo()
        output.print_table(rows, ["EDGE", "NAME", "POSITION", "ADDRESS"])
    if report.detours:
        click.echo()
    for detour in report.detours:
        click.echo(inert(detour.describe(report.peer)))


def _service_rows(report: Status) -> list[list[str]]:
    healthy = [
        [output.format_service(name, offer), "healthy" + ", takes requests" * ("handler" in offer)]
        for name, offer in report.peer.services.items()
    ]
    return sorted(healthy + [[name, f"unhealthy: {why}"] for name, why in report.unhealthy.items()])


@click.command(cls=Command)
@click.argument("address", metavar="ADDR")
@client_command
async def join(client: Client, address: str, as_json: bool) -> None:
    """Introduce a peer to another, which merges their overlays.

    \b
    Example:
      quadpeer join 127.0.0.1:7500 --via 127.0.0.1:7420
    """
    other = await client.join(address)
    if as_json:
        return output.print_json({"peer": other.to_json()})
    click.echo(f"{client.address} has met {output.format_peer(other)}")


@click.command(cls=Command)
@client_command
async def leave(client: Client, as_json: bool) -> None:
    """Make a peer leave gracefully and stop.

    \b
    Example:
      quadpeer leave --via 127.0.0.1:7425
    """
    peer = (await client.status()).peer
    await client.leave()
    if as_json:
        return output.print_json({"peer": peer.to_json()})
    click.echo(f"{output.format_peer(peer)} has left")


@click.command(cls=Command)
@click.option("--set", "to_set", multiple=True, type=TAGS, metavar="K=V", help="Repeatable.")
@click.option("--delete", multiple=True, metavar="K", help="Repeatable.")
@client_command
async def tags(
    client: Client, to_set: tuple[str, ...], delete: tuple[str, ...], as_json: bool
) -> None:
    """Show or change a peer's tags, until it stops.

    \b
    Example:
      quadpeer tags --set role=cache --delete draining
    """
    current = await client.update_tags(parse_tags(to_set), delete)
    if as_json:
        return output.print_json({"tags": current})
    for key, value in sorted(current.items()):
        click.echo(inert(f"{key}={value}"))


@click.command(cls=Command)
@client_command
async def watch(client: Client, as_json: bool) -> None:
    """Print a line for each event at a peer, until Ctrl-C.

    Events are payloads received, neighbours gained and lost, and changes of its own area.
    If the peer vanishes, it says so and reconnects.

    \b
    Example:
      quadpeer watch --json
    """
    output.note(f"watching {output.format_peer((await client.status()).peer)}")
    async for event in client.events():
        if as_json:
            output.print_json(_event_json(event))
        else:
            click.echo(_event_line(event))
    output.note("the peer has left")


def _event_json(event: events.Event) -> Json:
    json = event.to_json()
    if isinstance(event, events.Received):
        json["payload"] = event.payload.decode(errors="replace")
        json["payload_base64"] = base64.b64encode(event.payload).decode()
    return json


def _event_line(event: events.Event) -> str:
    match event:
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
