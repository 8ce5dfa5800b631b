"""A site file as a table: its delimiter, its header and its rows."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from quadpeer.cli.shell.text_files import quoted
from quadpeer.cli.sites.columns import standard_heading
from quadpeer.errors import InvalidInput

_DELIMITERS = ",;\t|"
_HEADER_LINES = 100
SPACES = " \xa0\u2009\u202f\u3000\u200b\ufeff"

_TOTAL_LABELS = {"total", "totals", "grand total", "sum", "average"}
PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table(NamedTuple):
    delimiter: str
    header: Row
    rows: list[Row]


def read_table(text: str) -> Table:
    lines = text.split("\n", _HEADER_LINES)
    index, delimiter = _find_header(lines[:_HEADER_LINES])
    header, *rows = _rows("\n".join(lines[index:]), delimiter, index + 1)
    # Files that were joined end to end repeat their header.
    return Table(delimiter, header, [row for row in rows if _is_data(row, header)])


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
    headings = set(map(standard_heading, cells))
    if any(pair <= headings for pair in ({"lat", "lon"}, {"x", "y"}, {"x1", "x2"})):
        return True
    # A lone x could also be a site's name, or a column of ticks beside a misspelt lat or lon.
    lone_x = bool(headings & {"x", "x1"})
    return lone_x and not headings & {"lat", "lon"} and not _count_numbers(cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(PLAIN_NUMBER.fullmatch(cell)) for cell in cells)


def _rows(text: str, delimiter: str, first_line: int) -> Iterator[Row]:
    # Strict, or a quote left open would swallow the rows after it.
    source = io.StringIO(_trim_around_quotes(text, delimiter))
    reader = csv.reader(source, delimiter=delimiter, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, [cell.strip(SPACES + "\t\n") for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        too_long = "limit" in str(error)
        cause = "a cell is too long" if too_long else 'a quote (") is left open or misplaced'
        raise InvalidInput(f"line {line}: {cause}") from None


def _trim_around_quotes(text: str, delimiter: str) -> str:
    """The csv module takes a cell as quoted only if the quotes touch the delimiters."""
    inside = f"[^{re.escape(delimiter)}\n]"
    padding = "[{}]*+".format((SPACES + "\t").replace(delimiter, ""))
    return re.sub(f'(?<!{inside}){padding}("(?:[^"]++|"")*+"){padding}(?!{inside})', r"\1", text)


def _is_data(row: Row, header: Row) -> bool:
    is_comment = row.cell(0).startswith("# ") and not _count_numbers(row.cells)
    return any(row.cells) and not is_comment and row.cells != header.cells


def first_rows(table: Table, count: int | None) -> list[Row]:
    if not table.rows:
        raise InvalidInput(f"line {table.header.line}: no sites follow the header")
    if count is not None and count < 1:
        raise InvalidInput(f"--peers must be at least 1, not {count}")
    if count is not None and count > len(table.rows):
        raise InvalidInput(f"--peers asks for {count} sites, but the file has {len(table.rows)}")
    return table.rows[:count]


def check_width(row: Row, table: Table) -> None:
    width = len(table.header.cells)
    if any(row.cells[width:]):
        raise InvalidInput(
            f"{len(row.cells)} cells, but the header has {width}; "
            f"put quotes around a name or number that contains {table.delimiter!r}"
        )


def check_not_total(row: Row, table: Table) -> None:
    """In a large box, a spreadsheet's closing sums would pass for a site."""
    if row is table.rows[-1] and row.cell(0).casefold().rstrip(":") in _TOTAL_LABELS:
        raise InvalidInput(f"{quoted(row.cell(0))} looks like a row of totals: remove or rename it")
