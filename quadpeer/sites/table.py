"""What every format of site file is turned into: titled columns, and rows of text."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from quadpeer.errors import InvalidInput
from quadpeer.text.files import quoted

SPACES = " \xa0\u2009\u202f\u3000\u200b\ufeff"
_SAMPLE_ROWS = 200
_TITLES_SHOWN = 12
_TITLE_LENGTH = 40


class Row(NamedTuple):
    line: int
    cells: list[str] | dict[int, str]  # a dict for JSON, where a row may have few of many keys

    def cell(self, column: int) -> str:
        if isinstance(self.cells, dict):
            return self.cells.get(column, "")
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> Iterator[tuple[int, str]]:
        pairs = self.cells.items() if isinstance(self.cells, dict) else enumerate(self.cells)
        return (pair for pair in pairs if pair[1])

    def padded(self) -> list[str]:
        """All cells of a row from a grid, including the empty ones."""
        return [self.cell(column) for column in range(len(self.cells))]

    def texts(self) -> list[str]:
        return [text for _, text in self.filled()]


@dataclass
class Sheet:
    titles: list[str]  # all empty if there is no header
    rows: list[Row]
    unit: str = "line"  # what `Row.line` counts
    header_line: int | None = None
    preamble: str = ""  # the text above the header
    delimiter: str = ""  # of a CSV file
    space: str | None = None  # if the file names it
    crs: str = ""  # likewise
    geometry: int | None = None  # the column that the format itself has for positions
    is_own: bool = False  # printed by quadpeer, so its positions are in the usual order
    warnings: list[str] = field(default_factory=list)

    def values(self, column: int) -> Iterator[str]:
        return filter(None, (row.cell(column) for row in self.rows))

    @cached_property
    def samples(self) -> dict[int, list[str]]:
        """The first filled cells of each column that has any."""
        samples: dict[int, list[str]] = {}
        for row in self.rows:
            for column, text in row.filled():
                if column not in samples:
                    samples[column] = [text]
                elif len(samples[column]) < _SAMPLE_ROWS:
                    samples[column].append(text)
        width = len(self.titles)
        return {column: samples[column] for column in sorted(samples) if column < width}

    def find(self, wanted: str) -> int:
        """The column that a user means: by its title, its number, or a spreadsheet's letter."""
        folded = fold_title(wanted)
        for matches in (
            [c for c, title in enumerate(self.titles) if title == wanted],
            [c for c, title in enumerate(self.titles) if fold_title(title) == folded],
            [c for c in [_counted_column(wanted)] if 0 <= c < len(self.titles)],
            [c for c, t in enumerate(self.titles) if fold_title(t).endswith(f".{folded}")],
        ):
            if len(matches) > 1:
                raise InvalidInput(
                    f"columns {matches[0] + 1} and {matches[1] + 1} are both {quoted(wanted)}: "
                    "give the number"
                )
            if matches:
                return matches[0]
        raise InvalidInput(f"there is no column {quoted(wanted)}; {self.list_columns()}")

    def list_columns(self) -> str:
        if not any(self.titles):
            return f"the columns are numbered 1 to {len(self.titles)}"
        shown = ", ".join(map(quoted, self.titles[:_TITLES_SHOWN]))
        return f"the columns are {shown}" + ", ..." * (len(self.titles) > _TITLES_SHOWN)

    def describe(self, column: int) -> str:
        title = self.titles[column]
        return f"the column {quoted(title)}" if title else f"column {column + 1}"

    def flag(self, roles: Mapping[str, int | None]) -> str:
        """The --columns that gives these roles, ready to be pasted into a shell."""
        pairs = (f"{role}={'' if c is None else self._handle(c)}" for role, c in roles.items())
        return f"--columns {shlex.quote(','.join(pairs))}"

    def _handle(self, column: int) -> str:
        title = self.titles[column]
        is_handy = 0 < len(title) <= _TITLE_LENGTH and title.isprintable() and "=" not in title
        return title if is_handy and self._title_counts[title] == 1 else str(column + 1)

    @cached_property
    def _title_counts(self) -> Counter[str]:
        return Counter(self.titles)


def fold_title(title: str) -> str:
    return " ".join(title.casefold().split())


def _counted_column(text: str) -> int:
    if re.fullmatch("[0-9]{1,9}", text):
        return int(text) - 1
    return ord(text) - ord("A") if re.fullmatch("[A-Z]", text) else -1
