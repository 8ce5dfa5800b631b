"""Which rows are sites, which are skipped, and which put the whole file in doubt."""

from typing import NamedTuple

from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import Position
from quadpeer.sites.cells.headings import cartesian_axis, names_coordinates, parse_heading
from quadpeer.sites.cells.numbers import NoPosition
from quadpeer.sites.positions.sources import Source, Swapped
from quadpeer.sites.table import Row, Sheet
from quadpeer.text.files import quoted

# Up to this share of wrong rows is skipped as typos. More suggest that the columns are misread.
_BAD_SHARE = 0.01
_BAD_SHARE_IN_NAMED_COLUMNS = 0.1
_TOTALS = {"total", "totals", "grand total", "sum", "average", "summe", "gesamt"}


class Reading(NamedTuple):
    row: Row
    position: Position | None
    fault: InvalidInput | None = None


class RowValidator:
    def __init__(self, table: Sheet, source: Source, *, are_named: bool) -> None:
        self._table = table
        self._source = source
        self._are_named = are_named
        titles = [title.lower() for title in table.titles]
        self._address = titles.index("address") if "address" in titles else None
        self.readings = list(map(self._read, table.rows))
        self._mark_footer()
        self._wrong = sum(map(_is_wrong, self.readings))

    def check_skippable(self, reading: Reading) -> None:
        """Raises the reading's fault, unless the other rows can be trusted without it."""
        share = self._wrong / len(self.readings)
        where = f"{self._table.unit} {reading.row.line}"
        if self._is_other_header(reading.row):
            raise InvalidInput(f"{where}: a second header, unlike the first: split the file")
        if not _is_wrong(reading):
            return
        if self._are_named and share <= _BAD_SHARE_IN_NAMED_COLUMNS:
            return
        if share <= _BAD_SHARE and not isinstance(reading.fault, Swapped):
            return
        advice = ""
        if share <= _BAD_SHARE_IN_NAMED_COLUMNS:
            advice = f"; if the columns are right, {self._table.flag(self._source.roles)} skips it"
        raise InvalidInput(f"{where}: {reading.fault}{advice}")

    def _read(self, row: Row) -> Reading:
        try:
            self._check_width(row)
            return Reading(row, self._source.read(row))
        except InvalidInput as fault:
            return Reading(row, None, type(fault)(str(fault)))  # a copy, to free the traceback

    def _check_width(self, row: Row) -> None:
        table, width = self._table, len(self._table.titles)
        if table.delimiter and isinstance(row.cells, list) and any(row.cells[width:]):
            first = "header" if any(table.titles) else "first row"
            raise InvalidInput(
                f"{len(row.cells)} cells, but the {first} has {width}; "
                f"put quotes around a name or number that contains {table.delimiter!r}"
            )

    def _mark_footer(self) -> None:
        """Marks trailing notes and totals as not being sites. In a box space, totals could pass for
        a position."""
        for index in range(len(self.readings) - 1, 0, -1):
            row, position, fault = self.readings[index]
            if isinstance(row.cells, dict):
                return
            if self._is_total(row):
                note = f"{quoted(row.cell(0))} looks like a row of totals"
            elif position or (not isinstance(fault, NoPosition) and not self._is_prose(row)):
                return
            else:
                note = str(fault)
            self.readings[index] = Reading(row, None, NoPosition(note))

    def _is_total(self, row: Row) -> bool:
        """Whether the row is a sum. One with an address is a site that is named Total."""
        has_address = self._address is not None and row.cell(self._address)
        return row.cell(0).casefold().rstrip(":") in _TOTALS and not has_address

    def _is_prose(self, row: Row) -> bool:
        return all(_is_words(row.cell(column)) for column in self._source.roles.values())

    def _is_other_header(self, row: Row) -> bool:
        if isinstance(row.cells, dict) or not names_coordinates(row.texts()):
            return False
        titles = self._table.titles
        columns = self._source.roles.values()
        return any(_meaning(row.cell(c)) != _meaning(titles[c]) for c in columns)


def _meaning(title: str) -> object:
    return cartesian_axis(title) or parse_heading(title)


def _is_wrong(reading: Reading) -> bool:
    return reading.fault is not None and not isinstance(reading.fault, NoPosition)


def _is_words(cell: str) -> bool:
    has_word = any(len(word) > 2 and word.isalpha() for word in cell.replace(":", " ").split())
    return not any(map(str.isdigit, cell)) or (has_word and "(" not in cell)
