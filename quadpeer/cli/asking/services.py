"""The commands that list services, and that change what one peer offers."""

from functools import partial
from typing import Any

import click
from click.core import ParameterSource

from quadpeer.api.offers import InstanceId
from quadpeer.api.results import Instance, OffersResult
from quadpeer.cli.asking.queries import INCOMPLETE
from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import SECONDS, Command, FlagOnly, client_command
from quadpeer.client.client import Client
from quadpeer.text.formulas import guard

_instance = click.argument("instance", metavar="NAME[=[HOST:]PORT]")
_name = click.argument("name", metavar="[NAME]", required=False)
_option = partial(click.option, cls=FlagOnly)


@click.command(cls=Command)
@_name
@_option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    help="How to print the instances.",
)
@client_command
async def services(client: Client, name: str | None, form: str, as_json: bool) -> int:
    """List every instance of every service, and why any is down.

    An instance is healthy, unhealthy, draining or lost. This asks every peer, over TCP.

    \b
    Examples:
      quadpeer services
      quadpeer services web --format csv
    """
    result = await client.services(name)
    if as_json or form == "json":
        output.print_json(result.to_json())
    elif form == "csv":
        _print_csv(result.instances)
    elif result.instances:
        output.print_instances(result.instances)
    elif result.complete:
        output.note(f"no peer offers {name or 'a service'}")
    for warning in result.warnings:
        output.note(f"warning: {warning}")
    if result.complete:
        return 0
    output.note(f"incomplete: {result.problem}")
    return INCOMPLETE


def _print_csv(instances: list[Instance]) -> None:
    rows: list[list[object]] = [
        [
            *map(guard, (i.service, i.peer.name, i.peer.address, i.endpoint or "", i.state)),
            guard(i.reason or ""),
            i.weight,
        ]
        for i in instances
    ]
    output.write_csv(
        [["service", "peer", "address", "endpoint", "state", "reason", "weight"], *rows]
    )


@click.command(cls=Command)
@_instance
@_option("--health", metavar="tcp|URL", help="Offer it only while this check passes.")
@_option("--weight", default=1, metavar="N", show_default=True, help="Its share of the load.")
@_option("--ttl", type=SECONDS, metavar="TIME", help="End it unless it is repeated in this time.")
@_option("--health-interval", "interval", type=SECONDS, metavar="TIME", help="Between checks.")
@_option("--health-timeout", "patience", type=SECONDS, metavar="TIME", help="Of one check.")
@_option(
    "--health-rise", "rise", type=int, metavar="N", help="Passes in a row that make it healthy."
)
@_option("--health-fall", "fall", type=int, metavar="N", help="Failures in a row that make it not.")
@_option("--health-status", "status", metavar="CODES", help="Those that pass, as in 200-399.")
@_option("--health-server-name", "server_name", metavar="NAME", help="For Host and TLS.")
@client_command
async def offer(
    client: Client, instance: str, patience: float | None, as_json: bool, **settings: Any
) -> None:
    """Make a peer offer a service, at a port of its machine or of another host.

    It is added to any other instances of the name. A health check can be set only from the peer's
    own machine.

    \b
    Examples:
      quadpeer offer web=8080 --health tcp
      quadpeer offer printer=10.0.0.50:631 --weight 2 --ttl 30s
    """
    name, host, port = InstanceId.parse(instance)
    _show(await client.offer(name, port=port, host=host, timeout=patience, **settings), as_json)


@click.command(cls=Command)
@_instance
@client_command
async def withdraw(client: Client, instance: str, as_json: bool) -> None:
    """Make a peer stop offering a service, or one instance of it.

    \b
    Example:
      quadpeer withdraw web=8080
    """
    name, host, port = InstanceId.parse(instance)
    result = await client.withdraw(name, port=port, host=host)
    if as_json:
        output.print_json(result.to_json())
    else:
        for each in result.instances:
            click.echo(
                f"withdrew {each.service}" + (f" at {each.endpoint}" if each.endpoint else "")
            )
    _warn(result)


@click.command(cls=Command)
@_name
@_option("--reason", metavar="TEXT", help="Shown to whoever lists the services.")
@client_command
async def drain(client: Client, name: str | None, reason: str | None, as_json: bool) -> None:
    """Take a peer's service, or all of them, out of look-ups and requests.

    It returns when the handlers are idle and DNS names the instances no more. It waits for the
    handlers for as long as they take, unless --timeout is given.

    \b
    Example:
      quadpeer drain --reason 'kernel upgrade'
    """
    context = click.get_current_context()
    is_limited = context.get_parameter_source("timeout") is ParameterSource.COMMANDLINE
    timeout = context.params["timeout"] if is_limited else None
    _show(await client.drain(name, reason=reason, timeout=timeout), as_json)


@click.command(cls=Command)
@_name
@_option("--wait", type=SECONDS, metavar="TIME", help="Fail unless they are healthy in this time.")
@client_command
async def resume(client: Client, name: str | None, wait: float | None, as_json: bool) -> None:
    """End the drain of a peer's service, or of all of them.

    With --wait, it returns once each of those instances has passed its health check. If one has not
    by then, it names the reason and exits with 1.

    \b
    Example:
      quadpeer resume --wait 30s
    """
    _show(await client.resume(name, wait=wait), as_json)


@click.command(cls=Command)
@click.argument("name")
@client_command
async def forget(client: Client, name: str, as_json: bool) -> None:
    """Take a lost peer and its instances off every list.

    Use it when a machine is gone for good. It refuses a peer that is alive.

    \b
    Example:
      quadpeer forget web-7
    """
    peers = await client.forget(name)
    if as_json:
        return output.print_json({"peers": [peer.to_json() for peer in peers]})
    for peer in peers:
        click.echo(f"forgot {output.format_peer(peer)}")


def _show(result: OffersResult, as_json: bool) -> None:
    if as_json:
        output.print_json(result.to_json())
    elif result.instances:
        output.print_instances(result.instances)
    else:
        output.note("the peer offers no service just now")
    _warn(result)


def _warn(result: OffersResult) -> None:
    if result.warning:
        output.note(f"warning: {result.warning}")
