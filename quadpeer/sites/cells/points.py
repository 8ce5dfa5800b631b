"""A whole position in one cell: `60.19, 11.1`, `POINT (11.1 60.19)`, `60°11'N 11°6'E`."""

import json
import re
from typing import Literal, NamedTuple

from quadpeer.errors import InvalidInput
from quadpeer.geometry.angles import parse_lat_lon
from quadpeer.geometry.crs import crs_of
from quadpeer.sites.cells.numbers import NoPosition, require_digits
from quadpeer.text.files import quoted

_CELL_LENGTH = 500
_NUMBER = r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_NUMBERS = re.compile(rf"[(\[]?\s*+({_NUMBER}(?:(?:\s*+[,;/]\s*+|\s++){_NUMBER})*+)\s*+[)\]]?")
_DECIMAL_COMMAS = re.compile(r"([+-]?\d++,\d++)(?:\s*+[;/]\s*+|,?\s++)([+-]?\d++,\d++)")
_SHAPE = re.compile(
    r"(?:SRID=(?P<crs>[^;]*);\s*)?(?P<kind>(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)"
    r"\s*(?:ZM|Z|M)?\s*(?P<rest>\(.*|EMPTY)",
    re.IGNORECASE | re.DOTALL,
)


class Point(NamedTuple):
    numbers: tuple[float, ...]
    # `typed` is two numbers with a comma between, which people write latitude first.
    order: Literal["latlon", "xy", "typed", "unknown"]
    crs: str = ""


def parse_point(cell: str) -> Point:
    if cell.startswith("{"):
        cell = _geometry_text(cell) or cell
    if shape := _SHAPE.fullmatch(cell):
        return _shape(shape)
    require_digits(cell, "the position")
    if len(cell) <= _CELL_LENGTH:
        text = cell.replace("−", "-").strip()
        if pair := _DECIMAL_COMMAS.fullmatch(text):
            return Point(tuple(float(x.replace(",", ".")) for x in pair.groups()), "typed")
        if bare := _NUMBERS.fullmatch(text):
            numbers = tuple(map(float, re.findall(_NUMBER, bare[1])))
            is_typed = len(numbers) == 2 and text[0] != "[" and bool(re.search("[,;/]", text))
            return Point(numbers, "typed" if is_typed else "unknown")
        # Open-data portals put the position in brackets, under an address.
        if ending := re.search(rf"\n\(({_NUMBER}), ?({_NUMBER})\)$", text):
            return Point((float(ending[1]), float(ending[2])), "typed")
        if position := parse_lat_lon(text):
            return Point(position, "latlon")
    raise InvalidInput(f"{quoted(cell)} is not a position")


def evident_point(cell: str) -> Point | None:
    """The cell's position, if it is clearly one even without a heading. `3,5` is not: it could be a
    decimal."""
    try:
        point = parse_point(cell)
    except InvalidInput:
        return None
    is_bare = point.order in ("typed", "unknown")
    has_fractions = cell.count(".") >= 2 or _DECIMAL_COMMAS.fullmatch(cell)
    return None if is_bare and not (len(point.numbers) in (2, 3) and has_fractions) else point


def well_known_text(geometry: object, crs: str = "") -> str:
    """A geometry of GeoJSON or ArcGIS as a cell. Of any but a point, only the kind is kept."""
    if not isinstance(geometry, dict):
        return ""
    crs = crs_of(geometry) or crs
    kind, numbers = str(geometry.get("type", "point")).upper(), geometry.get("coordinates")
    if "x" in geometry:
        numbers = [geometry["x"], geometry.get("y")]
    if kind == "MULTIPOINT" and isinstance(numbers, list) and len(numbers) == 1:
        kind, numbers = "POINT", numbers[0]
    if kind != "POINT":
        return f"{kind} ()"
    if not isinstance(numbers, list) or not numbers or {None, ""} & set(map(_scalar, numbers[:2])):
        return ""
    return f"SRID={crs};" * bool(crs) + f"POINT ({' '.join(filter(None, map(_scalar, numbers)))})"


def _scalar(value: object) -> str | None:
    return str(value) if isinstance(value, str | int | float) else None


def _geometry_text(cell: str) -> str:
    try:
        geometry = json.loads(cell)
    except (ValueError, RecursionError):
        return ""
    return well_known_text(geometry) if "type" in geometry else ""


def _shape(shape: re.Match[str]) -> Point:
    kind, inside = shape["kind"].lower(), shape["rest"].strip("() ")
    if inside.upper() == "EMPTY":
        raise NoPosition("the position is empty")
    if kind not in ("point", "multipoint") or (kind != "point" and ("," in inside or not inside)):
        raise NoPosition(f"a {kind} is not a point")
    for number in inside.split()[:2]:
        require_digits(number, "the coordinate")
    # WKT has no comma inside a point, so with one the order of the numbers is unknown.
    if not (bare := _NUMBERS.fullmatch(inside)) or "," in inside or len(inside.split()) < 2:
        raise InvalidInput(f"{quoted(shape[0])} is not a position")
    return Point(tuple(map(float, re.findall(_NUMBER, bare[1]))), "xy", shape["crs"] or "")
