"""The CSV of sites behind `--from FILE`. docs/site-files.md lists the forms that it may take."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from quadpeer.cli.text_files import decode_text, naming_file, quoted, read_text
from quadpeer.errors import InvalidInput
from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import GeoSpace, Space, parse_space
from quadpeer.wire.values import check_name

_DELIMITERS = ",;\t|"
_HEADER_LINES = 100
_SPACES = " \xa0\u2009\u202f\u3000\u200b\ufeff"

# Best first.
_NAME_HEADINGS = (
    *("name", "peer", "site", "node", "host", "hostname", "label"),
    *("iata", "icao", "code", "id", "airport", "station", "place", "location", "city"),
)
_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}
# Words that leave a heading's meaning as it is: `latitude_deg`, `Site name`, `pos_x`.
_FILLER_WORDS = {
    *("deg", "degrees", "decimal", "dd", "wgs84", "gps", "geo", "m", "km"),
    *("pos", "position", "coord", "coordinate"),
    *("peer", "site", "node", "stop", "station", "airport", "place", "location", "city"),
}
# A note in brackets is dropped, unless it changes what the numbers mean.
_HEADING_NOTE = re.compile(r"[(\[](?!°? ?(?:rad|[sw]\b|south|west))[^()\[\]]*[)\]]")

_TOTAL_LABELS = {"total", "totals", "grand total", "sum", "average"}
_NUMBER_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑－", "-") | dict.fromkeys(_SPACES + "'’", " ") | {"．": ".", "，": ","}
)
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DEGREES = re.compile(r"([NSEW]?) ?([+-]?[\d.,]+) ?[°º]? ?([NSEW]?)")

_log = logging.getLogger(__name__)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Table(NamedTuple):
    delimiter: str
    header: _Row
    rows: list[_Row]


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
    table = _read_table(text)
    headings = [_heading(cell) for cell in table.header.cells]
    with _at_line(table.header.line):
        space, axes = _choose_space(headings, asked)
        columns = {axis: _only_column(headings, axis) for axis in axes}
        name_column = _choose_name_column(headings, table)
    positions = _PositionReader(space, columns, table)
    sites: list[Site] = []
    line_of_key: dict[int, int] = {}
    for number, row in enumerate(_first_rows(table, count), 1):
        with _at_line(row.line):
            _check_width(row, table)
            _check_not_total(row, table)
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


# Rows


def _read_table(text: str) -> _Table:
    lines = text.split("\n", _HEADER_LINES)
    index, delimiter = _find_header(lines[:_HEADER_LINES])
    header, *rows = _rows("\n".join(lines[index:]), delimiter, index + 1)
    # Files that were joined end to end repeat their header.
    return _Table(delimiter, header, [row for row in rows if _is_data(row, header)])


def _find_header(lines: list[str]) -> tuple[int, str]:
    """The index and the delimiter of the first line that names coordinates."""
    delimiters = _DELIMITERS
    above: list[tuple[int, int, str]] = []
    for index, line in enumerate(lines):
        if declared := re.match(r'"?sep=([^\w"])', line, re.IGNORECASE):
            delimiters = declared[1]
            continue
        splits = {delimiter: _split_line(line, delimiter) for delimiter in delimiters}
        if fitting := [delimiter for delimiter, cells in splits.items() if _is_header(cells)]:
            return index, max(fitting, key=lambda delimiter: len(splits[delimiter]))
        if width := max(sum(map(bool, cells)) for cells in splits.values()):
            above.append((width, index + 1, line))
        if any(_count_numbers(cells) >= 2 for cells in splits.values()):
            break  # data has begun, and must not be skipped as if it were a title
    if not above:
        raise InvalidInput("no header and no sites: start with a line such as name,lat,lon")
    _, number, line = next((entry for entry in above if entry[0] > 1), above[0])
    raise InvalidInput(
        f"line {number}: expected a header such as name,lat,lon or name,x,y, not {quoted(line)}"
    )


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next((row.cells for row in _rows(line, delimiter, 1)), [])
    except InvalidInput:
        return [line]


def _is_header(cells: list[str]) -> bool:
    headings = set(map(_heading, cells))
    if any(pair <= headings for pair in ({"lat", "lon"}, {"x", "y"}, {"x1", "x2"})):
        return True
    # A lone x could also be a site's name, or a column of ticks beside a misspelt lat or lon.
    lone_x = bool(headings & {"x", "x1"})
    return lone_x and not headings & {"lat", "lon"} and not _count_numbers(cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_PLAIN_NUMBER.fullmatch(cell)) for cell in cells)


def _rows(text: str, delimiter: str, first_line: int) -> Iterator[_Row]:
    # Strict, or a quote left open would swallow the rows after it.
    source = io.StringIO(_trim_around_quotes(text, delimiter))
    reader = csv.reader(source, delimiter=delimiter, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield _Row(line, [cell.strip(_SPACES + "\t\n") for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        too_long = "limit" in str(error)
        cause = "a cell is too long" if too_long else 'a quote (") is left open or misplaced'
        raise InvalidInput(f"line {line}: {cause}") from None


def _trim_around_quotes(text: str, delimiter: str) -> str:
    """The csv module takes a cell as quoted only if the quotes touch the delimiters."""
    inside = f"[^{re.escape(delimiter)}\n]"
    padding = "[{}]*+".format((_SPACES + "\t").replace(delimiter, ""))
    return re.sub(f'(?<!{inside}){padding}("(?:[^"]++|"")*+"){padding}(?!{inside})', r"\1", text)


def _is_data(row: _Row, header: _Row) -> bool:
    is_comment = row.cell(0).startswith("# ") and not _count_numbers(row.cells)
    return any(row.cells) and not is_comment and row.cells != header.cells


def _first_rows(table: _Table, count: int | None) -> list[_Row]:
    if not table.rows:
        raise InvalidInput(f"line {table.header.line}: no sites follow the header")
    if count is not None and count < 1:
        raise InvalidInput(f"--peers must be at least 1, not {count}")
    if count is not None and count > len(table.rows):
        raise InvalidInput(f"--peers asks for {count} sites, but the file has {len(table.rows)}")
    return table.rows[:count]


def _check_width(row: _Row, table: _Table) -> None:
    width = len(table.header.cells)
    if any(row.cells[width:]):
        raise InvalidInput(
            f"{len(row.cells)} cells, but the header has {width}; "
            f"put quotes around a name or number that contains {table.delimiter!r}"
        )


def _check_not_total(row: _Row, table: _Table) -> None:
    """In a large box, a spreadsheet's closing sums would pass for a site."""
    if row is table.rows[-1] and row.cell(0).casefold().rstrip(":") in _TOTAL_LABELS:
        raise InvalidInput(f"{quoted(row.cell(0))} looks like a row of totals: remove or rename it")


# Columns


def _heading(cell: str) -> str:
    """The standard form of a column's title: `Latitude (°)` gives `lat`."""
    text = _HEADING_NOTE.sub("", unicodedata.normalize("NFKC", cell).casefold())
    words = re.findall(r"[^\W_]+", text)
    heading = "".join([word for word in words if word not in _FILLER_WORDS] or words)
    return _SYNONYMS.get(heading, heading)


def _choose_space(headings: list[str], asked: Space | None) -> tuple[Space, list[str]]:
    """The space, and the headings that make up a position in it."""
    has_degrees = "lat" in headings and "lon" in headings
    if asked is None or isinstance(asked, GeoSpace):
        if has_degrees:
            return GeoSpace(), ["lat", "lon"]
        if asked:
            raise InvalidInput("--space geo needs columns named lat and lon")
    elif has_degrees and not {"x", "x1"} & set(headings):
        raise InvalidInput(f"lat and lon imply the geo space, but --space is {asked.name}")
    axes = _cartesian_axes(headings)
    if asked is None or asked.name == "unit":
        return parse_space("unit", len(axes)), axes
    if asked.dimensions != len(axes):
        raise InvalidInput(
            f"the columns are {','.join(axes)}, but the space {asked} is "
            f"{asked.dimensions}-dimensional"
        )
    return asked, axes


def _cartesian_axes(headings: list[str]) -> list[str]:
    lettered = {"x", "y", "z"}.intersection(headings)
    numbered = {heading for heading in headings if re.fullmatch(r"x\d+", heading)}
    if "x" in lettered and "x1" in numbered:
        raise InvalidInput("there are both x and x1 columns: keep x,y,z or x1,x2,...")
    if "x" in lettered:
        return list("xyz"[: len(lettered)])
    return [f"x{number + 1}" for number in range(len(numbered))]


def _only_column(headings: list[str], heading: str) -> int:
    columns = [column for column, other in enumerate(headings) if other == heading]
    if not columns:
        raise InvalidInput(f"the column {heading} is missing")
    if len(columns) > 1:
        raise InvalidInput(
            f"columns {columns[0] + 1} and {columns[1] + 1} both give {heading}: rename one"
        )
    return columns[0]


def _choose_name_column(headings: list[str], table: _Table) -> int | None:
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


# Cells


def _first_unfit_name(rows: list[_Row], column: int) -> str | None:
    for row in rows:
        try:
            _name(row.cell(column))
        except InvalidInput as error:
            return f"line {row.line}: {error}"
    return None


def _name(cell: str) -> str:
    # Names that look the same must be the same, however the editor spelt them.
    name = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u202f", " ")
    return check_name(name)


class _PositionReader:
    """Reads coordinates, with the whole table as evidence of what `1,234` means."""

    def __init__(self, space: Space, columns: dict[str, int], table: _Table) -> None:
        self._space = space
        self._columns = columns
        texts = [_number_text(row.cell(c)) for row in table.rows for c in columns.values()]
        evidence = [text for text in texts if not _DECIMAL_OR_THOUSANDS.fullmatch(text)]
        self._decimal_mark = _decimal_mark(evidence, table.delimiter)
        self._thousands_marks = {m[1] for m in map(_GROUPED_NUMBER.fullmatch, evidence) if m}

    def read(self, row: _Row) -> Position:
        position = [
            self._coordinate(row.cell(column), axis, index)
            for index, (axis, column) in enumerate(self._columns.items())
        ]
        if self._space.name == "unit" and not all(0 <= x <= 1 for x in position):
            raise InvalidInput(
                f"position {format_position(position)} is outside the unit space, 0 to 1: "
                "give --space box:LOW:HIGH, or name the columns lat and lon"
            )
        return self._space.position(position)

    def _coordinate(self, cell: str, axis: str, index: int) -> float:
        if not cell:
            raise InvalidInput(f"{axis} is empty")
        text = _number_text(cell)
        if axis in ("lat", "lon"):
            text = _signed_degrees(text, "NS" if axis == "lat" else "EW")
        if (doubt := _DECIMAL_OR_THOUSANDS.fullmatch(text)) and doubt[1] != self._decimal_mark:
            whole = text.replace(doubt[1], "")
            if self._decimal_mark and doubt[1] in self._thousands_marks:
                return float(whole)
            if self._space.low[index] <= int(whole) <= self._space.high[index]:
                raise InvalidInput(
                    f"{axis} {quoted(cell)} could be a decimal or thousands: "
                    f"write {text}0 or {whole}"
                )
        if not _PLAIN_NUMBER.fullmatch(text):
            grouped = _GROUPED_NUMBER.fullmatch(text)
            if not grouped:
                raise InvalidInput(f"{axis} {quoted(cell)} is not a decimal number")
            text = text.replace(grouped[1], "")
        return float(text.replace(",", "."))


def _number_text(cell: str) -> str:
    return cell.translate(_NUMBER_SIGNS).strip()


def _decimal_mark(numbers: list[str], delimiter: str) -> str | None:
    """The mark that the unambiguous numbers agree on, if they do."""
    marks = {
        found[1]
        for text in numbers
        if (found := re.search(r"([.,])\d+$", text)) and text.count(found[1]) == 1
    }
    if not marks:
        return None if delimiter == ";" else "."
    return marks.pop() if len(marks) == 1 else None


def _signed_degrees(text: str, hemispheres: str) -> str:
    """`33.9° S` gives `-33.9`. A letter that contradicts the column or a sign is left in."""
    if not (degrees := _DEGREES.fullmatch(text.upper())):
        return text
    letter, number = degrees[1] + degrees[3], degrees[2]
    signs = {"": "", hemispheres[0]: "+", hemispheres[1]: "-"}
    return signs[letter] + number if letter in signs else text
