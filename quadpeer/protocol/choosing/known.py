"""The one table of the peers whose instances this peer uses, with what each last said of itself.

One record has all of a peer's services, so one report refreshes every name. Look-ups are answered
from the records that are fresh. A walk uses any record as a hint of whom to visit.
"""

import math
from collections.abc import Iterator
from itertools import islice

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.messages import PeerRecord
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.question import Question


@struct
class Known:
    """A record's age counts from when it was asked for, on this peer's clock. Its peer wrote it
    later than that, however long the reply was on its way or lay unread."""

    record: PeerRecord
    asked_at: float


class KnownPeers:
    """It belongs to the peer, and outlasts an incarnation."""

    def __init__(self) -> None:
        self.peers: dict[int, Known] = {}  # by incarnation, least recently heard first
        self.changes = 0  # counts the records that said something new
        self.void_before = -math.inf  # the machine slept then, so older ages are unknown

    def note(self, record: PeerRecord, asked_at: float) -> None:
        old = self.peers.pop(incarnation := record.peer.incarnation, None)
        new = old if old and old.asked_at > asked_at else Known(record, asked_at)
        self.peers[incarnation] = new
        self.changes += old is None or old.record[3:] != new.record[3:]
        if len(self.peers) > limits.KNOWN_PEERS:
            del self.peers[next(iter(self.peers))]

    def forget(self, peer: Ref) -> None:
        self.peers.pop(peer.incarnation, None)

    def asked_at(self, peer: Ref) -> float:
        known = self.peers.get(peer.incarnation)
        return known.asked_at if known and known.asked_at >= self.void_before else -math.inf

    def offering(self, service: str) -> Iterator[PeerRecord]:
        """The most recently heard first."""
        records = (known.record for known in reversed(self.peers.values()))
        return (record for record in records if record.services and service in record.services)

    def recall(self, question: Question) -> list[Match]:
        """A few of those that would answer the question if nothing has changed, nearest first."""
        matches = (
            Match.of(record, distance)
            for record in self.offering(question.filter.service or "")
            for peer, tags, _, services, position in [record]
            if question.admits(peer.name, peer.address, tags, services or {})
            and (distance := question.region.rank(position or peer.position)) is not None
        )
        return sorted(islice(matches, limits.INSTANCES_OF_A_NAME))

    def expire(self, context: Context) -> None:
        life = timing.INSTANCE_MEMORY * context.period
        self.void_before = context.no_later(self.void_before)
        for incarnation, known in list(self.peers.items()):
            is_filed_rightly = known.record.peer.incarnation == incarnation
            if not is_filed_rightly or not 0 <= context.now - known.asked_at < life:
                del self.peers[incarnation]
