"""Text with a row on each line: CSV with any delimiter, or columns that spaces line up."""

import csv
import io
import operator
import re
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from quadpeer.errors import InvalidInput
from quadpeer.limits import FILE_BYTES
from quadpeer.sites.formats import grid
from quadpeer.sites.formats.aligned import printed_table, spaced_rows
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import SPACES, Row, Sheet

if TYPE_CHECKING:
    from _csv import Reader

_DELIMITERS = "\t;|,"
_LINE_TRIED = 1 << 15
_LINES_IN_A_ROW = 12


def read_delimited(text: str, options: ReadOptions) -> Sheet:
    if table := printed_table(text):
        return table
    csv.field_size_limit(FILE_BYTES)  # a cell may hold a country's outline
    lines = text.split("\n", grid.HEADER_LINES)
    head = [line[:_LINE_TRIED] for line in lines[: grid.HEADER_LINES]]
    delimiters = _DELIMITERS
    for number, line in enumerate(head):
        if declared := re.match(r'"?sep=([^\w"])', line, re.IGNORECASE):
            delimiters, head[number] = declared[1], ""
    certainty, _, _, index, delimiter = max(
        (_try_delimiter(head, delimiter, options) for delimiter in delimiters),
        key=lambda trial: trial[:3],
    )
    if certainty < grid.NAMES_COORDINATES and (rows := spaced_rows(text, certainty, options)):
        return grid.read_grid(rows, options)
    rows = _all_rows("\n".join(lines[index:]), delimiter, index + 1)
    table = grid.to_table(rows, certainty, "\n".join(head[:index]))
    table.delimiter = delimiter
    return table


def _try_delimiter(
    head: list[str], delimiter: str, options: ReadOptions
) -> tuple[int, float, int, int, str]:
    """A score to sort delimiters by: the header's certainty and two tie-breakers. The header's
    index and the delimiter follow."""
    rows = _head_rows(head, delimiter)
    certainty, index = grid.find_header(rows, options)
    width = len(rows[index].cells)
    widths = Counter(len(row.cells) for row in rows[index:] if row.cells)
    if width < 2 and delimiter != "," and certainty < grid.NAMES_A_POINT:
        certainty = grid.NO_DATA  # or the CSV line `59.9,10.7` would be read as one cell
    if certainty == grid.NAMES_COORDINATES:
        return certainty, width, delimiter == ",", index, delimiter
    return certainty, widths[width] / (widths.total() or 1), width > 1, index, delimiter


def _head_rows(head: list[str], delimiter: str) -> list[Row]:
    """A row for each line. Each is parsed by itself, as a title line may leave a quote open."""
    rows: list[Row] = []
    while (index := len(rows)) < len(head):
        text = (
            "\n".join(head[index : index + _LINES_IN_A_ROW]) if '"' in head[index] else head[index]
        )
        try:
            cells = next(_reader(text, delimiter), [])
        except csv.Error:
            cells = head[index].split(delimiter)
        rows.append(Row(index + 1, _trimmed(cells)))
        rows += [Row(index + 1, [])] * sum(cell.count("\n") for cell in cells)
    return rows


def _all_rows(text: str, delimiter: str, first_line: int) -> list[Row]:
    try:
        return list(_rows(text, delimiter, first_line))
    except InvalidInput:
        # Exports often fail to double the quotes in a name. Parse leniently, and accept the result
        # only if all rows are equally wide.
        lines = [*text.split("\n"), ""]  # an unclosed quote swallows this extra line
        if delimiter == "\t":
            split = [line.split("\t") if line else [] for line in lines]
        else:
            split = list(csv.reader(lines, delimiter=delimiter))
        if len(split) < len(lines) or len({len(cells) for cells in split if cells}) > 1:
            raise
        return [Row(n, _trimmed(cells)) for n, cells in enumerate(split, first_line)]


def _reader(text: str, delimiter: str) -> "Reader":
    # Strict, or a quote left open would swallow the rows after it.
    source = io.StringIO(_trim_around_quotes(text, delimiter))
    return csv.reader(source, delimiter=delimiter, strict=True)


def _rows(text: str, delimiter: str, first_line: int) -> Iterator[Row]:
    reader = _reader(text, delimiter)
    line = first_line
    try:
        for cells in reader:
            if cells or line == first_line:
                yield Row(line, _trimmed(cells))
            line = first_line + reader.line_num
    except csv.Error:
        raise InvalidInput(f'line {line}: a quote (") is left open or misplaced') from None


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(SPACES + "\t\n") for cell in cells]


def _trim_around_quotes(text: str, delimiter: str) -> str:
    """The csv module takes a cell as quoted only if the quotes touch the delimiters."""
    inside = f"[^{re.escape(delimiter)}\n]"
    padding = "[{}]*+".format((SPACES + "\t").replace(delimiter, ""))
    padded_cell = f'(?<!{inside}){padding}("(?:[^"]++|"")*+"){padding}(?!{inside})'
    return re.sub(padded_cell, operator.itemgetter(1), text)
