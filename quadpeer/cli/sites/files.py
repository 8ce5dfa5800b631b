"""The CSV of sites behind `--from FILE`. docs/site-files.md lists the forms that it may take."""

import logging
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from quadpeer.cli.shell.formulas import unguard
from quadpeer.cli.shell.text_files import decode_text, naming_file, quoted, read_text
from quadpeer.cli.sites.columns import choose_space, only_column, standard_heading
from quadpeer.cli.sites.coordinates import PositionReader
from quadpeer.cli.sites.rows import (
    Row,
    Table,
    check_not_total,
    check_width,
    first_rows,
    read_table,
)
from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import format_position
from quadpeer.geometry.spaces import Space, parse_space
from quadpeer.query.values import check_name

# Best first.
_NAME_HEADINGS = (
    *("name", "peer", "site", "node", "host", "hostname", "label"),
    *("iata", "icao", "code", "id", "airport", "station", "place", "location", "city"),
)
_log = logging.getLogger(__name__)


def read_sites(
    path: str | Path, space: str | None = None, count: int | None = None
) -> tuple[Space, list[Site]]:
    """The file's space and its first `count` sites. `space` is the text of --space, if given."""
    text = read_text(path)
    with naming_file(path):
        return _parse_text(text, space, count)


def parse_sites(
    data: bytes, space: str | None = None, count: int | None = None
) -> tuple[Space, list[Site]]:
    """As `read_sites`, from a file's content. Raises nothing but InvalidInput."""
    return _parse_text(decode_text(data), space, count)


def _parse_text(text: str, space_text: str | None, count: int | None) -> tuple[Space, list[Site]]:
    asked = None if space_text is None else parse_space(space_text)
    table = read_table(text)
    headings = [standard_heading(cell) for cell in table.header.cells]
    with _at_line(table.header.line):
        space, axes = choose_space(headings, asked)
        columns = {axis: only_column(headings, axis) for axis in axes}
        name_column = _choose_name_column(headings, table)
    positions = PositionReader(space, columns, table)
    sites: list[Site] = []
    line_of_key: dict[int, int] = {}
    for number, row in enumerate(first_rows(table, count), 1):
        with _at_line(row.line):
            check_width(row, table)
            check_not_total(row, table)
            position = positions.read(row)
            name = f"site-{number}" if name_column is None else _name(row.cell(name_column))
            first = line_of_key.setdefault(space.peer_key(position, name), row.line)
            if first != row.line:
                raise InvalidInput(
                    f"{quoted(name)} at {format_position(position)} is already on line {first}"
                )
        sites.append(Site(name, position))
    return space, sites


@contextmanager
def _at_line(line: int) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"line {line}: {error}") from None


def _choose_name_column(headings: list[str], table: Table) -> int | None:
    """The best column that names every row, so that --peers never changes a site's name."""
    titles = table.header.cells
    columns = [column for column, heading in enumerate(headings) if heading in _NAME_HEADINGS]
    if not columns:
        return None
    # `name` wins over `city name`.
    columns.sort(key=lambda c: (_NAME_HEADINGS.index(headings[c]), len(titles[c])))
    best = columns[0]
    if not (unfit := _first_unfit_name(table.rows, best)):
        return best
    for column in columns[1:]:
        if not _first_unfit_name(table.rows, column):
            _log.warning("%s; names are taken from the column %s", unfit, quoted(titles[column]))
            return column
    return best


def _first_unfit_name(rows: list[Row], column: int) -> str | None:
    for row in rows:
        try:
            _name(row.cell(column))
        except InvalidInput as error:
            return f"line {row.line}: {error}"
    return None


def _name(cell: str) -> str:
    # Names that look the same must be the same, however the editor spelt them.
    name = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u202f", " ")
    return check_name(unguard(name))
