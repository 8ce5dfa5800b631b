"""A question as the oracle sees it. The geometry here shares no code with the protocol's.

Two ways to compute a distance round differently, so a peer within `tolerance` of a ball's edge
may be on either side of it.
"""

import math
from dataclasses import dataclass, field

from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Bounds, Space
from quadpeer.protocol.base.refs import Tags
from tests.trials.oracle.truth import Life

_EARTH_RADIUS = 6_371_008.8


def distance(space: Space, a: Position, b: Position) -> float:
    if space.name != "geo":
        return math.sqrt(sum((x - y) ** 2 for x, y in zip(a, b, strict=True)))
    u, v = _unit_vector(a), _unit_vector(b)
    return 2 * _EARTH_RADIUS * math.atan2(math.dist(u, v), math.dist(u, [-x for x in v]))


def diameter(space: Space) -> float:
    return distance(space, space.low, space.high)  # in geo, from pole to pole


def _unit_vector(position: Position) -> Position:
    lat, lon = map(math.radians, position)
    return math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)


@dataclass(eq=False)
class Question:
    kind: str
    space: Space
    origin: Life
    began: float
    centre: Position
    radius: float = math.inf
    box: Bounds | None = None  # takes the place of the ball
    tags: Tags = field(default_factory=dict)
    k: int | None = None
    service: str | None = None
    spread: float = 0.0  # of a choice
    is_subset: bool = False  # the answer may leave out any of the last group that it lists
    timeout: float = 5.0
    after_repair: bool = False  # then it may not give up
    recipients: list[Life] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.tolerance = 1e-10 * diameter(self.space)

    def __str__(self) -> str:
        words = [f"{self.kind} by {self.origin.name} at {self.began:.3f}"]
        if self.box:
            words.append(f"in {_brief(self.box[0])}:{_brief(self.box[1])}")
        else:
            words.append(f"near {_brief(self.centre)}")
        words += [f"radius {self.radius:.4g}"] * (self.radius < math.inf)
        words += [f"k={self.k}"] * (self.k is not None)
        words += [f"{key}={value}" for key, value in self.tags.items()]
        return " ".join(words + [f"service {self.service}"] * bool(self.service))

    def distances_to(self, life: Life) -> list[float]:
        return [distance(self.space, self.centre, at) for at in life.positions(self.began)]

    def may_match(self, life: Life) -> bool:
        reach = self.radius + self.tolerance
        return any(self._matches(life, at, reach) for at in life.positions(self.began))

    def must_match(self, life: Life) -> bool:
        reach = max(self.radius - self.tolerance, 0.0)
        return all(self._matches(life, at, reach) for at in life.positions(self.began))

    def ranks_before(self, a: Life, b: Life) -> bool:
        """Whether a is surely nearer than b. At one position, ties go by name."""
        if self.is_subset:
            margin = self.spread + self.tolerance
            return max(self.distances_to(a)) < min(self.distances_to(b)) - margin
        if len({*a.positions(self.began), *b.positions(self.began)}) == 1:
            return a.name < b.name
        return max(self.distances_to(a)) < min(self.distances_to(b)) - self.tolerance

    def is_listed_before(self, a: Life, b: Life) -> bool:
        """Whether a must come before b in an answer. A box has no centre, and goes by name."""
        return a.name < b.name if self.box else self.ranks_before(a, b)

    def _matches(self, life: Life, position: Position, reach: float) -> bool:
        if any(life.tags.get(key) != value for key, value in self.tags.items()):
            return False
        if self.box is None:
            return reach == math.inf or distance(self.space, self.centre, position) <= reach
        # A low edge above the high edge crosses the antimeridian.
        return all(
            low <= x <= high if low <= high else not high < x < low
            for x, low, high in zip(position, *self.box, strict=True)
        )


def _brief(position: Position) -> str:
    return ",".join(f"{x:.5g}" for x in position)
