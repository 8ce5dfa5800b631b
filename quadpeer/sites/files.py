"""The sites behind `--from FILE`. docs/reference/site-files.md lists the forms that the file may
take."""

import logging
from pathlib import Path

from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import format_position
from quadpeer.geometry.spaces import parse_space
from quadpeer.sites.cells.numbers import NoPosition
from quadpeer.sites.formats.detection import read_table
from quadpeer.sites.names import Names
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.place import Place, SiteList, Skipped
from quadpeer.sites.positions.layout import find_positions
from quadpeer.sites.positions.sources import Source
from quadpeer.sites.row_warnings import RowWarnings
from quadpeer.sites.table import Sheet
from quadpeer.sites.tags import Tags
from quadpeer.sites.validation import RowValidator
from quadpeer.text.files import naming_file, quoted, read_bytes

_DEFAULTS = ReadOptions()
_log = logging.getLogger(__name__)


def read_site_list(
    path: str | Path,
    space: str | None = None,
    count: int | None = None,
    options: ReadOptions = _DEFAULTS,
) -> SiteList:
    """The first `count` sites, with the warnings logged. `space` is the text of --space."""
    with naming_file(path):
        found = parse_site_list(read_bytes(path), space, count, options)
    for warning in found.warnings:
        _log.warning("%s", warning)
    return found


def parse_site_list(
    data: bytes,
    space: str | None = None,
    count: int | None = None,
    options: ReadOptions = _DEFAULTS,
) -> SiteList:
    """As `read_site_list`, from a file's content. Raises nothing but InvalidInput."""
    if count is not None and count < 1:
        raise InvalidInput(f"--peers must be at least 1, not {count}")
    asked = None if space is None else parse_space(space)
    table = read_table(data, options)
    if not asked and table.space:
        asked = parse_space(table.space)
    try:
        if not table.rows and not table.header_line:
            raise InvalidInput("there are no sites")
        source = find_positions(table, options, asked)
        tags = Tags(table, options)
        if not table.rows:
            raise InvalidInput("no sites follow the header")
    except InvalidInput as error:
        line = table.header_line or (table.rows[0].line if table.delimiter and table.rows else None)
        raise InvalidInput(f"{table.unit} {line}: " * bool(line) + str(error)) from None
    found = _collect(table, source, options, tags, count)
    if not found.places:
        line, reason = found.skipped[0]
        raise InvalidInput(f"{table.unit} {line}: {reason}, and no row has a position")
    if count is not None and count > len(found.places):
        raise InvalidInput(f"--peers asks for {count} sites, but the file has {len(found.places)}")
    return found


def _collect(
    table: Sheet, source: Source, options: ReadOptions, tags: Tags, count: int | None
) -> SiteList:
    validator = RowValidator(table, source, are_named=options.gives_position)
    placed = [reading.row for reading in validator.readings if reading.position]
    names = Names(table, options, placed, set(source.roles.values()))
    row_warnings, omissions = RowWarnings(table.unit), RowWarnings(table.unit)
    places: list[Place] = []
    skipped: list[Skipped] = []
    line_of_key: dict[int, int] = {}
    for number, reading in enumerate(validator.readings, 1):
        row, position, fault = reading
        if len(places) == count:
            break
        if position is None:
            validator.check_skippable(reading)
            omissions.add("no position" if isinstance(fault, NoPosition) else "unreadable", row)
            skipped.append(Skipped(row.line, str(fault)))
            continue
        name = names.read(row, number, row_warnings)
        if (key := source.space.peer_key(position, name)) in line_of_key:
            site = f"{quoted(name)} at {format_position(position)}"
            omissions.add("repeated", row)
            skipped.append(
                Skipped(row.line, f"{site} is already on {table.unit} {line_of_key[key]}")
            )
            continue
        line_of_key[key] = row.line
        places.append(Place(name, position, tags.read(row, row_warnings)))
    warnings = list(dict.fromkeys(table.warnings)) + row_warnings.texts()
    if skipped:
        rows = f"{len(skipped):,} row{'s' * (len(skipped) > 1)}"
        warnings.append(f"skipped {rows}: {'; '.join(omissions.texts())}")
    return SiteList(source.space, places, skipped, table.unit, warnings)
