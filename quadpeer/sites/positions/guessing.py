"""Positions in a table whose titles are missing or unknown: certain, or else a suggestion."""

import itertools

from quadpeer.errors import InvalidInput
from quadpeer.geometry.angles import Angle, parse_angle
from quadpeer.sites.cells.degrees import direction_letters
from quadpeer.sites.cells.numbers import plain_number
from quadpeer.sites.cells.points import evident_point
from quadpeer.sites.positions.candidates import Candidates
from quadpeer.sites.positions.sources import Source
from quadpeer.sites.positions.survey import ColumnSurvey
from quadpeer.sites.table import Sheet

_COLUMNS_TRIED = 100
_AXIS_OF = {"n": "lat", "s": "lat", "e": "lon", "w": "lon"}


def by_content(survey: ColumnSurvey, candidates: Candidates) -> Source:
    """Finds the coordinate columns by their cells. Under a header this needs hemisphere letters,
    since a title that is not understood may change what the numbers mean."""
    table = survey.table
    pairs = likely_pairs(table)
    if len(pairs) == 1 and len(orders := _possible_orders(table, *pairs[0])) == 1:
        has_letters = all(_axis(table, column) for column in pairs[0])
        if not survey.options.gives_position and (has_letters or not any(table.titles)):
            return candidates.two_angles(*orders[0])
    raise no_positions(survey, ("lat", "lon"))


def no_positions(survey: ColumnSurvey, axes: tuple[str, str]) -> InvalidInput:
    table = survey.table
    if table.geometry is not None and (shapes := table.samples.get(table.geometry)):
        kind = shapes[0].partition(" ")[0].lower()[:20]
        return InvalidInput(f"there are no points, only shapes such as a {kind!r}")
    if any(table.titles):
        cause = f"expected a header such as name,lat,lon or name,x,y, but {table.list_columns()}"
    else:
        cause = "expected a header such as name,lat,lon or name,x,y"
    name = {} if "name" in survey.options.roles else _likely_name(table)
    if axes[0] == "lat" and (parts := _parts_before_letters(table)):
        return InvalidInput(f"{cause}; if that is what they hold, add {survey.flag(name | parts)}")
    numeric = [c for c, cells in table.samples.items() if plain_number(cells[0]) is not None]
    if not (pairs := likely_pairs(table) or list(itertools.pairwise(numeric))[-1:]):
        return InvalidInput(f"{cause}; name the columns as in --columns name=A,lat=B,lon=C")
    pair = pairs[0]
    orders = [pair, pair[::-1]]
    if axes[0] == "lat":
        orders = _possible_orders(table, *pair) or orders
        orders.sort(key=lambda order: survey.headings[order[0]].axes != ("lat",))
    flags = [survey.flag(name | dict(zip(axes, order, strict=True))) for order in orders]
    return InvalidInput(f"{cause}; if that is what they hold, add {' or '.join(flags)}")


def likely_pairs(table: Sheet) -> list[tuple[int, int]]:
    """Neighbouring columns of angles, with at most a hemisphere between them."""
    angles = [c for c in itertools.islice(table.samples, _COLUMNS_TRIED) if _has_angles(table, c)]
    return [
        (a, b)
        for a, b in itertools.pairwise(angles)
        if b == a + 1 or (b == a + 2 and direction_letters(table.samples.get(a + 1, [""])[0]))
    ]


def _parts_before_letters(table: Sheet) -> dict[str, int | None]:
    """The roles of columns of degrees, minutes and hemisphere letters, as in `33,52,S,151,13,E`."""
    parts: dict[str, int | None] = {}
    numbers: list[int] = []
    for column, cells in table.samples.items():
        if plain_number(cells[0]) is not None:
            numbers.append(column)
            continue
        if (axis := _AXIS_OF.get(direction_letters(cells[0]))) and 2 <= len(numbers) <= 3:
            parts |= zip((axis, f"{axis}_min", f"{axis}_sec"), numbers, strict=False)
        numbers = []
    return parts if {"lat", "lon"} <= parts.keys() else {}


def _has_angles(table: Sheet, column: int) -> bool:
    cells = [cell for cell in table.samples[column] if any(map(str.isdigit, cell))]
    angles = [angle for angle in map(_angle, cells) if angle]
    return (
        len(angles) == len(cells)
        and all(abs(angle.degrees) <= 180 for angle in angles)
        and any(angle.axis or angle.degrees % 1 for angle in angles)
    )


def _possible_orders(table: Sheet, first: int, second: int) -> list[tuple[int, int]]:
    return [
        (lat, lon)
        for lat, lon in ((first, second), (second, first))
        if _axis(table, lat) != "lon"
        and _axis(table, lon) != "lat"
        and all(abs(angle.degrees) <= 90 for angle in _angles(table, lat))
    ]


def _axis(table: Sheet, column: int) -> str | None:
    """The column's axis, if hemisphere letters in it or in the next column show it."""
    if angle := parse_angle(table.samples[column][0]):
        letter = direction_letters(table.samples.get(column + 1, [""])[0])
        return angle.axis or _AXIS_OF.get(letter)
    return None


def _angle(cell: str) -> Angle | None:
    return parse_angle(cell) if (number := plain_number(cell)) is None else Angle(number, None)


def _angles(table: Sheet, column: int) -> list[Angle]:
    return [angle for angle in map(_angle, table.values(column)) if angle]


def _likely_name(table: Sheet) -> dict[str, int | None]:
    column = text_column(table)
    return {} if column is None else {"name": column}


def text_column(table: Sheet) -> int | None:
    """The first column that holds words, and not a position or a hemisphere."""
    for column, cells in table.samples.items():
        first = cells[0]
        is_angle = parse_angle(first) or direction_letters(first) or evident_point(first)
        if any(map(str.isalpha, first)) and not is_angle:
            return column
    return None
