"""`quadpeer run`: one peer, as a daemon."""

import asyncio
import contextlib
from typing import Any

import click

from quadpeer import limits
from quadpeer.api.addresses import DEFAULT_ADDRESS, parse_address
from quadpeer.cli.running import daemon
from quadpeer.cli.running.config import load_config
from quadpeer.cli.running.reload import Reloader
from quadpeer.cli.running.services import Offerer, service_options
from quadpeer.cli.running.settings import Settings
from quadpeer.cli.shell.options import (
    ADDRESSES,
    TAGS,
    Command,
    FlagOnly,
    http_host_option,
    key_file_option,
    period_option,
)
from quadpeer.errors import QuadpeerError, QueryTimeout
from quadpeer.geometry.notation import format_position
from quadpeer.node.bootstrap.interfaces import is_own
from quadpeer.node.peer import DEFAULT_CLUSTER, Peer
from quadpeer.node.runtime import open_files
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport import sockets

_ADDRESS_POLL_SECONDS = 0.25
_JOIN_PATIENCE_PERIODS, _JOIN_PATIENCE_SECONDS = 20, 30.0


@click.command(cls=Command)
@click.option("--at", metavar="POS", help="This peer's position, as in 0.3,0.7 or lat,lon.")
@click.option(
    "--space", default="unit", metavar="S", show_default=True, help="unit, geo or box:LOW:HIGH."
)
@click.option(
    "--slack",
    default="0",
    metavar="R",
    show_default=True,
    help="How far a peer may move without joining anew, as in 500m. The same for all peers.",
)
@click.option(
    "--gpsd",
    is_flag=False,
    flag_value="127.0.0.1",
    metavar="[ADDR]",
    help="Follow the gpsd there, or on this machine. With no --at, start at its first fix.",
)
@click.option(
    "--gpsd-device",
    metavar="PATH",
    help="Follow only this receiver of the gpsd.  [default: one, until it loses its fix]",
)
@click.option(
    "--name", metavar="NAME", help="With the position, its identity.  [default: HOST-PORT]"
)
@click.option(
    "--listen", default=DEFAULT_ADDRESS, metavar="ADDR", show_default=True, help="For UDP and TCP."
)
@click.option(
    "--wait-for-address",
    is_flag=True,
    help="If this machine does not have the --listen address yet, as on a VPN, wait for it.",
)
@click.option("--advertise", metavar="ADDR", help="The address that others should use.")
@click.option(
    "--join",
    multiple=True,
    type=ADDRESSES,
    metavar="ADDR",
    help="A seed: any peer of the overlay. Repeatable.",
)
@period_option
@click.option(
    "--protocol",
    type=click.Choice(["fast", "paper"]),
    default="fast",
    show_default=True,
    help="The accelerated protocol, or the paper's literal rules, which serve only searches.",
)
@click.option(
    "--allow-scramble", is_flag=True, help="Let `quadpeer scramble` overwrite this peer's edges."
)
@click.option(
    "--tag", multiple=True, type=TAGS, metavar="K=V", help="Queries can filter on it. Repeatable."
)
@service_options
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
@click.option(
    "--client-keys",
    type=click.Path(),
    metavar="FILE",
    help="The clients that may connect without the cluster's key: NAME ROLE KEY on each line.",
)
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without a key.")
@click.option("--discover", is_flag=True, help="Find the cluster's peers by mDNS.")
@click.option("--http", metavar="ADDR", help="Serve the map, health, metrics and queries.")
@http_host_option
@click.option("--dns", metavar="ADDR", help="Answer DNS queries for services. A port is loopback.")
@click.option(
    "--spread",
    default="0",
    metavar="R",
    show_default=True,
    help="In DNS, instances up to R farther than the nearest share its load.",
)
@click.option(
    "--config",
    type=click.Path(),
    is_eager=True,
    expose_value=False,
    callback=load_config,
    help="A TOML file of these options.",
)
@click.option(
    "--validate", cls=FlagOnly, is_flag=True, help="Only check the options and files, and exit."
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    show_default=True,
    help="The least that is logged.",
)
@click.option(
    "--log-format",
    type=click.Choice(["console", "json"]),
    default="console",
    show_default=True,
    help="Of the log, on standard error.",
)
@click.option("--until-stdin-closes", is_flag=True, hidden=True)
@click.pass_context
def run(context: click.Context, /, **_: Any) -> None:
    """Run a peer until it is told to leave.

    SIGINT and SIGTERM make it leave gracefully. SIGHUP makes it read its keys again,
    and apply the TOML file's tags, services, logging and new seeds.
    A flag wins over QUADPEER_<FLAG> in the environment, which wins over the TOML file.

    \b
    Examples:
      quadpeer run --at 59.9,10.7 --space geo --name oslo
      quadpeer run --at -33.87,151.21 --space geo --listen 127.0.0.1:7421 --join 127.0.0.1
      quadpeer run --at 0.3,0.7 --service web=8080 --health web=tcp --handler 'shout=tr a-z A-Z'
    """
    settings = Settings.of(context)
    if settings["validate"]:
        return _validate(settings)
    daemon.configure_logging(settings["log_level"], settings["log_format"])
    daemon.run_loop(_serve(settings.make_peer(), context, settings))


def _validate(settings: Settings) -> None:
    settings.make_peer()
    if settings["http_host"]:
        from quadpeer.web.hosts import KnownHosts

        KnownHosts(settings["http_host"])
    click.echo("the configuration is valid")


async def _serve(peer: Peer, context: click.Context, settings: Settings) -> None:
    stop = daemon.stop_signal()
    if (limit := open_files.raise_limit()) and limit < limits.OPEN_FILES_MIN:
        Log().warning("the limit of open files is low", limit=limit, needed=limits.OPEN_FILES_MIN)
    if settings["until_stdin_closes"]:
        daemon.stop_when_stdin_closes(stop)
    if settings["at"] is None:
        await daemon.until(stop, _place_by_gpsd(peer))
        if stop.is_set():
            return
    offerer = Offerer(peer)
    async with contextlib.AsyncExitStack() as stack:
        # A signal must also interrupt the start, in which a name look-up or a disk may hang.
        await daemon.until(stop, _start(peer, offerer, settings, stack))
        if not stop.is_set():
            reloader = Reloader(peer, offerer, context, settings)
            stack.push_async_callback(reloader.stop)
            reloader.start()
            await daemon.until(stop, _live(peer, settings["period"]))


async def _start(
    peer: Peer, offerer: Offerer, settings: Settings, stack: contextlib.AsyncExitStack
) -> None:
    if settings["wait_for_address"]:
        await _wait_for_address(settings["listen"])
    # The HTTP server stops after the peer, so that /readyz answers "not ready" during the leave.
    if settings["http"]:
        from quadpeer.web.server import serve

        pages = serve(settings["http"], lambda: peer, settings["http_host"], roster=peer.roster)
        Log().info("serving HTTP", url=await stack.enter_async_context(pages))
    if settings["dns"]:
        from quadpeer.resolver.server import serve as serve_dns

        names = serve_dns(settings["dns"], lambda: peer, spread=settings["spread"])
        Log().info("serving DNS", address=await stack.enter_async_context(names))
    await stack.enter_async_context(peer)
    offerer.apply(settings.services)
    stack.callback(daemon.notify_systemd, "STOPPING=1")
    click.echo(f"{peer.name} at {format_position(peer.position)} is reachable at {peer.address}")


async def _wait_for_address(listen: str) -> None:
    host, _ = await sockets.resolve_own(parse_address(listen, listen=True), "listen on")
    if not is_own(host):
        daemon.notify_systemd(f"STATUS=waiting for the address {host}")
        Log().info("waiting for this machine to get the address", address=host)
    while not is_own(host):
        await asyncio.sleep(_ADDRESS_POLL_SECONDS)


async def _place_by_gpsd(peer: Peer) -> None:
    daemon.notify_systemd("STATUS=waiting for a first fix")
    Log().info("waiting for a first fix from gpsd")
    await peer.place_at_first_fix()


async def _live(peer: Peer, period: float) -> None:
    daemon.notify_systemd("STATUS=joining")
    with contextlib.suppress(QuadpeerError):  # it stopped first, and `stopped` says why
        with contextlib.suppress(QueryTimeout):
            await peer.ready(min(_JOIN_PATIENCE_PERIODS * period, _JOIN_PATIENCE_SECONDS))
        # A peer with no uplink still serves its own machine, so systemd must not restart it.
        if peer.state != "ready":
            daemon.notify_systemd("READY=1\nSTATUS=not joined, and still trying")
            await peer.ready()
        daemon.notify_systemd("READY=1\nSTATUS=joined")
    await peer.stopped()
