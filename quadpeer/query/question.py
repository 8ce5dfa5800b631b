"""A query once it is placed in an overlay's space: what the protocol is given."""

from collections.abc import Mapping
from typing import NamedTuple

from quadpeer.geometry.regions import Region
from quadpeer.query.filters import ANY_PEER, Filter
from quadpeer.query.services import Services


class Question(NamedTuple):
    """The k best-ranked peers of the region that pass the filter, or with no k all of them."""

    region: Region
    k: int | None = None
    filter: Filter = ANY_PEER
    asked: tuple[str, int] | None = None  # the address of the peer that was asked
    spread: float | None = None  # also all that rank at most this much worse than the k-th

    @property
    def size(self) -> int:
        """An upper bound on its bytes in a message."""
        return 41 + self.region.size + self.filter.size

    def admits(
        self, name: str, address: tuple[str, int], tags: Mapping[str, str], services: Services
    ) -> bool:
        wanted = self.filter
        return wanted is ANY_PEER or wanted.admits(
            name, tags, services, was_asked=address == self.asked
        )
