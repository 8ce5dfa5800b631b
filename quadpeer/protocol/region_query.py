"""One region query: a best-first walk of the quadtree, steered by the peer that was asked.

A peer that is visited about an area reports itself and its edges inside it. Those edges split the
rest of the area exactly, so each peer is met once. An area is opened only if it could hold a
better match than the k-th so far, which makes the answer exact.
"""

import heapq
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.geometry.keys import Area, shared_bits
from quadpeer.geometry.regions import Region
from quadpeer.protocol.messages import Report
from quadpeer.protocol.refs import Ref, Tags
from quadpeer.protocol.table import levels_in


@dataclass(slots=True, order=True)
class Match:
    """Ordered by distance, then name, then key."""

    distance: float
    name: str
    key: int
    peer: Ref = field(compare=False)
    tags: Tags = field(compare=False)
    stamp: float = field(compare=False)


class Answer(NamedTuple):
    matches: list[Match]
    complete: bool
    visited: int


OnAnswer: TypeAlias = Callable[[Answer], None]


@dataclass(slots=True, order=True)
class Lead:
    """An area still to be opened, and a peer in it if one is known."""

    best_rank: float
    area: Area
    guide: Ref | None = field(compare=False)
    first_page: bool = field(compare=False, default=True)


class RegionQuery:
    def __init__(self, me: Ref, bits: int, region: Region, tags: Tags, k: int | None) -> None:
        self._bits = bits
        self._region = region
        self._tags = tags
        self._k = k
        self._frontier = [Lead(0.0, Area.around(me.key, 0, bits), me)]
        self._matches: list[Match] = []
        self._visited = 0

    @property
    def window(self) -> int:
        """Visits to have in flight. Guessing ahead wastes visits, so a short walk does not."""
        ahead = limits.VISITS_IN_FLIGHT if self._k is None else 1 + self._visited // 16
        return min(ahead, limits.VISITS_IN_FLIGHT)

    def matters(self, lead: Lead) -> bool:
        return len(self._matches) != self._k or lead.best_rank <= self._matches[-1].distance

    def has_leads(self) -> bool:
        return bool(self._frontier) and self.matters(self._frontier[0])

    def next_lead(self) -> Lead:
        return heapq.heappop(self._frontier)

    def is_full(self) -> bool:
        return len(self._matches) + len(self._frontier) > limits.MATCHES

    def absorb(self, lead: Lead, report: Report) -> None:
        peer, depth, bits = report.peer, lead.area.depth, self._bits
        self._visited += lead.first_page
        if report.tags is not None and self._tags.items() <= report.tags.items():
            self._consider(peer, report.tags, report.stamp)
        guides: dict[int, Ref | None] = dict.fromkeys(levels_in(report.doubts))
        guides |= {shared_bits(peer.key, w.key, bits): w for w in report.edges}
        for level, guide in guides.items():
            if depth <= level < (bits if report.rest is None else report.rest):
                self._add_lead(Area.beside(peer.key, level, bits), guide, first_page=True)
        if report.rest is not None and report.rest + lead.first_page > depth:
            self._add_lead(Area.around(peer.key, report.rest, bits), peer, first_page=False)

    def answer(self, *, complete: bool) -> Answer:
        return Answer(sorted(self._matches), complete, self._visited)

    def _consider(self, peer: Ref, tags: Tags, stamp: float) -> None:
        distance = self._region.rank(peer.position)
        if distance is None:
            return
        match = Match(distance, peer.name, peer.key, peer, tags, stamp)
        if self._k is None:
            self._matches.append(match)
        else:
            insort(self._matches, match)
            del self._matches[self._k :]

    def _add_lead(self, area: Area, guide: Ref | None, *, first_page: bool) -> None:
        best_rank = self._region.best_rank(area)
        if best_rank is not None:
            heapq.heappush(self._frontier, Lead(best_rank, area, guide, first_page))
