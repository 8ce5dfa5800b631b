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

# Peers at one site are dozens of empty levels below the rest. Past this many, those share a entry.
_SEPARATE_EMPTY_LEVELS = 6


@struct
class Entry:
    """An area still to be accounted for. Its next_hop lies inside it, or on the way to it."""

    best_rank: float
    area: Area
    next_hop: Ref
    population: int = 0  # about how many peers it holds
    nearer: int = 0  # levels between it and the key `beside`, which one witness should vouch for
    beside: int = 0
    waits: int = 0
    is_optional: bool = False  # another way into an area: the proof does not need it
    is_hedged: bool = False  # such ways have been added for it


class Obstacle(Enum):
    UNSURE = auto()  # the next_hop cannot vouch for the area yet
    LEAVING = auto()  # and never will


@struct
class Need:
    """The walk can go on when this entry's next_hop has reported from `depth` down."""

    entry: Entry
    depth: int
    obstacle: Obstacle | None = None  # if it has been asked already


@struct
class _Reported:
    """All that one peer has reported. `told` and `vacant` are masks of levels."""

    peer: Ref
    stays: bool
    edges: dict[int, Ref] = field(default_factory=dict)
    told: int = 0
    vacant: int = 0


class Frontier:
    """The open entries, best first, and the reports to follow them by."""

    def __init__(self, bits: int, region: Region, first: Entry) -> None:
        self._bits = bits
        self._all_levels = (1 << bits) - 1
        self._region = region
        self._order = count()
        self._heap: list[tuple[float, int, int, Entry]] = []
        self._reported: dict[int, _Reported] = {}
        self._ways: set[tuple[int, int, int]] = set()
        self.push(first)

    def __len__(self) -> int:
        return len(self._heap)

    def best(self) -> Entry | None:
        return self._heap[0][-1] if self._heap else None

    def push(self, entry: Entry) -> None:
        entry.is_hedged = False
        # Of equal ranks the largest area comes first, as it takes the most steps.
        heapq.heappush(self._heap, (entry.best_rank, entry.area.depth, next(self._order), entry))

    def heard_of(self) -> Iterator[Ref]:
        """The peers that the reports so far have named."""
        for reported in self._reported.values():
            yield reported.peer
            yield from reported.edges.values()

    def forget_reports(self) -> None:
        self._reported.clear()

    def absorb(self, depth: int, report: Report, *, stays: bool) -> None:
        peer, bits = report.peer, self._bits
        page = ((1 << (bits if report.rest is None else report.rest)) - 1) >> depth << depth
        reported = self._reported.get(peer.incarnation)
        if reported is None:
            reported = self._reported[peer.incarnation] = _Reported(peer, stays)
        else:
            reported.edges = {at: w for at, w in reported.edges.items() if not page >> at & 1}
        inhabited = 0
        for w in report.edges:
            if page >> (level := shared_bits(peer.key, w.key, bits)) & 1:
                reported.edges[level] = w
                inhabited |= 1 << level
        reported.told |= page
        if report.vacant is None:  # the first release offers only its belief
            reported.vacant |= page & ~report.doubts & ~inhabited
        else:
            reported.vacant |= report.vacant

    def follow_the_best(self) -> Need | None:
        """Take it one step on, or say what that needs."""
        entry = heapq.heappop(self._heap)[-1]
        next_hop, area = entry.next_hop, entry.area
        inside = area.first <= next_hop.key <= area.last
        level = area.depth if inside else shared_bits(next_hop.key, area.first, self._bits)
        if entry.nearer and entry.nearer >> shared_bits(next_hop.key, entry.beside, self._bits):
            self._separate(entry)
            return None
        reported = self._reported.get(next_hop.incarnation)
        if reported is None:
            return Need(entry, level)
        if not inside and self._approach(entry, level, reported):
            return None
        if untold := (self._all_levels & ~reported.told) >> level << level:
            return Need(entry, (untold & -untold).bit_length() - 1)
        if inside and self._split(entry, reported):
            return None
        entry.waits += 1
        return Need(entry, level, Obstacle.UNSURE if reported.stays else Obstacle.LEAVING)

    def _approach(self, entry: Entry, level: int, reported: _Reported) -> bool:
        """Close an area that the peer vouches for, or take its longest edge towards the area."""
        wanted = 1 << level | entry.nearer
        if reported.vacant & wanted == wanted:
            return True
        key, leftwards = entry.next_hop.key, entry.area.first < entry.next_hop.key
        towards = [
            depth
            for depth, w in reported.edges.items()
            if depth >= level and (w.key < key) == leftwards
        ]
        if towards:
            entry.next_hop = reported.edges[min(towards)]
            self.push(entry)
        return bool(towards)

    def _split(self, entry: Entry, reported: _Reported) -> bool:
        """Replace an area with its parts. False if the next_hop has nothing to say about it yet."""
        next_hop, depth, bits, edges = entry.next_hop, entry.area.depth, self._bits, reported.edges
        unproven = (self._all_levels & ~reported.vacant) >> depth << depth
        if not unproven:  # half of all next_hops are alone in their area
            return True
        own_depth = max(depth, max(edges, default=-1) + 1)
        if unproven >> own_depth:
            if own_depth == depth:
                return False
            self._add(entry, Area.around(next_hop.key, own_depth, bits), next_hop)
        empty: list[int] = []
        population = 1
        for level in levels_in(unproven & ((1 << own_depth) - 1)):
            if edge := edges.get(level):
                if empty:
                    self._add_empty(entry, empty)
                self._add(entry, Area.beside(next_hop.key, level, bits), edge, population)
                population *= 2
            else:
                empty.append(level)
        if empty:
            self._add_empty(entry, empty)
        return True

    def _add_empty(self, parent: Entry, levels: list[int]) -> None:
        """Take up a run of levels, deepest first, that the parent's next_hop has no edge in."""
        next_hop, bits = parent.next_hop, self._bits
        for _ in range(min(len(levels), _SEPARATE_EMPTY_LEVELS)):
            self._add(parent, Area.beside(next_hop.key, levels.pop(), bits), next_hop)
        if (
            levels
            and (rank := self._rank(parent, Area.around(next_hop.key, levels[-1], bits))) >= 0
        ):
            for bit in (0, 1):
                if side := [
                    level for level in levels if next_hop.key >> (bits - level - 1) & 1 == bit
                ]:
                    outermost = Area.beside(next_hop.key, side.pop(), bits)
                    nearer = sum(1 << level for level in side)
                    self._push_part(
                        parent, Entry(rank, outermost, next_hop, 0, nearer, next_hop.key)
                    )
        levels.clear()

    def _separate(self, entry: Entry) -> None:
        """The way has led into the run itself, so not all of it is empty."""
        for level in levels_in(entry.nearer):
            area = Area.beside(entry.beside, level, self._bits)
            self._push_part(entry, Entry(entry.best_rank, area, entry.next_hop))
        entry.nearer = 0
        self.push(entry)

    def _add(self, parent: Entry, area: Area, next_hop: Ref, population: int = 0) -> None:
        if (rank := self._rank(parent, area)) >= 0:
            self._push_part(parent, Entry(rank, area, next_hop, population))

    def _push_part(self, parent: Entry, part: Entry) -> None:
        if parent.is_optional:
            # Ways into one area soon meet, and need be followed only once from there.
            if (way := (part.area.first, part.area.depth, part.next_hop.incarnation)) in self._ways:
                return
            self._ways.add(way)
            part.is_optional = True
        self.push(part)

    def _rank(self, parent: Entry, area: Area) -> float:
        """Negative if the area misses the region."""
        if parent.area.depth >= self._bits - NAME_BITS:  # all at one position
            return parent.best_rank
        rank = self._region.best_rank(area)
        return -1.0 if rank is None else rank
