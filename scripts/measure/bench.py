"""scripts/bench: what needs real sockets. Speeds are judged as ratios within one run."""

import sys

import click

from quadpeer.cli.running.daemon import run_loop
from scripts.measure import common, overload, processes, regions, requests, strangers, throughput

PARTS = {
    "throughput": throughput.run,
    "regions": regions.run,
    "requests": requests.run,
    "processes": processes.run,
    "crash": processes.crash,
    "overload": overload.run,
    "strangers": strangers.run,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def bench(parts: tuple[str, ...]) -> None:
    """Run the named parts, or all, on loopback. Exits 1 if a target is missed."""
    print(common.machine())
    for part in parts or PARTS:
        run_loop(PARTS[part]())
    sys.exit(bool(common.missed))


if __name__ == "__main__":
    bench(prog_name="scripts/bench")
