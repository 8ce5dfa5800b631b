"""One region query: a best-first walk of the quadtree, which proves its own answer complete.

A peer that is visited about an area reports itself and its edges inside it. Those split the rest
of the area exactly. An area is opened only if it could hold a better match than the k-th so far.

Edges only show the way. That a peer has none into an area is hearsay, so the walk goes on to the
peer that borders the area, and skips it only when that *witness* vouches for it (invariant 6).
"""

import heapq
from bisect import insort
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.geometry.keys import Area, shared_bits
from quadpeer.protocol.base.messages import Report
from quadpeer.protocol.base.refs import Ref, Tags
from quadpeer.protocol.base.table import levels_in
from quadpeer.query.question import Question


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
    """An area still to be accounted for. Its guide lies inside it, or on the way to it."""

    best_rank: float
    area: Area
    guide: Ref = field(compare=False)
    waits: int = field(compare=False, default=0)


class Obstacle(Enum):
    UNASKED = auto()
    UNSURE = auto()  # the guide cannot vouch for the area yet
    LEAVING = auto()  # and never will


class Need(NamedTuple):
    """The walk can go on when this lead's guide has reported from `depth` down."""

    lead: Lead
    depth: int
    obstacle: Obstacle


@dataclass(slots=True)
class _Testimony:
    """All that one peer has reported. `told` and `vacant` are masks of levels."""

    edges: dict[int, Ref] = field(default_factory=dict)
    told: int = 0
    vacant: int = 0


class RegionQuery:
    def __init__(self, me: Ref, bits: int, question: Question) -> None:
        self._bits = bits
        self._all_levels = (1 << bits) - 1
        self._region, self._k, self._filter = question
        self._frontier = [Lead(0.0, Area.around(me.key, 0, bits), me)]
        self._testimonies: dict[int, _Testimony] = {}
        self._stays: dict[int, bool] = {}  # by instance, for each peer that has been met
        self._matched: set[int] = set()
        self._matches: list[Match] = []

    @property
    def visited(self) -> int:
        return len(self._stays)

    @property
    def window(self) -> int:
        """Visits to have in flight. Guessing ahead wastes visits, so a short walk does not."""
        ahead = limits.VISITS_IN_FLIGHT if self._k is None else 1 + self.visited // 16
        return min(ahead, limits.VISITS_IN_FLIGHT)

    def has_met(self, peer: Ref) -> bool:
        return peer.instance in self._stays

    def matters(self, lead: Lead) -> bool:
        return len(self._matches) != self._k or lead.best_rank <= self._matches[-1].distance

    def is_full(self) -> bool:
        return self.visited + len(self._frontier) > limits.MATCHES

    def next_need(self) -> Need | None:
        """Follows the best leads as far as the reports so far allow."""
        while self._frontier and self.matters(self._frontier[0]):
            if need := self._follow(heapq.heappop(self._frontier)):
                return need
        return None

    def resume(self, leads: Iterable[Lead]) -> None:
        for lead in leads:
            heapq.heappush(self._frontier, lead)

    def distrust_the_way(self) -> None:
        """A guide has gone, and earlier reports might lead to it again."""
        self._testimonies.clear()

    def absorb(self, depth: int, report: Report) -> None:
        peer, bits = report.peer, self._bits
        if not self.has_met(peer):
            self._stays[peer.instance] = report.tags is not None
            if report.tags is not None and self._filter.admits(report.tags):
                self._consider(peer, report.tags, report.stamp)
        page = ((1 << (bits if report.rest is None else report.rest)) - 1) >> depth << depth
        edges = {shared_bits(peer.key, w.key, bits): w for w in report.edges}
        testimony = self._testimonies.setdefault(peer.instance, _Testimony())
        kept = {level: w for level, w in testimony.edges.items() if not page >> level & 1}
        testimony.edges = kept | {level: w for level, w in edges.items() if page >> level & 1}
        testimony.told |= page
        if report.vacant is None:  # the first release offers only its belief
            testimony.vacant |= page & ~report.doubts & ~sum(1 << level for level in edges)
        else:
            testimony.vacant |= report.vacant

    def answer(self, *, complete: bool) -> Answer:
        return Answer(sorted(self._matches), complete, self.visited)

    def _follow(self, lead: Lead) -> Need | None:
        guide, area = lead.guide, lead.area
        inside = area.holds(guide.key)
        level = area.depth if inside else shared_bits(guide.key, area.first, self._bits)
        testimony = self._testimonies.get(guide.instance)
        if testimony is None:
            return Need(lead, level, Obstacle.UNASKED)
        if not inside and self._approach(lead, level, testimony):
            return None
        if untold := (self._all_levels & ~testimony.told) >> level << level:
            return Need(lead, (untold & -untold).bit_length() - 1, Obstacle.UNASKED)
        if inside and self._split(lead, testimony):
            return None
        lead.waits += 1
        stays = self._stays[guide.instance]
        return Need(lead, level, Obstacle.UNSURE if stays else Obstacle.LEAVING)

    def _approach(self, lead: Lead, level: int, testimony: _Testimony) -> bool:
        """Close an area that the guide vouches for, or take its longest edge towards the area."""
        if testimony.vacant >> level & 1:
            return True
        key, leftwards = lead.guide.key, lead.area.first < lead.guide.key
        towards = [
            depth
            for depth, w in testimony.edges.items()
            if depth >= level and (w.key < key) == leftwards
        ]
        if towards:
            lead.guide = testimony.edges[min(towards)]
            heapq.heappush(self._frontier, lead)
        return bool(towards)

    def _split(self, lead: Lead, testimony: _Testimony) -> bool:
        """Replace an area with its parts. False if the guide has nothing to say about it yet."""
        guide, depth, bits = lead.guide, lead.area.depth, self._bits
        unproven = (self._all_levels & ~testimony.vacant) >> depth << depth
        own_depth = max(depth, max(testimony.edges, default=-1) + 1)
        if unproven >> own_depth:
            if own_depth == depth:
                return False
            self._add_lead(Area.around(guide.key, own_depth, bits), guide)
        for level in levels_in(unproven & ((1 << own_depth) - 1)):
            self._add_lead(Area.beside(guide.key, level, bits), testimony.edges.get(level, guide))
        return True

    def _consider(self, peer: Ref, tags: Tags, stamp: float) -> None:
        distance = self._region.rank(peer.position)
        if distance is None or peer.key in self._matched:
            return
        self._matched.add(peer.key)
        match = Match(distance, peer.name, peer.key, peer, tags, stamp)
        if self._k is None:
            self._matches.append(match)
        else:
            insort(self._matches, match)
            del self._matches[self._k :]

    def _add_lead(self, area: Area, guide: Ref) -> None:
        best_rank = self._region.best_rank(area)
        if best_rank is not None:
            heapq.heappush(self._frontier, Lead(best_rank, area, guide))
