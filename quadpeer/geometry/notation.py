"""Positions, boxes and radii as people write them. What is printed can be pasted back."""

import math
import re
from collections.abc import Iterable
from typing import TypeAlias

from quadpeer.errors import InvalidInput

Position: TypeAlias = tuple[float, ...]

_METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344, "nmi": 1852.0, "ft": 0.3048}


def to_position(value: str | Iterable[float]) -> Position:
    """Finite numbers, from text such as `59.9,10.7` or `51.5N,0.1W`, or from a sequence."""
    parts = value.replace("−", "-").strip(" ()[]").split(",") if isinstance(value, str) else value
    try:
        # Adding zero turns -0.0 into 0.0.
        position = () if isinstance(parts, bytes | dict) else tuple([float(x) + 0.0 for x in parts])
    except (TypeError, ValueError, OverflowError):
        position = _on_the_globe(value) if isinstance(value, str) else ()
    if not position:
        raise InvalidInput(
            f"{value!r:.80} is not a position: write numbers with commas between, as in 0.3,0.7, "
            "or degrees as in 51.5N,0.1W"
        )
    if not all(map(math.isfinite, position)):
        raise InvalidInput(f"position {format_position(position)} must have finite numbers only")
    return position


def _on_the_globe(text: str) -> Position:
    from quadpeer.geometry.angles import parse_lat_lon  # late: it compiles patterns

    return tuple(x + 0.0 for x in parse_lat_lon(text) or ())


def format_position(position: Iterable[float]) -> str:
    return ",".join(repr(float(x)).removesuffix(".0") for x in position)


def parse_corners(text: str) -> tuple[Position, Position]:
    corners = re.split("(?i)(?<!geo):", text) if text.count(":") > 1 else text.split(":")
    if len(corners) != 2:
        raise InvalidInput(f"{text!r:.80} is not a box: write LOW:HIGH, as in 0,0:120,80")
    low, high = map(to_position, corners)
    if len(low) != len(high):
        raise InvalidInput(f"the corners of the box {text!r:.80} differ in their count of numbers")
    return low, high


def to_radius(value: str | float, *, geo: bool, what: str = "radius") -> float:
    """A radius in the space's own unit. In geo, text may end in m, km, mi, nmi or ft."""
    number, unit = str(value).strip().lower(), ""
    if with_unit := re.fullmatch(r"(.{0,40}[\d.]) *([a-z]+)", number):
        number, unit = with_unit.groups()
    if unit and not geo:
        raise InvalidInput(f"{what} {value!r:.80} has a unit, which only the geo space takes")
    if unit and unit not in _METRES:
        raise InvalidInput(f"{what} {value!r:.80} has an unknown unit: use {', '.join(_METRES)}")
    try:
        radius = float(number) * _METRES.get(unit, 1.0)
    except ValueError:
        raise InvalidInput(f"{what} {value!r:.80} is not a number") from None
    if not 0 <= radius < math.inf:
        raise InvalidInput(f"{what} {value!r:.80} must be finite and not negative")
    return radius
