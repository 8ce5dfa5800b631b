"""Columns with a whole position in each cell: their space, and the order of their numbers."""

import contextlib
import re
from collections.abc import Iterable, Iterator

from quadpeer.errors import InvalidInput
from quadpeer.geometry.crs import is_in_degrees
from quadpeer.geometry.spaces import GeoSpace, Space, parse_space
from quadpeer.sites.cells.headings import names_a_point
from quadpeer.sites.cells.points import Point, evident_point, parse_point
from quadpeer.sites.positions.hemispheres import Hemispheres
from quadpeer.sites.positions.sources import GLOBE, OneCell, Source, is_on_globe
from quadpeer.sites.positions.survey import ColumnSurvey

_UNTITLED_CELLS = 20
# Under these titles a program wrote the pairs, so the longitude may come first.
_MAY_BE_XY = re.compile(r"x\W{0,3}y|\be\W{1,3}n\b|east|geom|wkt|shape", re.IGNORECASE)


class PointColumns:
    def __init__(self, survey: ColumnSurvey, asked: Space | None) -> None:
        self._survey = survey
        self._table = survey.table
        self._asked = asked
        self._hemispheres = Hemispheres(survey)

    def holds_points(self, column: int) -> bool:
        cells = self._table.samples[column]
        if column == self._table.geometry:
            return any(_points(self._table.values(column)))
        if not names_a_point(self._table.titles[column]):
            cells = cells[:_UNTITLED_CELLS]
            return 2 * sum(evident_point(cell) is not None for cell in cells) > len(cells)
        sizes = [len(point.numbers) for point in _points(cells)]
        # Under `location`, a lone number is a room or a code, and `3,5` may be a decimal.
        is_pairs = self._table.delimiter != ";" and 2 * sum(size > 1 for size in sizes) > len(cells)
        return is_pairs or any(map(evident_point, cells))

    def is_in_degrees(self, column: int) -> bool:
        return any(
            is_in_degrees(point.crs) and max(map(abs, point.numbers[:2])) <= 180
            for point in _points(self._table.samples[column])
        )

    def source(self, column: int) -> Source:
        points = list(_points(self._table.values(column)))
        space = self._space_of(column, points)
        order = self._order(column, points) if isinstance(space, GeoSpace) else None
        if order and not self._table.is_own:
            self._hemispheres.check_none_for([p.numbers[:2] for p in points])
        return OneCell(self._table, column, space, order)

    def _is_own_output(self, column: int) -> bool:
        return self._table.is_own and column == self._table.geometry

    def _space_of(self, column: int, points: list[Point]) -> Space:
        asked = self._asked
        if asked and asked.name != "unit":
            return asked
        bare = [point.numbers for point in points if point.order in ("typed", "unknown")]
        is_position = self._table.titles[column].lower() == "position" and len(bare) == len(points)
        is_position &= not {"latlon", "lonlat"}.intersection(self._survey.options.roles)
        if asked or (is_position and all(0 <= x <= 1 for numbers in bare for x in numbers)):
            return parse_space("unit", len(bare[0]) if bare else 2)
        if is_position and self._is_own_output(column):
            if not all(len(numbers) == 2 and is_on_globe(*numbers) for numbers in bare):
                raise InvalidInput("the file does not name its space: add --space box:LOW:HIGH")
            self._table.warnings.append(
                "the file does not name its space, so --space geo is assumed"
            )
        return GLOBE

    def _order(self, column: int, points: list[Point]) -> str | None:
        options, heading = self._survey.options, self._survey.headings[column]
        bare = [point for point in points if point.order in ("typed", "unknown")]
        if stated := {"latlon", "lonlat"}.intersection(options.roles):
            return stated.pop()
        if not bare:
            return None
        flags = [self._table.flag({order: column}) for order in ("latlon", "lonlat")]
        if heading.unit or heading.positive not in ("", "n", "e"):
            raise InvalidInput(
                f"{self._table.describe(column)} does not seem to be in plain degrees: "
                f"if it is, add {flags[0]} or {flags[1]}"
            )
        if len(heading.axes) == 2:
            return "".join(heading.axes)
        is_xy = _MAY_BE_XY.search(self._table.titles[column])
        if self._is_own_output(column) or (not is_xy and all(p.order == "typed" for p in bare)):
            return "latlon"
        pairs = [point.numbers[:2] for point in bare if len(point.numbers) > 1]
        lat_first = all(is_on_globe(a, b) for a, b in pairs)
        if lat_first != all(is_on_globe(b, a) for a, b in pairs):
            return "latlon" if lat_first else "lonlat"
        raise InvalidInput(
            f"{self._table.describe(column)} does not say which number is the latitude: "
            f"add {flags[0]} if it is the first, or {flags[1]}"
        )


def _points(cells: Iterable[str]) -> Iterator[Point]:
    for cell in cells:
        with contextlib.suppress(InvalidInput):
            yield parse_point(cell)
