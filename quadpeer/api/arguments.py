"""Checks of the arguments that `Peer` and the client share."""

import math

from quadpeer import limits
from quadpeer.errors import InvalidInput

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
