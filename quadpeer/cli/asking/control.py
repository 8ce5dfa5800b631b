"""The commands that look at one peer, or tell it something."""

import click

from quadpeer.api.results import Status
from quadpeer.cli.asking.queries import INCOMPLETE
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import TAGS, Command, client_command
from quadpeer.client.client import Client
from quadpeer.geometry.notation import format_position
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
        "protocol": report.protocol if report.protocol != "fast" else "",
        "cluster": report.cluster,
        "space": report.space,
        "slack": f"{report.slack:g}{'m' * (report.space == 'geo')}" if report.slack else "",
        "anchor": format_position(report.anchor or ()),
        "gpsd": report.gpsd,
        "area": output.format_box(*report.area),
        "tags": output.format_tags(report.peer.tags),
        "seeds": f"{report.seeds_answering} of {report.seeds} answering" if report.seeds else "",
        "keys": " ".join(report.keys or ()),
        "peers lost": "" if report.peers_lost is None else str(report.peers_lost),
        "counters": counters,
    }
    rows = [[name, value] for name, value in facts.items() if value]
    rows[2:2] = (["refused", why] for why in report.refusals if why not in (report.problem or ""))
    output.print_table(rows)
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
    from quadpeer.client.crawler.catalog import instances_of

    own, rows = report.peer.address.rpartition(":")[0] + ":", []
    for each in instances_of(report):
        place = f"={each.endpoint.removeprefix(own)}" if each.endpoint else ""
        facts = [each.state + (f": {each.reason}" if each.reason else "")]
        if each.state == "healthy" and "handler" in report.peer.services.get(each.service, {}):
            facts.append("takes requests")
        if each.weight != 1:
            facts.append(f"weight {each.weight}")
        rows.append([each.service + place, ", ".join(facts)])
    return sorted(rows)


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
@click.argument("position", metavar="POS")
@client_command
async def move(client: Client, position: str, as_json: bool) -> int:
    """Move a peer. When this returns, queries find it there.

    \b
    Example:
      quadpeer move 59.91,10.75 --via 127.0.0.1:7421
    """
    await client.move(position)
    report = await client.status()
    if as_json:
        output.print_json({"peer": report.peer.to_json()})
    else:
        click.echo(f"moved {output.format_peer(report.peer)}")
    if report.state == "ready" and not report.problem:
        return 0
    cause = report.problem or f"it is {report.state}"
    output.note(f"no one in its overlay can find it there yet: {cause}")
    return INCOMPLETE
