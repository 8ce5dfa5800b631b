"""A walk's frontier: the areas that it has still to account for, nearest first.

An area leaves the frontier in one of three ways, and together they show that no peer is missed:

- It is *split*. A peer inside it reports its edges there, which divide the rest of it exactly.
- It is *pruned*, because it lies outside the region or beyond the collector's reach.
- It is *proven empty*. A missing edge is no evidence of that (invariant 6), so the walk goes on to
  the peer that borders the area, and skips the area only on that peer's gap proof.
"""

import heapq
from collections.abc import Iterator
from dataclasses import field
from enum import Enum, auto
from itertools import count
from typing import Protocol, Self

from quadpeer.geometry.keys import NAME_BITS, Area, shared_bits
from quadpeer.geometry.regions import Region
from quadpeer.protocol.base.messages import Report
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.table import levels_in

# Peers at one position lie dozens of empty levels below all others. In a run of empty levels, only
# this many get an entry each, and the rest share one.
_SEPARATE_EMPTY_LEVELS = 6


@struct
class Entry:
    """An area still to be accounted for. Its next hop lies inside it, or on the way to it."""

    best_rank: float  # the least distance that a peer in the area could have
    area: Area
    next_hop: Ref
    population: int = 0  # about how many peers it holds
    # A shared entry also stands for the levels in `nearer`, between its area and the key `beside`.
    nearer: int = 0
    beside: int = 0
    waits: int = 0  # how often its next hop has failed to prove it empty
    is_optional: bool = False  # a second way into an area, which the answer does not need
    is_hedged: bool = False  # optional entries have been added for its area

    @classmethod
    def for_peer(cls, peer: Ref, bits: int) -> Self:
        """An area that holds only this peer, and so leads to one direct visit."""
        return cls(0.0, Area.around(peer.key, bits, bits), peer)


class Obstacle(Enum):
    UNSURE = auto()  # the next hop cannot prove the area empty yet
    LEAVING = auto()  # it is leaving, and never will


@struct
class Need:
    """The walk can go on when this entry's next hop has reported from `depth` down."""

    entry: Entry
    depth: int
    obstacle: Obstacle | None = None  # why its earlier report was not enough


@struct
class _Reported:
    """All that one peer has reported. `told` and `vacant` are masks of levels."""

    peer: Ref
    edges: dict[int, Ref] = field(default_factory=dict)
    told: int = 0
    vacant: int = 0


class TieBreaker(Protocol):
    """For a walk that needs only some of many peers that are equally near."""

    at_once: int  # about how many of those peers to ask at the same time

    def order_of(self, entry: Entry) -> int:
        """Of entries with one rank, the lowest is followed first."""

    def passes_over(self, entry: Entry) -> bool:
        """Whether the entry is not needed, for as long as the reach stays the same."""


class Frontier:
    """The open entries, best first, and the reports to follow them by."""

    def __init__(self, bits: int, region: Region, ties: TieBreaker | None = None) -> None:
        self._ties = ties
        self._passed_over: list[Entry] = []
        self._bits = bits
        self._all_levels = (1 << bits) - 1
        self._region = region
        self._order = count()
        self._heap: list[tuple[float, int, int, Entry]] = []
        self._reported: dict[int, _Reported] = {}
        self._ways: set[tuple[int, int, int]] = set()
        self.met: dict[int, bool] = {}  # each incarnation that has reported: whether it stays

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, entry: Entry) -> None:
        entry.is_hedged = False
        # Of equal ranks the largest area comes first, as it takes the most steps.
        order = self._ties.order_of(entry) if self._ties else entry.area.depth
        heapq.heappush(self._heap, (entry.best_rank, order, next(self._order), entry))

    def reconsider(self) -> None:
        """The reach has changed, so an entry that was passed over may be needed after all."""
        while self._passed_over:
            self.push(self._passed_over.pop())

    def heard_of(self) -> Iterator[Ref]:
        """The peers that the reports so far have named."""
        for reported in self._reported.values():
            yield reported.peer
            yield from reported.edges.values()

    def forget_reports(self) -> None:
        self._reported.clear()

    def absorb(self, depth: int, report: Report) -> None:
        peer, bits = report.peer, self._bits
        self.met.setdefault(peer.incarnation, report.tags is not None)
        page = ((1 << (bits if report.rest is None else report.rest)) - 1) >> depth << depth
        reported = self._reported.get(peer.incarnation)
        if reported is None:
            reported = self._reported[peer.incarnation] = _Reported(peer)
        else:
            reported.edges = {at: w for at, w in reported.edges.items() if not page >> at & 1}
        inhabited = 0
        for w in report.edges:
            if page >> (level := shared_bits(peer.key, w.key, bits)) & 1:
                reported.edges[level] = w
                inhabited |= 1 << level
        reported.told |= page
        if report.vacant is None:  # release 0.1.0 has no gap proof, so its missing edges must do
            reported.vacant |= page & ~report.doubts & ~inhabited
        else:
            reported.vacant |= report.vacant

    def next_need(self, reach: float, *, only_ties: bool = False) -> Need | None:
        """Follow the best entries as far as the reports allow, and say which report is needed next.

        `only_ties` stops at any area that is larger than one position. Peers at one position tie,
        and ties go by name, so a visit to one of those is never wasted.
        """
        heap, position_bits = self._heap, self._bits - NAME_BITS
        while heap and (entry := heap[0][-1]).best_rank <= reach:
            if self._ties and self._ties.passes_over(entry):
                self._passed_over.append(heapq.heappop(heap)[-1])
                continue
            if only_ties and entry.area.depth <= position_bits:
                break
            if need := self._follow_the_best():
                return need
        return None

    def _follow_the_best(self) -> Need | None:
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
        stays = self.met[next_hop.incarnation]
        return Need(entry, level, Obstacle.UNSURE if stays else Obstacle.LEAVING)

    def _approach(self, entry: Entry, level: int, reported: _Reported) -> bool:
        """Close an area that the peer proves empty, or take its longest edge towards the area."""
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
        """Replace an area with its parts. False if the next hop has nothing to say about it yet."""
        next_hop, depth, bits, edges = entry.next_hop, entry.area.depth, self._bits, reported.edges
        unproven = (self._all_levels & ~reported.vacant) >> depth << depth
        if not unproven:  # half of all peers are alone in their area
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
        """Add entries for a run of levels, deepest first, in which the next hop has no edge."""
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
        """A shared entry has led to a peer in one of its own levels, so each needs an entry."""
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
            # Optional entries into one area soon reach the same peers. Follow each only once.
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
