"""What a walk gathers: the peers that match its question, or the k best of them.

The collector also bounds the walk. Once it has k matches, its `reach` is the distance of the k-th,
and the walk skips every area that lies farther away.
"""

import math
from bisect import insort
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeAlias

from quadpeer import limits
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.messages import Ask, PeerRecord, Report, Results, Visit
from quadpeer.protocol.base.refs import Ref, Tags
from quadpeer.protocol.queries.frontier import TieBreaker
from quadpeer.query.question import Question
from quadpeer.query.services import Services, for_released_peers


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

    @classmethod
    def of(cls, record: PeerRecord, distance: float = 0.0) -> Self:
        peer, tags, stamp, services, position = record
        where = position or peer.position
        return cls(distance, peer.name, peer.key, peer, tags, stamp, services or {}, where)

    def as_record(self) -> PeerRecord:
        moved = None if self.position == self.peer.position else self.position
        return PeerRecord(self.peer, self.tags, self.stamp, self.services or None, moved)


class Answer(NamedTuple):
    matches: list[Match]
    complete: bool
    visited: int


OnAnswer: TypeAlias = Callable[[Answer], None]


class Collector:
    """Answers a plain region query. A feature that needs more overrides the hooks."""

    ask_bytes = 0  # how much `prepare_ask` adds to the message
    ties: TieBreaker | None = None  # without one, the walk visits all peers that tie
    is_for_a_released_peer = False  # so it must see only the services that such a peer can

    def __init__(self, question: Question) -> None:
        self.question = question
        self.is_indexed = bool(question.filter.service)  # reports rule out areas with no match
        self.reach = math.inf  # no peer that is farther away can be among the k best
        self.matches: list[Match] = []  # nearest first, if the question has a k
        # Each match that was among the best when it came. A coordinator sends these in pages.
        self.records: list[PeerRecord] = []
        self._seen: set[Hashable] = set()

    # Hooks

    def fresh(self) -> Self:
        """An empty collector like this one, for a walk that starts again."""
        return type(self)(self.question)

    def prepare_visit(self, visit: Visit) -> None:
        """Complete a visit before it is sent."""
        visit.service = self.question.filter.service

    def prepare_ask(self, ask: Ask) -> None:
        """Complete a subquery, so that its coordinator can make a collector like this one."""

    def prepare_results(self, results: Results) -> None:
        """On a coordinator, complete a page of results before it is sent."""

    def on_report(self, report: Report) -> None:
        """Take the first report of each peer that the walk visits."""
        if report.tags is not None:
            self.add(
                PeerRecord(report.peer, report.tags, report.stamp, report.services, report.position)
            )

    def on_results(self, results: Results) -> None:
        """Take a page of a subquery's results. The same page may come twice."""
        for record in results.matches:
            self.add(record)

    def take_follow_ups(self) -> list[Ref]:
        """Peers to visit once the region is covered, if the walk has not met them by then."""
        return []

    def rank(self, position: Position) -> float | None:
        """The distance that orders a peer at this position, or None to leave the peer out."""
        return self.question.region.rank(position)

    def identifiers(self, peer: Ref) -> tuple[Hashable, ...]:
        """Records that share one of these are of one peer, and only the first is kept. A peer can
        come back at another address with the same key, or at the same address with another key."""
        return peer.key, peer.identity

    # The matches

    def add(self, record: PeerRecord) -> None:
        if self.is_for_a_released_peer and record.services:
            record = record._replace(services=for_released_peers(record.services) or None)
        peer, tags, services = record.peer, record.tags, record.services or {}
        question, k, position = self.question, self.question.k, record.position or peer.position
        if not question.admits(peer.name, peer.address, tags, services):
            return
        distance = self.rank(position)
        if distance is None or distance > self.reach:
            return
        identifiers = self.identifiers(peer)
        if not self._seen.isdisjoint(identifiers):
            return
        self._seen.update(identifiers)
        match = Match.of(record, distance)
        if k is None:
            self.matches.append(match)
        elif not self.insert(match, k):
            return
        self.records.append(record)

    def drop_outranked_records(self) -> None:
        """This renumbers the records, so it is safe only before any has been sent."""
        if self.question.k is not None:
            self.records = [match.as_record() for match in self.matches]

    def insert(self, match: Match, k: int) -> bool:
        """Keep the match if it is among the k best, and narrow the reach."""
        matches, spread = self.matches, self.question.spread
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
