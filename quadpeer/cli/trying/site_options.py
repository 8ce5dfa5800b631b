"""The options by which `cluster` and `simulate` choose where their peers are."""

import click

from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import stack
from quadpeer.errors import InvalidInput
from quadpeer.geometry.keys import AXIS_BITS
from quadpeer.geometry.spaces import MAX_DIMENSIONS, Space, parse_space
from quadpeer.sim.placement import sites_for
from quadpeer.sim.start_file import StartFile, peers_of
from quadpeer.sites import Place, read_site_file

PEERS_MAX = 10_000_000

space_option = click.option("--space", metavar="S", help="unit, geo or box:LOW:HIGH.")
column_options = stack(
    click.option(
        "--columns", metavar="ROLE=C,...", help="The file's columns, as in name=A,lat=B,lon=C."
    ),
    click.option(
        "--tag-column",
        "tag_columns",
        multiple=True,
        metavar="[KEY=]C",
        help="Make this column of the file a tag.",
    ),
)
placement_options = stack(
    click.option(
        "--from",
        "site_file",
        type=click.Path(),
        metavar="FILE",
        help="A list of sites, as `quadpeer sites FILE` shows it.",
    ),
    column_options,
    space_option,
    click.option(
        "--dimensions",
        type=click.IntRange(1, MAX_DIMENSIONS),
        metavar="D",
        help="Of the unit space.",
    ),
)
site_options = stack(
    click.option(
        "--peers",
        "count",
        type=click.IntRange(1, PEERS_MAX),
        metavar="N",
        help="How many peers. With --from, the first N.",
    ),
    placement_options,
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
    start: str | StartFile | None = None,
) -> tuple[Space, list[Place]]:
    """The sites in the file, or without a file uniformly random ones.

    `start` is what `read_start` gave. With no --peers and no --from, a start file names the peers.
    """
    if site_file:
        found = read_site_file(
            site_file, space=space, count=count, columns=columns, tag_columns=tag_columns
        )
        chosen, places = found.space, found.places
        _warn_if_too_close(chosen, places)
    elif columns or tag_columns:
        raise InvalidInput(f"--{'columns' if columns else 'tag-column'} needs --from FILE")
    else:
        chosen = parse_space(space or "unit", dimensions or 2)
        sites = sites_for(chosen, peers_of(start, count, default_count), seed)
        places = [Place(name, position, {}) for name, position in sites]
    if dimensions not in (None, chosen.dimensions):
        raise InvalidInput(
            f"--dimensions is {dimensions}, but the positions have {chosen.dimensions}"
        )
    return chosen, places


def _warn_if_too_close(space: Space, places: list[Place]) -> None:
    first_at: dict[int, Place] = {}
    for place in places:
        first = first_at.setdefault(space.point_key(place.position), place)
        if first.position != place.position:
            return output.note(
                f"warning: {first.name} and {place.name} are closer than the space can tell apart "
                f"({AXIS_BITS} bits an axis), so the quadtree has them at one position"
            )
