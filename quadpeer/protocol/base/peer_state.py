"""What belongs to a peer, and not to one run of its core.

A peer starts a new incarnation whenever it moves far or its address changes. All its incarnations
are given the same `PeerState`, so nothing in it ever has to be copied from one to the next. They
are on one clock, so it may hold times.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from quadpeer.protocol.base.refs import Tags
from quadpeer.query.services import Services

T = TypeVar("T")


class PeerState:
    def __init__(self) -> None:
        self.tags: Tags = {}
        self.services: Services = {}  # the healthy ones
        self.offered: tuple[str, ...] = ()  # the names of all, which the index carries
        self.is_seedless = False  # it has no seed but itself; see `Seedless`
        self.counters: defaultdict[str, int] = defaultdict(int)
        self._parts: dict[Callable[[], Any], Any] = {}

    def part(self, kind: Callable[[], T]) -> T:
        """The peer's one instance of that class, for a mechanism whose state outlasts the core."""
        if kind not in self._parts:
            self._parts[kind] = kind()
        part: T = self._parts[kind]
        return part
