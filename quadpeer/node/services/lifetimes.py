"""For how long DNS may go on naming an instance. A drain waits for all of it."""

VIEW_GRACE = 0.5  # for this share of the refresh interval, a view that is due is still served

_LONGEST_REFRESH_SECONDS = 1.0
_LONGEST_RECORD_SECONDS = 5


def refresh_interval(period: float) -> float:
    return min(period / 2, _LONGEST_REFRESH_SECONDS)


def record_lifetime(period: float) -> int:
    """At most a period, so that a cache adds little to the time that a health check takes."""
    return min(int(period), _LONGEST_RECORD_SECONDS)


def time_to_forget(period: float) -> float:
    """Until no view and no cached record has an instance. The margin is for a refresh under way."""
    return (1 + 2 * VIEW_GRACE) * refresh_interval(period) + record_lifetime(period)
