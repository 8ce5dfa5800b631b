"""A table with its headings understood, and the user's options for it."""

import re
from collections.abc import Mapping

from quadpeer.sites.cells.headings import parse_heading
from quadpeer.sites.cells.numbers import plain_number
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.table import Sheet

_OWN_SIGN = re.compile(r"[-−–]\s?[\d.,]|[nsew]\s?\d|[\d.,]++.*[nsew]$", re.IGNORECASE)


class ColumnSurvey:
    def __init__(self, table: Sheet, options: ReadOptions) -> None:
        self.table = table
        self.options = options
        self.headings = [parse_heading(title) for title in table.titles]

    def wished(self, role: str) -> int | None:
        return self.table.find(wanted) if (wanted := self.options.roles.get(role)) else None

    def role_of(self, axis: str) -> str:
        return next(iter(self.options.angle_roles(axis)), axis)

    def flag(self, more: Mapping[str, int | None]) -> str:
        """A --columns flag to suggest: the user's own roles, with `more` added or replacing
        them."""
        replaced = {self.role_of(r[:3]) for r in more if ReadOptions({r: ""}).angle_roles(r[:3])}
        kept = [role for role in self.options.column_roles if role not in replaced]
        return self.table.flag({role: self.wished(role) for role in kept} | dict(more))

    def siblings(self, column: int, axis: str) -> list[int]:
        """Other filled columns about the same coordinate, the likeliest first."""
        subject = self.headings[column].subject
        ranked = [
            (self.headings[other].subject != subject, abs(other - column - 0.5), other)
            for other in self.table.samples
            if other != column
            and self.headings[other].axes == (axis,)
            and self.headings[other].subject in (subject, ())
        ]
        return [other for _, _, other in sorted(ranked)]

    def is_minutes(self, column: int) -> bool:
        return self.headings[column].part == "min" or self.table.titles[column].lower() == "m"

    def is_seconds(self, column: int) -> bool:
        """`LatS` is seconds after `LatM`, and otherwise south."""
        heading = self.headings[column]
        is_s = heading.positive == "s" or self.table.titles[column].lower() == "s"
        follows_minutes = column > 0 and self.is_minutes(column - 1)
        return heading.part == "sec" or (is_s and follows_minutes and self.is_numeric(column))

    def is_numeric(self, column: int) -> bool:
        return any(re.search(r"\d", cell) for cell in self.table.samples.get(column, ()))

    def is_whole(self, column: int) -> bool:
        cells = self.table.samples.get(column, ())
        return self.is_numeric(column) and all(
            (plain_number(digits) or 0) % 1 == 0
            for cell in cells
            for digits in re.findall(r"[\d.,]+", cell)
        )

    def is_unsigned(self, column: int) -> bool:
        """Whether no cell has a minus or a hemisphere of its own."""
        return not any(map(_OWN_SIGN.match, self.table.values(column)))
