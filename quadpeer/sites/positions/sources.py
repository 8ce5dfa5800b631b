"""The three ways in which a row gives its position."""

from typing import Protocol

from quadpeer.errors import InvalidInput
from quadpeer.geometry.crs import is_in_degrees
from quadpeer.geometry.notation import Position, format_position
from quadpeer.geometry.spaces import GeoSpace, Space
from quadpeer.sites.cells.degrees import Coordinate
from quadpeer.sites.cells.numbers import NumberReader, require_digits
from quadpeer.sites.cells.points import Point, parse_point
from quadpeer.sites.table import Row, Sheet
from quadpeer.text.files import quoted

GLOBE = GeoSpace()
NOT_DEGREES = "convert the file to WGS 84, or add --space box:LOW:HIGH to take it as a plane"


class Swapped(InvalidInput):
    """A row whose latitude and longitude are swapped. Other rows may be too, undetectably."""


class Source(Protocol):
    space: Space
    roles: dict[str, int]  # as --columns would give them

    def read(self, row: Row) -> Position:
        """Raises NoPosition for a row that has none, and InvalidInput for a wrong one."""


class TwoAngles:
    def __init__(self, table: Sheet, lat: Coordinate, lon: Coordinate) -> None:
        self.space: Space = GLOBE
        self.roles = {"lat": lat.column, "lon": lon.column}
        self._table, self._lat, self._lon = table, lat, lon

    def read(self, row: Row) -> Position:
        for axis, column in self.roles.items():
            require_digits(row.cell(column), axis)
        lat, lon = self._lat.read(row), self._lon.read(row)
        try:
            return GLOBE.position((lat, lon))
        except InvalidInput as error:
            if is_on_globe(lon, lat):
                raise Swapped(str(error)) from None
            raise InvalidInput(f"{error}{self._advice(lat, lon)}") from None

    def _advice(self, lat: float, lon: float) -> str:
        if abs(lat) <= 90 and 180 < lon <= 360:
            flag = self._table.flag({"lon_360": self._lon.column})
            return f"; if longitudes run east from 0 to 360, add {flag}"
        if 1000 < max(abs(lat), abs(lon)) < 1e10:
            flag = self._table.flag({f"{axis}_e7": column for axis, column in self.roles.items()})
            return (
                f"; for a scale add {flag} (or e6, e5, ddmm, ddmmss, arcsec); for projected metres "
                f"{NOT_DEGREES}"
            )
        return ""


class OneCell:
    """`order` is for bare numbers: latlon or lonlat, or None if only commas say which."""

    def __init__(self, table: Sheet, column: int, space: Space, order: str | None) -> None:
        self.space = space
        self.roles = {order or "position": column}
        self._table, self._column, self._order = table, column, order

    def read(self, row: Row) -> Position:
        point = parse_point(row.cell(self._column))
        if isinstance(self.space, GeoSpace):
            return self._on_globe(point)
        if point.order == "latlon":
            raise InvalidInput(f"degrees imply the geo space, but --space is {self.space.name}")
        return self.space.position(
            point.numbers[: self.space.dimensions] if point.order == "xy" else point.numbers
        )

    def _on_globe(self, point: Point) -> Position:
        if not is_in_degrees(crs := point.crs or self._table.crs):
            raise InvalidInput(f"the reference system is {quoted(crs)}: {NOT_DEGREES}")
        if len(point.numbers) < 2 or (len(point.numbers) > 3 and point.order != "xy"):
            return GLOBE.position(point.numbers)
        is_bare = point.order in ("typed", "unknown")
        is_lon_first = self._order == "lonlat" if is_bare else point.order == "xy"
        lat, lon = point.numbers[1::-1] if is_lon_first else point.numbers[:2]
        try:
            return GLOBE.position((lat, lon))
        except InvalidInput as error:
            if not is_on_globe(lon, lat):
                advice = f"; for other units, {NOT_DEGREES}" * (point.order != "latlon")
                raise InvalidInput(f"{error}{advice}") from None
            other = self._table.flag({"latlon" if is_lon_first else "lonlat": self._column})
            raise Swapped(f"{error}" + f"; if so, add {other}" * is_bare) from None


class Axes:
    def __init__(self, table: Sheet, columns: dict[str, int], space: Space) -> None:
        self.space = space
        self.roles = columns
        self._table = table
        cells = (row.cell(column) for row in table.rows for column in columns.values())
        self._numbers = NumberReader(cells, table.delimiter)

    def read(self, row: Row) -> Position:
        position = self.numbers(row)
        if self.space.name == "unit" and not all(0 <= x <= 1 for x in position):
            raise InvalidInput(
                f"position {format_position(position)} is outside the unit space, 0 to 1: "
                + self._advice(position)
            )
        return self.space.position(position)

    def numbers(self, row: Row) -> Position:
        for axis, column in self.roles.items():
            require_digits(row.cell(column), axis)
        ranges = zip(self.roles.items(), self.space.low, self.space.high, strict=True)
        return tuple(
            self._numbers.read(row.cell(column), axis, low, high)
            for (axis, column), low, high in ranges
        )

    def _advice(self, position: Position) -> str:
        advice = "give --space box:LOW:HIGH"
        if "y" in self.roles and is_on_globe(position[1], position[0]):
            return f"{advice}, or for degrees --space geo, which takes x as the longitude"
        return advice


def is_on_globe(lat: float, lon: float) -> bool:
    return abs(lat) <= 90 and abs(lon) <= 180
