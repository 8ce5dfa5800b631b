"""Rows of cells, from a text file or a sheet: which is the header, and which are data."""

import re
from collections.abc import Iterable

from quadpeer.errors import InvalidInput
from quadpeer.geometry.angles import parse_angle
from quadpeer.sites.cells.degrees import direction_letters
from quadpeer.sites.cells.headings import (
    cartesian_axis,
    names_a_point,
    names_coordinates,
    parse_heading,
)
from quadpeer.sites.cells.numbers import plain_number
from quadpeer.sites.cells.points import evident_point
from quadpeer.sites.cells.vocabulary import DEGREES, DIRECTIONS, PARTS, UNITS, words_of
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import Row, Sheet, fold_title

HEADER_LINES = 100
# The certainty that a line is the header, from lowest to highest.
NO_DATA, NO_HEADER, UNKNOWN_TITLES, NAMES_A_POINT, NAMES_COORDINATES = range(5)

_UNIT_WORDS = {*UNITS, *PARTS, *DEGREES, *DIRECTIONS, "m"}
_CELLS_TRIED = 200
_GEONAMES_TITLES = (
    *("geonameid", "name", "asciiname", "alternatenames", "latitude", "longitude"),
    *("feature_class", "feature_code", "country_code", "cc2", "admin1", "admin2", "admin3"),
    *("admin4", "population", "elevation", "dem", "timezone", "modified"),
)


def find_header(head: list[Row], options: ReadOptions) -> tuple[int, int]:
    """The certainty, and the index of the header, or of the first data if there is none."""
    first_data = next((i for i, row in enumerate(head) if is_data(row)), len(head))
    titled = [i for i, row in enumerate(head) if _is_header(row, options) and _may_follow(head, i)]
    if titled:
        # Take the best candidate, as a caption above the header may mention latitude too.
        return NAMES_COORDINATES, max(titled, key=lambda i: _header_score(head[i]))
    width = len(head[first_data].texts()) if first_data < len(head) else 0
    while width and first_data and _is_half_a_site(head[first_data - 1], head[first_data]):
        first_data -= 1
    texts = [i for i in range(first_data) if len(head[i].texts()) >= max(1, min(width, 2))]
    if texts:
        index = max(reversed(texts) if width else texts, key=lambda i: len(head[i].texts()))
        titles = head[index].texts()
        if not width:
            return NO_DATA, index
        if any(map(names_a_point, titles)) and any(map(evident_point, head[first_data].texts())):
            return NAMES_A_POINT, index
        if 2 * len(titles) > width:
            return UNKNOWN_TITLES, index
    return (NO_HEADER, first_data) if width else (NO_DATA, 0)


def to_table(rows: list[Row], certainty: int, preamble: str) -> Sheet:
    """`rows` start at the index that `find_header` gave."""
    if not any(row.texts() for row in rows):
        raise InvalidInput("no header and no sites: start with a line such as name,lat,lon")
    if certainty == NO_HEADER:
        rows = [row for row in rows if _is_content(row)]
        return Sheet(_untitled(rows[0]), rows, preamble=preamble)
    header = rows[0]
    titles = header.padded()
    # Files that were joined end to end repeat their header.
    rows = [row for row in rows[1:] if _is_content(row) and row.cells != header.cells]
    if rows and _continues_header(titles, rows[0]):
        titles = _joined(titles, rows.pop(0))
    return Sheet(titles, rows, header_line=header.line, preamble=preamble)


def read_grid(rows: list[Row], options: ReadOptions) -> Sheet:
    certainty, index = find_header(rows[:HEADER_LINES], options)
    preamble = "\n".join(" ".join(row.texts()) for row in rows[:index])
    return to_table(rows[index:], certainty, preamble)


def is_data(row: Row) -> bool:
    cells = row.texts()[:_CELLS_TRIED]
    if not cells or cells[0].startswith("# "):
        return False
    return _count_numbers(cells) >= 2 or any(map(evident_point, cells))


def _is_header(row: Row, options: ReadOptions) -> bool:
    cells = row.texts()
    wanted = [title for title in options.titles if not re.fullmatch("[0-9]+|[A-Z]", title)]
    if (
        options.gives_position
        and wanted
        and {*map(fold_title, wanted)} <= {*map(fold_title, cells)}
    ):
        return True
    if names_coordinates(cells):
        return True
    # An x with no y is weak evidence: it may be a site's name, or a tick beside a misspelt lat.
    lone_x = not {"x", "x1"}.isdisjoint(map(cartesian_axis, cells))
    is_geographic = any(parse_heading(cell).is_plain_coordinate for cell in cells)
    return lone_x and not is_geographic and not _count_numbers(cells)


def _is_half_a_site(row: Row, site: Row) -> bool:
    numbers = [cell for cell in row.texts() if plain_number(cell) is not None]
    return len(row.cells) == len(site.cells) and _count_fractions(numbers) > 0


def _header_score(row: Row) -> int:
    """How many cells are plain column titles, with no other words in them."""
    return sum(
        bool(cartesian_axis(cell)) or parse_heading(cell).subject in ((), ("name",))
        for cell in row.texts()
    )


def _may_follow(head: list[Row], index: int) -> bool:
    """Whether the row at `index` can be the header: no row above it looks like a site. A line of
    metadata such as `Rows,120,2024` does not."""
    width = len(head[index].texts())
    return not any(
        is_data(row) and (len(row.texts()) == width or _count_fractions(row.texts()) >= 2)
        for row in head[:index]
        if not row.cell(0).startswith("#")
    )


def _count_numbers(cells: Iterable[str]) -> int:
    return sum(plain_number(cell) is not None or _is_marked_angle(cell) for cell in cells)


def _is_marked_angle(cell: str) -> bool:
    """Whether the cell is clearly an angle. `E4` is not: it may be a road, or a title."""
    return bool(re.search(r"\d[.°º]|\d ?[NSEW]$", cell) and parse_angle(cell))


def _count_fractions(cells: list[str]) -> int:
    return sum(bool(re.search(r"\d[.,°]\d", cell)) for cell in cells)


def _is_content(row: Row) -> bool:
    is_comment = row.cell(0).startswith("# ") and not _count_numbers(row.texts())
    return any(row.cells) and not is_comment


def _untitled(first: Row) -> list[str]:
    """The dumps of geonames.org have no header, and are known by their shape."""
    is_geonames = (
        len(first.cells) == len(_GEONAMES_TITLES)
        and first.cell(0).isdigit()
        and re.fullmatch(r"\d{4}-\d\d-\d\d", first.cell(len(_GEONAMES_TITLES) - 1))
    )
    return list(_GEONAMES_TITLES) if is_geonames else [""] * len(first.cells)


def _continues_header(titles: list[str], row: Row) -> bool:
    """Whether the row is a second header line: units, or `Deg, Min, Sec` under `Latitude`."""
    under = [
        row.cell(column)
        for column, title in enumerate(titles)
        if parse_heading(title).axes or cartesian_axis(title)
    ]
    if _count_numbers(row.texts()) or any(map(evident_point, under)):
        return False
    is_letters = len(set(under)) > 1 and all(map(direction_letters, under))
    return is_letters or any(map(_is_about_units, under))


def _is_about_units(cell: str) -> bool:
    words = {word for word in words_of(cell) if len(word) > 1 or word == cell == "m"}
    return "°" in cell or not _UNIT_WORDS.isdisjoint(words)


def _joined(titles: list[str], row: Row) -> list[str]:
    joined, spanning = [], ""
    for column in range(max(len(titles), len(row.cells))):
        title, below = titles[column] if column < len(titles) else "", row.cell(column)
        # A merged cell has its text in its first column only.
        spanning = title or spanning
        if below and (parse_heading(spanning).axes or cartesian_axis(spanning)):
            is_about_it = title or not parse_heading(below).subject
            joined.append(f"{spanning} ({below})" if is_about_it else below)
        else:
            joined.append(title or below)
    return joined
