"""What a site file says about its peers."""

from typing import NamedTuple

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position
from quadpeer.geometry.spaces import Space


class Place(NamedTuple):
    name: str
    position: Position
    tags: dict[str, str]

    @property
    def site(self) -> Site:
        return Site(self.name, self.position)


class Skipped(NamedTuple):
    line: int
    reason: str


class SiteList(NamedTuple):
    space: Space
    places: list[Place]
    skipped: list[Skipped]
    unit: str  # what `Skipped.line` counts, such as "line" or "feature"
    warnings: list[str]
