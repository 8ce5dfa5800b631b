"""Checks of the arguments that `Peer` and the client share."""

import math
from collections.abc import Iterable
from typing import TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import Position, parse_corners, to_position

PositionLike: TypeAlias = str | Iterable[float]
BoxLike: TypeAlias = str | tuple[PositionLike, PositionLike]

DEFAULT_TIMEOUT = 5.0


def check_seconds(value: object, what: str, low: float, high: float) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    seconds = float(str(value)) if is_number else math.nan
    if not low <= seconds <= high:
        raise InvalidInput(f"{what} must be from {low:g} to {high:g} seconds, not {value!r:.40}")
    return seconds


def check_timeout(timeout: object) -> float:
    return check_seconds(timeout, "the timeout", 0.001, limits.TIMEOUT_SECONDS_MAX)


def check_period(period: object) -> float:
    return check_seconds(period, "the period", limits.PERIOD_SECONDS_MIN, limits.PERIOD_SECONDS_MAX)


def check_k(k: object) -> int:
    if type(k) is not int or not 1 <= k <= limits.NEAREST_K:
        raise InvalidInput(f"k must be a whole number from 1 to {limits.NEAREST_K}, not {k!r:.40}")
    return k


def check_region(
    position: object, radius: object, box: BoxLike | None
) -> tuple[Position, Position] | None:
    """The corners of the box, or None if the region is a position and a radius."""
    if box is None and position is not None and radius is not None:
        return None
    if box is None or position is not None or radius is not None:
        raise InvalidInput("give either a position and a radius, or a box")
    if isinstance(box, str):
        return parse_corners(box)
    if not isinstance(box, tuple | list) or len(box) != 2:
        raise InvalidInput("a box is two positions: its low corner and its high corner")
    return to_position(box[0]), to_position(box[1])
