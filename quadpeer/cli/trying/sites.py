"""`quadpeer sites`: shows how a site file is read."""

import click

from quadpeer.cli.shell import output
from quadpeer.cli.shell.options import Command, json_option
from quadpeer.cli.trying.site_options import column_options, space_option
from quadpeer.geometry.notation import format_position
from quadpeer.sites import SiteList, read_site_file


@click.command(cls=Command)
@click.argument("file", type=click.Path())
@column_options
@space_option
@json_option
def sites(
    file: str, columns: str | None, tag_columns: tuple[str, ...], space: str | None, as_json: bool
) -> None:
    """Show what --from FILE would read, and what it would skip.

    FILE is CSV, JSON, GeoJSON, KML, GPX or a workbook.

    \b
    Examples:
      quadpeer sites stations.xlsx --tag-column country
      quadpeer sites airports.dat --columns name=2,lat=7,lon=8 --json
    """
    found = read_site_file(file, space=space, columns=columns, tag_columns=tag_columns)
    if not as_json:
        return _print_sites(found)
    output.print_json(
        {
            "sites": [place._asdict() for place in found.places],
            "space": found.space.name,
            "skipped": [skipped._asdict() for skipped in found.skipped],
            "warnings": found.warnings,
        }
    )


def _print_sites(found: SiteList) -> None:
    rows = [[p.name, format_position(p.position), output.format_tags(p.tags)] for p in found.places]
    width = 3 if any(place.tags for place in found.places) else 2
    output.print_table([row[:width] for row in rows], ["NAME", "POSITION", "TAGS"][:width])
    if found.skipped:
        click.echo()
        reasons = [[f"{found.unit} {line}", reason] for line, reason in found.skipped]
        output.print_table(reasons, ["SKIPPED", "WHY"])
    click.echo(f"\n{output.count(len(found.places), 'site')} in the {found.space.name} space")
