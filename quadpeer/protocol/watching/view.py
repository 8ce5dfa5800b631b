"""One watch's view: which of the cached peers are its members, and how that changes.

A peer enters inside the region, and exits only outside the region and its margin.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from quadpeer.geometry.regions import Ball, Region
from quadpeer.protocol.base.refs import Identity
from quadpeer.protocol.queries.collector import Match
from quadpeer.protocol.watching.cache import Cache, Reason
from quadpeer.query.question import Question


class Kind(StrEnum):
    ENTER = "enter"
    UPDATE = "update"
    EXIT = "exit"
    SYNCED = "synced"
    STALE = "stale"


class Change(NamedTuple):
    kind: Kind
    match: Match | None = None
    reason: Reason | None = None


class View:
    def __init__(self, question: Question, margin: float) -> None:
        self.members: dict[Identity, Match] = {}
        self._margin = margin
        self.place(question)

    def place(self, question: Question) -> None:
        self._question, self._outer = question, question.region.widened(self._margin)

    def update(self, cache: Cache, identities: Iterable[Identity]) -> list[Change]:
        """Those that are gone come first, so that a peer's old address exits before its new one
        enters."""
        gone, others = [], []
        for identity in sorted(identities):
            if match := cache.latest(identity):
                others.append(self._judge(identity, match))
            elif old := self.members.pop(identity, None):
                reason = cache.why_gone(old.peer) or Reason.LOST
                if reason is Reason.LOST and self._outer.rank(old.position) is None:
                    reason = Reason.MOVED  # the region has moved away from it
                gone.append(_exit(old, self._outer, reason))
        return [*gone, *filter(None, others)]

    def _judge(self, identity: Identity, match: Match) -> Change | None:
        old, question = self.members.get(identity), self._question
        rank = (self._outer if old else question.region).rank(match.position)
        if rank is None or not question.admits(*identity, match.tags, match.services):
            if old is None:
                return None
            del self.members[identity]
            return _exit(match, self._outer, Reason.MOVED if rank is None else Reason.FILTERED)
        match = self.members[identity] = replace(match, distance=rank)
        if old is None:
            return Change(Kind.ENTER, match)
        return None if _appearance(old) == _appearance(match) else Change(Kind.UPDATE, match)


def _appearance(match: Match) -> object:
    return match.position, match.tags, match.services


def _exit(match: Match, region: Region, reason: Reason) -> Change:
    """The distance goes with the position that is shown, although that may be outside."""
    distance = region.widened(math.inf).rank(match.position) if isinstance(region, Ball) else None
    return Change(Kind.EXIT, replace(match, distance=distance or 0.0), reason)
