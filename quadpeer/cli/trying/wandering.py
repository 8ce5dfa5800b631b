"""`cluster --speed`: each peer roams from one random waypoint to the next, near where it began."""

import asyncio
import contextlib
import math
import time
from random import Random

from quadpeer.cli.trying.launcher import Child
from quadpeer.client.client import Client
from quadpeer.errors import QuadpeerError
from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space
from quadpeer.geometry.sphere import EARTH_RADIUS

_STEP_SECONDS = 0.25
_RANGE_SECONDS = 60  # waypoints lie within this much travel of the start, on each axis
_SLACK_PERIODS = 20
_WAYPOINT_TRIES = 8


def slack_for(speed: float, period: float) -> float:
    """A slack large enough that a peer at this speed seldom needs a new anchor."""
    return float(f"{speed * period * _SLACK_PERIODS:.3g}")


class Wanderer:
    """One peer's track. It is seeded by the site, so it is the same in every run."""

    def __init__(self, space: Space, site: Site, speed: float) -> None:
        self._space, self._speed = space, speed
        self._random = Random(f"wander {site}")
        self._range = space.widen(site.position, site.position, speed * _RANGE_SECONDS)
        self._position = self._waypoint = site.position
        # Round to three digits finer than one second's travel, so that positions stay readable.
        unit = math.radians(EARTH_RADIUS) if space.name == "geo" else 1.0
        self._digits = 3 + math.ceil(math.log10(unit) - math.log10(speed))

    def advance(self, seconds: float) -> Position:
        space, step = self._space, self._speed * seconds
        for _ in range(_WAYPOINT_TRIES):
            if space.distance(self._position, self._waypoint) > step:
                self._position = space.beyond(self._waypoint, self._position, -step)
                break
            self._waypoint = self._random_position()
        else:  # the space has no room for a whole step
            self._position = self._waypoint
        rounded = (round(x, self._digits) for x in self._position)
        return tuple(map(min, map(max, rounded, space.low), space.high))

    def _random_position(self) -> Position:
        low, high = self._range
        if self._space.name != "geo":
            return tuple(map(self._random.uniform, low, high))
        east = high[1] + 360 * (high[1] < low[1])  # the range may cross the antimeridian
        lat, lon = map(self._random.uniform, low, (high[0], east))
        return lat, math.remainder(lon, 360)


async def wander(child: Child, client: Client, space: Space, speed: float) -> None:
    """Moves the peer while it runs. After a slow or failed move, the next one covers the missed
    distance, so the speed holds."""
    wanderer, began, steps = Wanderer(space, child.site, speed), time.monotonic(), 0
    while child.is_running:
        await asyncio.sleep(began + (steps + 1) * _STEP_SECONDS - time.monotonic())
        due = max(int((time.monotonic() - began) / _STEP_SECONDS) - steps, 1)
        *_, position = (wanderer.advance(_STEP_SECONDS) for _ in range(due))
        steps += due
        with contextlib.suppress(QuadpeerError):
            await client.move(position)
