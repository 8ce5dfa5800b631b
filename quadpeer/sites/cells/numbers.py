"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from quadpeer.errors import InvalidInput
from quadpeer.sites.table import SPACES
from quadpeer.text.files import quoted

_NUMBER_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑－", "-") | dict.fromkeys(SPACES + "'’", " ") | {"．": ".", "，": ","}
)
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eE][+-]?\d++)?")
_GROUPED_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DIGIT = re.compile(r"\d")


class NoPosition(InvalidInput):
    """A row that has no position at all, as opposed to one whose position is wrong."""


def require_digits(cell: str, what: str) -> None:
    """Raises NoPosition for a placeholder such as `NA`, `null`, `-` or `unknown`."""
    if not _DIGIT.search(cell) or cell == "#DIV/0!":
        raise NoPosition(
            f"{what} {quoted(cell)} is not a decimal number" if cell else f"{what} is empty"
        )


def plain_number(cell: str) -> float | None:
    """The cell as a number, with a decimal point or comma and no thousands separator, or None."""
    if not _PLAIN_NUMBER.fullmatch(cell):
        cell = _number_text(cell)
        if not _PLAIN_NUMBER.fullmatch(cell):
            return None
    return float(cell.replace(",", "."))


class NumberReader:
    """Reads lengths. All the table's coordinates decide whether `1,234` has a decimal comma."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        texts = map(_number_text, cells)
        evidence = [text for text in texts if not _DECIMAL_OR_THOUSANDS.fullmatch(text)]
        self._decimal_mark = _decimal_mark(evidence, delimiter)
        self._thousands_marks = {m[1] for m in map(_GROUPED_NUMBER.fullmatch, evidence) if m}

    def read(self, cell: str, axis: str, low: float, high: float) -> float:
        text = _number_text(cell)
        if (doubt := _DECIMAL_OR_THOUSANDS.fullmatch(text)) and doubt[1] != self._decimal_mark:
            whole = text.replace(doubt[1], "")
            if self._decimal_mark and doubt[1] in self._thousands_marks:
                return float(whole)
            if low <= int(whole) <= high:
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
