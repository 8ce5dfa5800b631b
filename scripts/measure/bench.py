"""scripts/bench: what needs real sockets. Speeds are judged as ratios within one run."""

import sys
from functools import partial

import click

from quadpeer.cli.running.daemon import run_loop
from scripts.measure import (
    common,
    compare,
    distance,
    dns_rate,
    failover,
    fleet,
    handshakes,
    moving,
    overload,
    polygons,
    processes,
    regions,
    requests,
    scrambling,
    site_files,
    strangers,
    throughput,
)
from scripts.measure.release import CannotInstall

PARTS = {
    "throughput": throughput.run,
    "regions": regions.run,
    "polygons": polygons.run,
    "distance": distance.run,
    "requests": requests.run,
    "client-keys": handshakes.run,
    "dns": dns_rate.run,
    "failover": failover.run,
    "motion": moving.run,
    "fleet": fleet.run,
    "processes": processes.run,
    "crash": processes.crash,
    "scramble": scrambling.run,
    "overload": overload.run,
    "strangers": strangers.run,
    "site-files": site_files.run,
    "compare": compare.run,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--before", metavar="COMMIT", help="For compare. The default is HEAD.")
@click.option("--after", metavar="COMMIT", help="For compare. The default is the working tree.")
def bench(parts: tuple[str, ...], before: str | None, after: str | None) -> None:
    """Run the named parts, or all but compare, on loopback. Exits 1 if a target is missed."""
    if (before or after) and "compare" not in parts:
        raise click.UsageError("--before and --after belong to the part compare")
    runners = PARTS | {"compare": partial(compare.run, before or "HEAD", after)}
    print(common.machine())
    for part in parts or [name for name in PARTS if name != "compare"]:
        try:
            run_loop(runners[part]())
        except CannotInstall as error:
            raise click.ClickException(str(error)) from None
    sys.exit(bool(common.missed))


if __name__ == "__main__":
    bench(prog_name="scripts/bench")
