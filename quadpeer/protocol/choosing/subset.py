"""Which instances get the traffic: the nearest group, or a subset of it if it is large.

The nearest *group* is the instances at the least distance, or within the spread of it. Chance
decides within a group and never between groups, so an operator can predict where traffic goes.

To find all of a large group would cost a visit to each member. So the instances are put in a ring,
by the hash of their peers' names, and an asker takes the next few from a *start* of its own. That
hash is the end of a peer's key, so peers at one position lie in the tree in the order of the ring,
and a walk can skip the rest of them. The start moves round the ring, which evens out the load.
"""

import math
from bisect import insort
from collections.abc import Iterable, Sequence
from random import Random
from typing import NamedTuple

from quadpeer.geometry.keys import NAME_BITS
from quadpeer.geometry.regions import Ball
from quadpeer.protocol.base.messages import PeerRecord, Visit
from quadpeer.protocol.queries.collector import Collector, Match
from quadpeer.protocol.queries.frontier import Entry
from quadpeer.query.question import Question

_RING = 1 << NAME_BITS
_FORGETTING = 1.05  # the factor by which the lightest weight seen may rise at each step


class Extent(NamedTuple):
    """What a selection covers. It has every instance that is nearer than `distance`. Of those from
    there to a spread farther, it has the ones up to `offset` round the ring."""

    distance: float = math.inf
    offset: float = math.inf

    @property
    def is_subset(self) -> bool:
        """Whether the selection stopped part of the way round a group."""
        return self.offset < math.inf


class Selection(NamedTuple):
    """The k nearest instances, and at least `least` of the group that the k-th begins."""

    k: int
    spread: float
    least: int
    start: int
    left_out: frozenset[int] = frozenset()  # incarnations that are not to be chosen

    def offset(self, key: int) -> int:
        """How far round the ring that key lies from the start."""
        return (key - self.start) % _RING

    def of(self, matches: Sequence[Match]) -> tuple[list[Match], Extent]:
        """The matches must come nearest first, as those selected then do."""
        if len(matches) < self.k:
            return list(matches), Extent()
        distance = matches[self.k - 1].distance
        nearer = [match for match in matches if match.distance < distance]
        last_group = [m for m in matches[len(nearer) :] if m.distance <= distance + self.spread]
        room = max(self.k - len(nearer), self.least)
        if len(last_group) < room:
            return nearer + last_group, Extent(distance)
        offset = sorted(self.offset(match.key) for match in last_group)[room - 1]
        return nearer + self.up_to(offset, last_group), Extent(distance, offset)

    def up_to(self, offset: float, matches: Iterable[Match]) -> list[Match]:
        return [match for match in matches if self.offset(match.key) <= offset]


class Subset(Collector):
    """Collects a selection. It is also the walk's `TieBreaker`."""

    def __init__(
        self, question: Question, selection: Selection, bits: int, *, only_healthy: bool
    ) -> None:
        super().__init__(question)
        self.ties = self
        self.at_once = max(selection.k, selection.least)
        self.selection = selection
        self.extent = Extent()
        self.reported: list[PeerRecord] = []  # every peer that was met, matching or not
        self.has_left_out_a_match = False
        self._only_healthy = only_healthy
        self._position_bits = bits - NAME_BITS
        self._found: list[Match] = []
        # The rank of an area is a lower bound, so it is a little less than the distance of the
        # peers in it. Where peers cannot move, all that share a position have the same distance.
        self._has_slack = isinstance(question.region, Ball) and question.region.slack > 0
        self._distances: dict[int, float] = {}  # by the position's part of the key

    def prepare_visit(self, visit: Visit) -> None:
        visit.service, visit.only_healthy = self.question.filter.service, self._only_healthy

    def add(self, record: PeerRecord) -> None:
        self.reported.append(record)
        super().add(record)

    def insert(self, match: Match, k: int) -> bool:
        if match.peer.incarnation in self.selection.left_out:
            self.has_left_out_a_match = True
            return False
        insort(self._found, match)
        if not self._has_slack and match.position == match.peer.position:
            self._distances[match.key >> NAME_BITS] = match.distance
        self.matches, self.extent = self.selection.of(self._found)
        self.reach = min(self.reach, self.extent.distance + self.selection.spread)
        return True

    def order_of(self, entry: Entry) -> int:
        offset = self._least_offset(entry)
        return entry.area.depth if offset is None else self._position_bits + offset

    def passes_over(self, entry: Entry) -> bool:
        if self.extent.offset == math.inf or (self._least_offset(entry) or 0) <= self.extent.offset:
            return False
        distance = self._distances.get(entry.area.first >> NAME_BITS, entry.best_rank)
        return distance >= self.extent.distance

    def _least_offset(self, entry: Entry) -> int | None:
        """None unless the entry stands for one arc of the ring, at one position."""
        area = entry.area
        if area.depth < self._position_bits or entry.nearer:
            return None
        first, last = self.selection.offset(area.first), self.selection.offset(area.last)
        return first if first <= last else 0


class Rotation:
    """Where one asker's subset of a group starts, and when it moves on.

    Within a subset, traffic is shared by weight. That alone would give a heavy instance too little,
    as it is in no more subsets than a light one. So a subset is kept for a time in proportion to
    its mean weight, and over time each instance gets its share of the whole group."""

    def __init__(self, start: int) -> None:
        self.start = start
        self._lightest = math.inf

    def is_due(self, weights: Sequence[int], rng: Random) -> bool:
        """Whether to move on from a subset with these weights, now that it has had a turn."""
        mean = sum(weights) / len(weights)
        if not 0 < self._lightest <= mean:
            self._lightest = mean
        is_due = mean == self._lightest or rng.random() < self._lightest / mean
        if is_due:
            self._lightest *= _FORGETTING
        return is_due


def in_groups(matches: Iterable[Match], spread: float) -> list[list[Match]]:
    """The matches must come nearest first, as the groups then do."""
    groups: list[list[Match]] = []
    for match in matches:
        if groups and match.distance <= groups[-1][0].distance + spread:
            groups[-1].append(match)
        else:
            groups.append([match])
    return groups
