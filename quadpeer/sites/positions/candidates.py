"""The columns that could give the positions, and the choice among them."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable
from typing import TypeAlias

from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.sites.cells.headings import AXES, names_a_point
from quadpeer.sites.positions.modifiers import Modifiers
from quadpeer.sites.positions.point_columns import PointColumns
from quadpeer.sites.positions.sources import Source, TwoAngles
from quadpeer.sites.positions.survey import ColumnSurvey
from quadpeer.sites.table import Row

# Ranks with functions that make a source. Making one may raise, so it is put off until needed.
Ranked: TypeAlias = list[tuple[int, Callable[[], Source]]]

_rank = operator.itemgetter(0)
_COMPARED = 6
_ROWS_FOR_A_WARNING = 200
_SAME_DEGREES = 0.0005  # more than the rounding to whole seconds of arc


class Candidates:
    # The source of lowest rank is read. One of higher rank that disagrees causes a warning.
    GEOMETRY, PLAIN, QUALIFIED, UNTITLED, EMPTY = range(5)

    def __init__(self, survey: ColumnSurvey, asked: Space | None) -> None:
        self.asked = asked
        self.points = PointColumns(survey, asked)
        self._survey = survey
        self._table = survey.table
        self._modifiers = Modifiers(survey)

    def on_globe(self) -> Ranked:
        pairs = self._pairs()
        if self._survey.options.gives_position:
            return pairs
        # Beside columns of degrees, a projected geometry is ignored.
        return sorted(pairs + self.single_cells(in_degrees=bool(pairs)), key=_rank)

    def single_cells(self, *, in_degrees: bool = False) -> Ranked:
        ranked: Ranked = []
        for column in filter(self.points.holds_points, self._table.samples):
            rank = self.QUALIFIED if names_a_point(self._table.titles[column]) else self.UNTITLED
            if not in_degrees or self.points.is_in_degrees(column):
                rank = self.GEOMETRY if column == self._table.geometry else rank
                ranked.append((rank, functools.partial(self.points.source, column)))
        return sorted(ranked, key=_rank)

    def two_angles(self, lat: int, lon: int) -> Source:
        if lat == lon:
            raise InvalidInput(
                f"lat and lon are the same column: add {self._table.flag({'latlon': lat})}"
            )
        return TwoAngles(self._table, *self._modifiers.coordinates(lat, lon))

    def _pairs(self) -> Ranked:
        survey = self._survey
        groups: dict[tuple[str, ...], dict[str, list[int]]] = {}
        for column, heading in enumerate(survey.headings):
            is_part = heading.part in ("min", "sec") or survey.is_seconds(column)
            is_letters = not survey.is_numeric(column) and (heading.part or heading.positive)
            if heading.is_coordinate and not (heading.is_loose or is_part or is_letters):
                group = groups.setdefault(heading.subject, {"lat": [], "lon": []})
                if heading.part != "dir" or not survey.is_whole(column):
                    group[heading.axes[0]].append(column)
        wished = {axis: survey.wished(survey.role_of(axis)) for axis in AXES}
        named = {axis: [column] for axis, column in wished.items() if column is not None}
        ranked: Ranked = []
        for group in [named] if len(named) == 2 else [each | named for each in groups.values()]:
            lats, lons = group["lat"], group["lon"]
            pairs = (
                zip(lats, lons, strict=True)
                if len(lats) == len(lons)
                else itertools.product(lats, lons)
            )
            for lat, lon in itertools.islice(pairs, _COMPARED + 1):
                is_plain = (
                    survey.headings[lat].is_plain_coordinate
                    and survey.headings[lon].is_plain_coordinate
                )
                rank = self.PLAIN if is_plain else self.QUALIFIED
                if not (survey.is_numeric(lat) and survey.is_numeric(lon)):
                    rank = self.EMPTY
                ranked.append((rank, functools.partial(self.two_angles, lat, lon)))
        return sorted(ranked, key=_rank)


def choose(survey: ColumnSurvey, ranked: Ranked) -> Source:
    """The best source. Raises if another of the same rank gives other positions."""
    table, best = survey.table, ranked[0][0]
    equals = [make() for rank, make in ranked[: _COMPARED + 1] if rank == best]
    chosen = equals[0]
    if len(equals) > 1:
        readings = [[read_or_none(source, row) for row in table.rows] for source in equals]
        fullest = min(readings, key=lambda positions: positions.count(None))
        chosen = equals[readings.index(fullest)]
        for rival, positions in zip(equals, readings, strict=True):
            if rival is not chosen and (len(equals) > _COMPARED or _differ(fullest, positions)):
                raise _ambiguous(survey, *sorted((chosen, rival), key=equals.index))
    rows = table.rows[:_ROWS_FOR_A_WARNING]
    for _, make in ranked[len(equals) : _COMPARED]:
        with contextlib.suppress(InvalidInput):
            rival = make()
            if _differ(
                *([read_or_none(source, row) for row in rows] for source in (chosen, rival))
            ):
                used = " and ".join(map(table.describe, chosen.roles.values()))
                table.warnings.append(
                    f"positions are taken from {used}; {survey.flag(rival.roles)} gives others"
                )
                break
    return chosen


def read_or_none(source: Source, row: Row) -> Position | None:
    try:
        return source.read(row)
    except InvalidInput:
        return None


def _differ(these: list[Position | None], those: list[Position | None]) -> bool:
    both = [(a, b) for a, b in zip(these, those, strict=True) if a and b]
    if not both:
        return any(those)
    return any(abs(x - y) > _SAME_DEGREES for a, b in both for x, y in zip(a, b, strict=False))


def _ambiguous(survey: ColumnSurvey, first: Source, second: Source) -> InvalidInput:
    rivals = [
        (a + 1, b + 1, role if role in second.roles and role in AXES else "a position")
        for (role, a), b in zip(first.roles.items(), second.roles.values(), strict=False)
        if a != b
    ]
    cause = "columns {} and {} both give {}".format(*rivals[0]) if rivals else "two readings differ"
    return InvalidInput(f"{cause}: add {survey.flag(first.roles)} or {survey.flag(second.roles)}")
