"""The proof that a walk has missed nothing: every area is split, pruned, or vouched for.

A peer that is visited about an area reports its edges inside it, which split the rest exactly.

Edges only show the way. That a peer has none into an area is hearsay, so the walk goes on to the
peer that borders the area, and skips it only when that *witness* vouches for it (invariant 6).
"""

import heapq
from collections.abc import Iterator
from dataclasses import field
from enum import Enum, auto
from itertools import count

from quadpeer.geometry.keys import NAME_BITS, Area, shared_bits
from quadpeer.geometry.regions import Region
from quadpeer.protocol.base.messages import Report
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import levels_in

# Peers at one site are dozens of empty levels below the rest. Past this many, those share a lead.
_SEPARATE_EMPTY_LEVELS = 6


@struct
class Lead:
    """An area still to be accounted for. Its guide lies inside it, or on the way to it."""

    best_rank: float
    area: Area
    guide: Ref
    crowd: int = 0  # about how many peers it holds
    nearer: int = 0  # levels between it and the key `beside`, which one witness should vouch for
    beside: int = 0
    waits: int = 0
    is_optional: bool = False  # another way into an area: the proof does not need it
    is_hedged: bool = False  # such ways have been added for it


class Obstacle(Enum):
    UNSURE = auto()  # the guide cannot vouch for the area yet
    LEAVING = auto()  # and never will


@struct
class Need:
    """The walk can go on when this lead's guide has reported from `depth` down."""

    lead: Lead
    depth: int
    obstacle: Obstacle | None = None  # if it has been asked already


@struct
class _Testimony:
    """All that one peer has reported. `told` and `vacant` are masks of levels."""

    peer: Ref
    stays: bool
    edges: dict[int, Ref] = field(default_factory=dict)
    told: int = 0
    vacant: int = 0


class Frontier:
    """The open leads, best first, and the reports to follow them by."""

    def __init__(self, bits: int, region: Region, first: Lead) -> None:
        self._bits = bits
        self._all_levels = (1 << bits) - 1
        self._region = region
        self._order = count()
        self._heap: list[tuple[float, int, int, Lead]] = []
        self._testimonies: dict[int, _Testimony] = {}
        self._ways: set[tuple[int, int, int]] = set()
        self.push(first)

    def __len__(self) -> int:
        return len(self._heap)

    def best(self) -> Lead | None:
        return self._heap[0][-1] if self._heap else None

    def push(self, lead: Lead) -> None:
        lead.is_hedged = False
        # Of equal ranks the largest area comes first, as it takes the most steps.
        heapq.heappush(self._heap, (lead.best_rank, lead.area.depth, next(self._order), lead))

    def heard_of(self) -> Iterator[Ref]:
        """The peers that the reports so far have named."""
        for testimony in self._testimonies.values():
            yield testimony.peer
            yield from testimony.edges.values()

    def forget_reports(self) -> None:
        self._testimonies.clear()

    def absorb(self, depth: int, report: Report, *, stays: bool) -> None:
        peer, bits = report.peer, self._bits
        page = ((1 << (bits if report.rest is None else report.rest)) - 1) >> depth << depth
        testimony = self._testimonies.get(peer.instance)
        if testimony is None:
            testimony = self._testimonies[peer.instance] = _Testimony(peer, stays)
        else:
            testimony.edges = {at: w for at, w in testimony.edges.items() if not page >> at & 1}
        inhabited = 0
        for w in report.edges:
            if page >> (level := shared_bits(peer.key, w.key, bits)) & 1:
                testimony.edges[level] = w
                inhabited |= 1 << level
        testimony.told |= page
        if report.vacant is None:  # the first release offers only its belief
            testimony.vacant |= page & ~report.doubts & ~inhabited
        else:
            testimony.vacant |= report.vacant

    def follow_the_best(self) -> Need | None:
        """Take it one step on, or say what that needs."""
        lead = heapq.heappop(self._heap)[-1]
        guide, area = lead.guide, lead.area
        inside = area.first <= guide.key <= area.last
        level = area.depth if inside else shared_bits(guide.key, area.first, self._bits)
        if lead.nearer and lead.nearer >> shared_bits(guide.key, lead.beside, self._bits):
            self._separate(lead)
            return None
        testimony = self._testimonies.get(guide.instance)
        if testimony is None:
            return Need(lead, level)
        if not inside and self._approach(lead, level, testimony):
            return None
        if untold := (self._all_levels & ~testimony.told) >> level << level:
            return Need(lead, (untold & -untold).bit_length() - 1)
        if inside and self._split(lead, testimony):
            return None
        lead.waits += 1
        return Need(lead, level, Obstacle.UNSURE if testimony.stays else Obstacle.LEAVING)

    def _approach(self, lead: Lead, level: int, testimony: _Testimony) -> bool:
        """Close an area that the guide vouches for, or take its longest edge towards the area."""
        wanted = 1 << level | lead.nearer
        if testimony.vacant & wanted == wanted:
            return True
        key, leftwards = lead.guide.key, lead.area.first < lead.guide.key
        towards = [
            depth
            for depth, w in testimony.edges.items()
            if depth >= level and (w.key < key) == leftwards
        ]
        if towards:
            lead.guide = testimony.edges[min(towards)]
            self.push(lead)
        return bool(towards)

    def _split(self, lead: Lead, testimony: _Testimony) -> bool:
        """Replace an area with its parts. False if the guide has nothing to say about it yet."""
        guide, depth, bits, edges = lead.guide, lead.area.depth, self._bits, testimony.edges
        unproven = (self._all_levels & ~testimony.vacant) >> depth << depth
        if not unproven:  # half of all guides are alone in their area
            return True
        own_depth = max(depth, max(edges, default=-1) + 1)
        if unproven >> own_depth:
            if own_depth == depth:
                return False
            self._add(lead, Area.around(guide.key, own_depth, bits), guide)
        empty: list[int] = []
        crowd = 1
        for level in levels_in(unproven & ((1 << own_depth) - 1)):
            if edge := edges.get(level):
                if empty:
                    self._add_empty(lead, empty)
                self._add(lead, Area.beside(guide.key, level, bits), edge, crowd)
                crowd *= 2
            else:
                empty.append(level)
        if empty:
            self._add_empty(lead, empty)
        return True

    def _add_empty(self, parent: Lead, levels: list[int]) -> None:
        """Take up a run of levels, deepest first, that the parent's guide has no edge in."""
        guide, bits = parent.guide, self._bits
        for _ in range(min(len(levels), _SEPARATE_EMPTY_LEVELS)):
            self._add(parent, Area.beside(guide.key, levels.pop(), bits), guide)
        if levels and (rank := self._rank(parent, Area.around(guide.key, levels[-1], bits))) >= 0:
            for bit in (0, 1):
                if side := [
                    level for level in levels if guide.key >> (bits - level - 1) & 1 == bit
                ]:
                    outermost = Area.beside(guide.key, side.pop(), bits)
                    nearer = sum(1 << level for level in side)
                    self._push_part(parent, Lead(rank, outermost, guide, 0, nearer, guide.key))
        levels.clear()

    def _separate(self, lead: Lead) -> None:
        """The way has led into the run itself, so not all of it is empty."""
        for level in levels_in(lead.nearer):
            area = Area.beside(lead.beside, level, self._bits)
            self._push_part(lead, Lead(lead.best_rank, area, lead.guide))
        lead.nearer = 0
        self.push(lead)

    def _add(self, parent: Lead, area: Area, guide: Ref, crowd: int = 0) -> None:
        if (rank := self._rank(parent, area)) >= 0:
            self._push_part(parent, Lead(rank, area, guide, crowd))

    def _push_part(self, parent: Lead, part: Lead) -> None:
        if parent.is_optional:
            # Ways into one area soon meet, and need be followed only once from there.
            if (way := (part.area.first, part.area.depth, part.guide.instance)) in self._ways:
                return
            self._ways.add(way)
            part.is_optional = True
        self.push(part)

    def _rank(self, parent: Lead, area: Area) -> float:
        """Negative if the area misses the region."""
        if parent.area.depth >= self._bits - NAME_BITS:  # all at one position
            return parent.best_rank
        rank = self._region.best_rank(area)
        return -1.0 if rank is None else rank
