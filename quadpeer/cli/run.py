"""`quadpeer run`: one peer, as a daemon."""

import asyncio
import contextlib
import os
import threading
from typing import Any

import click

from quadpeer.cli import daemon
from quadpeer.cli.config import load_config
from quadpeer.cli.options import ADDRESSES, TAGS, Command, http_host_option, key_file_option
from quadpeer.errors import QuadpeerError
from quadpeer.geometry.notation import format_position
from quadpeer.node.addresses import DEFAULT_ADDRESS, parse_http_address
from quadpeer.node.log import Log
from quadpeer.node.peer import DEFAULT_CLUSTER, Peer
from quadpeer.wire.values import parse_tags


@click.command(cls=Command)
@click.option(
    "--at", required=True, metavar="POS", help="This peer's position, as in 0.3,0.7 or lat,lon."
)
@click.option(
    "--space", default="unit", metavar="S", show_default=True, help="unit, geo or box:LOW:HIGH."
)
@click.option(
    "--name", metavar="NAME", help="With the position, its identity.  [default: HOST-PORT]"
)
@click.option(
    "--listen", default=DEFAULT_ADDRESS, metavar="ADDR", show_default=True, help="For UDP and TCP."
)
@click.option("--advertise", metavar="ADDR", help="The address that others should use.")
@click.option(
    "--join",
    multiple=True,
    type=ADDRESSES,
    metavar="ADDR",
    help="A seed: any peer of the overlay. Repeatable.",
)
@click.option(
    "--period",
    default=1.0,
    metavar="SECONDS",
    show_default=True,
    help="Between rounds of upkeep. The same for all peers.",
)
@click.option(
    "--tag", multiple=True, type=TAGS, metavar="K=V", help="Queries can filter on it. Repeatable."
)
@click.option(
    "--cluster",
    default=DEFAULT_CLUSTER,
    metavar="NAME",
    show_default=True,
    help="Peers of different clusters never mix.",
)
@click.option(
    "--state-dir",
    type=click.Path(),
    metavar="DIR",
    help="Remember peers here, so that a restart needs no seed.",
)
@key_file_option
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without a key.")
@click.option("--discover", is_flag=True, help="Find the cluster's peers by mDNS.")
@click.option("--http", metavar="ADDR", help="Serve the map, health, metrics and queries.")
@http_host_option
@click.option(
    "--config",
    type=click.Path(),
    is_eager=True,
    expose_value=False,
    callback=load_config,
    help="A TOML file of these options.",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
)
@click.option("--log-format", type=click.Choice(["console", "json"]), default="console")
@click.option("--until-stdin-closes", is_flag=True, hidden=True)
@click.pass_context
def run(
    context: click.Context,
    /,
    at: str,
    tag: tuple[str, ...],
    http: str | None,
    http_host: tuple[str, ...],
    log_level: str,
    log_format: str,
    until_stdin_closes: bool,
    **settings: Any,
) -> None:
    """Run a peer until it is told to leave.

    SIGINT and SIGTERM make it leave gracefully. SIGHUP makes it read the key file again.
    A flag wins over QUADPEER_<FLAG> in the environment, which wins over the TOML file.

    \b
    Examples:
      quadpeer run --at 59.9,10.7 --space geo --name oslo
      quadpeer run --at -33.87,151.21 --space geo --listen 127.0.0.1:7421 --join 127.0.0.1
    """
    daemon.configure_logging(log_level, log_format)
    # Of a key and --insecure, the one from the stronger source counts.
    key_source, insecure_source = map(context.get_parameter_source, ("key_file", "insecure"))
    if settings["key_file"] and settings["insecure"] and key_source and insecure_source:
        if key_source.value < insecure_source.value:
            settings["insecure"] = False
        elif insecure_source.value < key_source.value:
            settings["key_file"] = None
    if http:
        parse_http_address(http)
    peer = Peer(at, tags=parse_tags(tag), **settings)
    daemon.run_loop(_serve(peer, http, http_host, tied_to_stdin=until_stdin_closes))


async def _serve(
    peer: Peer, http: str | None, http_hosts: tuple[str, ...], *, tied_to_stdin: bool
) -> None:
    stop = daemon.stop_signal()
    daemon.on_signal("SIGHUP", lambda: _reload_keys(peer))
    if tied_to_stdin:
        _stop_when_stdin_closes(stop)
    async with contextlib.AsyncExitStack() as stack:
        # The pages outlast the peer, so that /readyz fails while it leaves.
        if http:
            from quadpeer.web.server import serve

            url = await stack.enter_async_context(serve(http, lambda: peer, http_hosts))
            Log().info("serving HTTP", url=url)
        await stack.enter_async_context(peer)
        stack.callback(daemon.notify_systemd, "STOPPING=1")
        with contextlib.suppress(BrokenPipeError):
            click.echo(
                f"{peer.name} at {format_position(peer.position)} is reachable at {peer.address}"
            )
        await daemon.until(stop, _live(peer))


async def _live(peer: Peer) -> None:
    daemon.notify_systemd("STATUS=joining")
    with contextlib.suppress(QuadpeerError):  # it stopped first, and `stopped` says why
        await peer.ready()
        daemon.notify_systemd("READY=1\nSTATUS=joined")
    await peer.stopped()


def _reload_keys(peer: Peer) -> None:
    try:
        peer.reload_keys()
    except QuadpeerError as error:
        Log(peer=peer.name).error("the keys stay as they were", cause=str(error))


def _stop_when_stdin_closes(stop: asyncio.Event) -> None:
    """The pipe from `quadpeer cluster` closes however that process ends."""
    loop = asyncio.get_running_loop()

    def wait() -> None:
        while os.read(0, 1024):
            pass
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            loop.call_soon_threadsafe(stop.set)

    threading.Thread(target=wait, daemon=True).start()
