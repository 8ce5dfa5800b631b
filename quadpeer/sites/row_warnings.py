"""Warnings that many rows share, each given once with the lines that it is about."""

from quadpeer.sites.table import Row

_LINES_SHOWN = 10


class RowWarnings:
    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._lines: dict[str, list[int]] = {}

    def add(self, warning: str, row: Row) -> None:
        self._lines.setdefault(warning, []).append(row.line)

    def texts(self) -> list[str]:
        return [f"{warning} ({self._list(lines)})" for warning, lines in self._lines.items()]

    def _list(self, lines: list[int]) -> str:
        shown = f"{self._unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:_LINES_SHOWN]))}"
        more = len(lines) - _LINES_SHOWN
        return f"{shown} and {more:,} more" if more > 0 else shown
