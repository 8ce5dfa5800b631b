"""One region query: a best-first walk of the quadtree, and the best matches so far.

An area is opened only if it could hold a better match than the k-th so far, which makes the answer
exact. `entries.py` holds the proof that none is missed, and `visits.py` sends the messages.
"""

import math
from bisect import insort
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeAlias

from quadpeer import limits
from quadpeer.geometry.keys import Area
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.messages import Ask, Lease, PeerRecord, Report, Results
from quadpeer.protocol.base.refs import Identity, Ref, Tags
from quadpeer.protocol.queries.frontier import Entry, Frontier, Need
from quadpeer.query.question import Question
from quadpeer.query.services import Services

# A walk hurries once it has met so many peers without k matches; over a wide area, without any.
_LONG_WALK = 256
_VAIN_WALK = 96


@dataclass(slots=True, order=True)
class Match:
    """Ordered by distance, then name, then key."""

    distance: float
    name: str
    key: int
    peer: Ref = field(compare=False)
    tags: Tags = field(compare=False)
    stamp: float = field(compare=False)
    services: Services = field(compare=False)
    position: Position = field(compare=False)

    def as_record(self) -> PeerRecord:
        moved = None if self.position == self.peer.position else self.position
        return PeerRecord(self.peer, self.tags, self.stamp, self.services or None, moved)


class Answer(NamedTuple):
    matches: list[Match]
    complete: bool
    visited: int
    is_leased: bool = False  # each peer that was visited holds the lease


OnAnswer: TypeAlias = Callable[[Answer], None]


class RegionQuery:
    def __init__(
        self,
        context: Context,
        question: Question,
        lease: Lease | None = None,
        area: Area | None = None,
    ) -> None:
        area = area or Area.around(0, 0, context.bits)
        self._context = context
        self.question = question
        self.lease = lease
        self.is_leased = lease is not None
        self.moved_at = -math.inf  # when the latest mover that it may have missed took over
        self.reach = math.inf  # no match that ranks worse can be among the k best
        self.found: list[PeerRecord] = []  # each match that was among the best when it came
        self.visited_by_others = 0
        self._position_bits = context.position_bits
        self.is_eager = question.k is None
        self._frontier = Frontier(context.bits, question.region, Entry(0.0, area, context.me))
        self._stays: dict[int, bool] = {}  # by instance, for each peer that has been met
        self._matched: set[int | Identity] = set()  # a mover has two keys, a restart two addresses
        self._monitors: list[Ref] = []
        self._matches: list[Match] = []

    @classmethod
    def asked_for(cls, context: Context, ask: Ask) -> Self:
        query = cls(
            context, ask.question, ask.lease, Area.around(ask.target, ask.depth, context.bits)
        )
        query.reach = ask.reach
        query.is_eager |= ask.depth > 0  # the asker has judged the whole area worth opening
        return query

    @property
    def visited(self) -> int:
        return len(self._stays) + self.visited_by_others

    def guesses(self, *, is_wide: bool) -> float:
        """Visits to have in flight. One for an area that proves too far is wasted, so there are as
        many as the matches so far justify: more, the more peers it takes to find one. Over a wide
        area a round costs more than a wasted visit."""
        k, visited = self.question.k, self.visited
        if k is None or self.is_eager:
            return math.inf
        if len(self._matches) < k:
            if visited >= _LONG_WALK or (is_wide and not self._matches and visited >= _VAIN_WALK):
                return math.inf if is_wide else 4 * visited
            # The index leaves few areas, each with a match in it, so a service needs no haste.
            if is_wide and not self.question.filter.service:
                return 1 + visited
        return 1 + visited // (2 if is_wide else 8)

    @property
    def nearest(self) -> float | None:
        """The distance of the best match so far, for a question with a k."""
        return self._matches[0].distance if self._matches else None

    def heard_of(self) -> Iterator[Ref]:
        return self._frontier.heard_of()

    def has_met(self, peer: Ref) -> bool:
        return peer.incarnation in self._stays

    def matters(self, entry: Entry) -> bool:
        return entry.best_rank <= self.reach

    def is_full(self) -> bool:
        return max(len(self._stays), len(self.found)) + len(self._frontier) > limits.MATCHES

    def next_need(self, *, guessing: bool = True) -> Need | None:
        """Follows the best entries as far as the reports allow. Peers at one position tie, and
        ties go by name, so to visit them all is no guess."""
        frontier = self._frontier
        while (entry := frontier.best()) and entry.best_rank <= self.reach:
            if not guessing and entry.area.depth <= self._position_bits:
                break
            if need := frontier.follow_the_best():
                return need
        return None

    def resume(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._frontier.push(entry)

    def distrust_the_way(self) -> None:
        """A next_hop has gone, and earlier reports might lead to it again."""
        self._frontier.forget_reports()

    def call_on(self, peers: Iterable[Ref]) -> None:
        bits = self._context.bits
        self.resume(Entry(0.0, Area.around(w.key, bits, bits), w) for w in peers)

    def call_on_monitors(self) -> bool:
        """When all else is done: a match's crash is seen only if a neighbour holds the lease
        too."""
        unmet = [w for w in self._monitors if not self.has_met(w)]
        self._monitors.clear()
        self.call_on(unmet)
        return bool(unmet)

    def absorb(self, depth: int, report: Report) -> None:
        peer = report.peer
        self._note_mover(report.moved_ago)
        if peer.incarnation not in self._stays:
            self._stays[peer.incarnation] = report.tags is not None
            self.is_leased &= report.is_leased
            if report.tags is not None:
                self.consider(
                    PeerRecord(peer, report.tags, report.stamp, report.services, report.position)
                )
            position = report.position or peer.position
            if report.monitor and self.question.region.rank(position) is not None:
                self._monitors.append(report.monitor)
        self._frontier.absorb(depth, report, stays=self._stays[peer.incarnation])

    def adopt(self, results: Results) -> None:
        self._note_mover(results.moved_ago)
        self.is_leased &= results.is_leased
        for record in results.matches:
            self.consider(record)

    def _note_mover(self, moved_ago: float | None) -> None:
        if moved_ago is not None:
            self.moved_at = max(self.moved_at, self._context.now - moved_ago)

    def consider(self, record: PeerRecord) -> None:
        peer, tags, services = record.peer, record.tags, record.services or {}
        question, k, position = self.question, self.question.k, record.position or peer.position
        if not question.admits(peer.name, peer.address, tags, services):
            return
        # A watch wants every record: the latest of a mover, and those that have left its region.
        distance = 0.0 if self.lease else question.region.rank(position)
        if distance is None or distance > self.reach:
            return
        marks = (peer.incarnation,) if self.lease else (peer.key, peer.identity)
        if not self._matched.isdisjoint(marks):
            return
        self._matched.update(marks)
        match = Match(distance, peer.name, peer.key, peer, tags, record.stamp, services, position)
        if k is None:
            self._matches.append(match)
        elif not self._rank_among_the_best(match, k):
            return
        self.found.append(record)

    def _rank_among_the_best(self, match: Match, k: int) -> bool:
        matches, spread = self._matches, self.question.spread
        most = k if spread is None else max(k, limits.GROUP_INSTANCES)
        if len(matches) >= most and not match < matches[-1]:
            return False
        insort(matches, match)
        del matches[most:]
        if len(matches) == most:
            self.reach = matches[-1].distance
        if spread is not None and len(matches) >= k:
            self.reach = min(self.reach, matches[k - 1].distance + spread)
            while matches[-1].distance > self.reach:
                matches.pop()
        return True

    def forget_the_outranked(self) -> None:
        if self.question.k is not None:
            self.found = [match.as_record() for match in self._matches]

    def answer(self, *, complete: bool) -> Answer:
        return Answer(sorted(self._matches), complete, self.visited, self.is_leased)
