"""Checks of the arguments that `Peer` and the client share."""

import math
import re

from quadpeer import limits
from quadpeer.errors import InvalidInput

DEFAULT_CLUSTER = "default"
DEFAULT_TIMEOUT = 5.0

_SECONDS = {"": 1.0, "ms": 0.001, "s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}


def parse_seconds(text: str) -> float | None:
    """From `2`, `2s`, `500ms` or `1m`."""
    written = text.strip().lower()
    unit = re.sub(r".*[\d.] *|.*", "", written, count=1, flags=re.DOTALL)
    try:
        return float(written.removesuffix(unit)) * _SECONDS[unit]
    except (KeyError, ValueError):
        return None


def check_seconds(value: object, what: str, low: float, high: float) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    seconds = float(str(value)) if is_number else math.nan
    if isinstance(value, str) and value[-1:].isalpha():
        seconds = math.nan if (parsed := parse_seconds(value)) is None else parsed
    if not low <= seconds <= high:
        span = f"from {low:g} to {high:.0f} seconds"
        raise InvalidInput(f"{what} must be {span}, not {value!r:.40}")
    return seconds


def check_timeout(timeout: object) -> float:
    return check_seconds(timeout, "the timeout", 0.001, limits.TIMEOUT_SECONDS_MAX)


def check_period(period: object) -> float:
    return check_seconds(period, "the period", limits.PERIOD_SECONDS_MIN, limits.PERIOD_SECONDS_MAX)
