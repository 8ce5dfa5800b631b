"""Coordinates as people and spreadsheets write them."""

import re

from quadpeer.cli.shell.text_files import quoted
from quadpeer.cli.sites.rows import PLAIN_NUMBER, SPACES, Row, Table
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import Space

_NUMBER_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑－", "-") | dict.fromkeys(SPACES + "'’", " ") | {"．": ".", "，": ","}
)
_GROUPED_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DEGREES = re.compile(r"([NSEW]?) ?([+-]?[\d.,]+) ?[°º]? ?([NSEW]?)")


class PositionReader:
    """Reads coordinates, with the whole table as evidence of what `1,234` means."""

    def __init__(self, space: Space, columns: dict[str, int], table: Table) -> None:
        self._space = space
        self._columns = columns
        texts = [_number_text(row.cell(c)) for row in table.rows for c in columns.values()]
        evidence = [text for text in texts if not _DECIMAL_OR_THOUSANDS.fullmatch(text)]
        self._decimal_mark = _decimal_mark(evidence, table.delimiter)
        self._thousands_marks = {m[1] for m in map(_GROUPED_NUMBER.fullmatch, evidence) if m}

    def read(self, row: Row) -> Position:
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
        if not PLAIN_NUMBER.fullmatch(text):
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
