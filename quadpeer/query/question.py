"""A query once it is placed in an overlay's space: what the protocol is given."""

from typing import NamedTuple

from quadpeer.geometry.regions import Region
from quadpeer.query.filters import ANY_PEER, Filter


class Question(NamedTuple):
    """The k best-ranked peers of the region that pass the filter, or with no k all of them."""

    region: Region
    k: int | None = None
    filter: Filter = ANY_PEER
