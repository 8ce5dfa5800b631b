"""The options by which `cluster` and `simulate` choose where their peers are."""

from random import Random

import click

from quadpeer.cli.shell.options import stack
from quadpeer.cli.sites.files import read_sites
from quadpeer.cli.sites.place import Place
from quadpeer.errors import InvalidInput
from quadpeer.geometry.spaces import MAX_DIMENSIONS, Space, parse_space
from quadpeer.sim.placement import random_sites

site_options = stack(
    click.option(
        "--peers",
        "count",
        type=click.IntRange(1, 10_000_000),
        metavar="N",
        help="How many peers. With --from, the first N.",
    ),
    click.option(
        "--from",
        "site_file",
        type=click.Path(),
        metavar="FILE",
        help="A CSV of sites: name, then lat,lon or x,y,z.",
    ),
    click.option(
        "--columns", metavar="ROLE=C,...", help="The file's columns, as in name=A,lat=B,lon=C."
    ),
    click.option(
        "--tag-column", "tag_columns", multiple=True, metavar="C", help="Make this column a tag."
    ),
    click.option("--space", metavar="S", help="unit, geo or box:LOW:HIGH."),
    click.option(
        "--dimensions",
        type=click.IntRange(1, MAX_DIMENSIONS),
        metavar="D",
        help="Of the unit space.",
    ),
)


def choose_sites(
    count: int | None,
    site_file: str | None,
    space: str | None,
    dimensions: int | None,
    *,
    default_count: int,
    seed: int,
    columns: str | None = None,
    tag_columns: tuple[str, ...] = (),
) -> tuple[Space, list[Place]]:
    """Those of the file, or else uniformly random ones."""
    if site_file:
        chosen, sites = read_sites(site_file, space, count)
    else:
        chosen = parse_space(space or "unit", dimensions or 2)
        sites = random_sites(chosen, count or default_count, Random(f"sites {seed}"))
    if dimensions not in (None, chosen.dimensions):
        raise InvalidInput(
            f"--dimensions is {dimensions}, but the positions have {chosen.dimensions}"
        )
    return chosen, [Place(name, position, {}) for name, position in sites]
