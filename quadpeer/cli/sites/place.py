"""What a site file says about one peer."""

from typing import NamedTuple

from quadpeer.geometry.division import Site
from quadpeer.geometry.notation import Position


class Place(NamedTuple):
    name: str
    position: Position
    tags: dict[str, str]

    @property
    def site(self) -> Site:
        return Site(self.name, self.position)
