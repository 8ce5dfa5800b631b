"""Which columns of a table give the positions, and in which space."""

import contextlib
import re

from quadpeer.errors import InvalidInput
from quadpeer.geometry.crs import is_in_degrees
from quadpeer.geometry.spaces import GeoSpace, Space, parse_space
from quadpeer.sites.cells.headings import bare_heading, cartesian_axis, parse_heading
from quadpeer.sites.options import ReadOptions
from quadpeer.sites.positions import guessing
from quadpeer.sites.positions.candidates import Candidates, choose, read_or_none
from quadpeer.sites.positions.sources import NOT_DEGREES, Axes, Source
from quadpeer.sites.positions.survey import ColumnSurvey
from quadpeer.sites.table import Sheet
from quadpeer.text.files import quoted


def find_positions(table: Sheet, options: ReadOptions, asked: Space | None) -> Source:
    survey = ColumnSurvey(table, options)
    candidates = Candidates(survey, asked)
    if options.point_roles:
        return candidates.points.source(table.find(options.roles[options.point_roles[0]]))
    is_flat = asked is not None and not isinstance(asked, GeoSpace)
    axes = _axis_columns(survey)
    if options.axis_roles or (is_flat and axes):
        return _from_axes(survey, candidates, axes, asked)
    if is_flat:
        return _on_a_plane(survey, candidates)
    ranked = candidates.on_globe()
    if axes and not asked and not any(rank <= Candidates.PLAIN for rank, _ in ranked):
        with contextlib.suppress(InvalidInput):
            flat = _from_axes(survey, candidates, axes, None)
            if any(read_or_none(flat, row) for row in table.rows[:100]):
                return flat
    if ranked:
        return choose(survey, ranked)
    if axes.keys() >= {"x", "y"} or (axes and not guessing.likely_pairs(table)):
        return _from_axes(survey, candidates, axes, asked)
    return guessing.by_content(survey, candidates)


def _on_a_plane(survey: ColumnSurvey, candidates: Candidates) -> Source:
    if ranked := candidates.single_cells():
        return choose(survey, ranked)
    if candidates.on_globe() and candidates.asked:
        raise InvalidInput(
            f"lat and lon imply the geo space, but --space is {candidates.asked.name}; "
            "for a plane, name the columns as in --columns x=A,y=B"
        )
    raise guessing.no_positions(survey, ("x", "y"))


def _axis_columns(survey: ColumnSurvey) -> dict[str, list[int]]:
    wished = {
        role: [survey.table.find(survey.options.roles[role])] for role in survey.options.axis_roles
    }
    if wished or survey.options.gives_position:
        return wished
    titled = [
        (axis, c) for c, title in enumerate(survey.table.titles) if (axis := cartesian_axis(title))
    ]
    # `x` wins over `easting`.
    literal = [(axis, c) for axis, c in titled if bare_heading(survey.table.titles[c]) == axis]
    columns: dict[str, list[int]] = {}
    for axis, column in literal if any(axis in ("x", "x1") for axis, _ in literal) else titled:
        columns.setdefault(axis, []).append(column)
    if len(columns) == 1 and any(heading.is_plain_coordinate for heading in survey.headings):
        return {}  # a lone x beside a lat or lon is no coordinate
    return columns if columns.keys() & {"x", "x1"} else {}


def _from_axes(
    survey: ColumnSurvey, candidates: Candidates, found: dict[str, list[int]], asked: Space | None
) -> Source:
    if isinstance(asked, GeoSpace):
        if not found.keys() >= {"x", "y"}:
            raise InvalidInput("--space geo needs columns named lat and lon, or x and y")
        lon, lat = (_only_column(found, axis) for axis in "xy")
        _check_degrees(survey.table, lon, lat)
        return candidates.two_angles(lat, lon)
    axes = _axis_names(found)
    space = parse_space("unit", len(axes)) if asked is None or asked.name == "unit" else asked
    if space.dimensions != len(axes):
        raise InvalidInput(
            f"the columns are {','.join(axes)}, but the space {space} is "
            f"{space.dimensions}-dimensional; --columns x=A,y=B takes only some"
        )
    return Axes(survey.table, {axis: _only_column(found, axis) for axis in axes}, space)


def _check_degrees(table: Sheet, x: int, y: int) -> None:
    heading = parse_heading(table.titles[x])
    # `parse_heading` reads the m of `x (m)` as minutes, so here minutes mean metres.
    if heading.unit == "length" or heading.part == "min" or "easting" in heading.subject:
        raise InvalidInput(f"{table.describe(x)} is not in degrees: {NOT_DEGREES}")
    if "lat" in heading.axes or "lon" in parse_heading(table.titles[y]).axes:
        raise InvalidInput(f"x seems to be the latitude: add {table.flag({'lat': x, 'lon': y})}")
    systems = [table.crs, *re.findall(r"(?i)epsg\W{0,2}(\d+)", table.titles[x] + table.preamble)]
    for column in table.samples:
        if re.fullmatch(r"(?i)crs|srs|srid|epsg|wkid|projection", table.titles[column]):
            systems += set(table.values(column))
    for system in systems:
        if not is_in_degrees(system):
            raise InvalidInput(f"the reference system is {quoted(system)}: {NOT_DEGREES}")


def _axis_names(found: dict[str, list[int]]) -> list[str]:
    lettered = found.keys() & {"x", "y", "z"}
    if "x" in found and "x1" in found:
        raise InvalidInput("there are both x and x1 columns: choose with --columns x=A,y=B")
    if "x1" not in found:
        return list("xyz"[: len(lettered)])
    return [f"x{number + 1}" for number in range(len(found) - len(lettered))]


def _only_column(found: dict[str, list[int]], axis: str) -> int:
    if not (columns := found.get(axis)):
        raise InvalidInput(f"the column {axis} is missing")
    if len(columns) > 1:
        raise InvalidInput(
            f"columns {columns[0] + 1} and {columns[1] + 1} both give {axis}: "
            "choose with --columns x=A,y=B"
        )
    return columns[0]
