"""Who is in a watched region, and the changes from one answer to the next.

A peer enters inside the region, and exits only outside the region and its margin. An incomplete
answer proves nothing about a peer that it does not list, so that is no exit without a farewell,
unless the watcher's own peer has given it up.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.geometry.regions import Ball, Region
from quadpeer.protocol.base.refs import Identity, Ref
from quadpeer.protocol.queries.collector import Match
from quadpeer.query.question import Question


class Reason(StrEnum):
    MOVED = "moved"
    FILTERED = "filtered"
    LEFT = "left"
    LOST = "lost"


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


Members: TypeAlias = dict[Identity, Match]


class View:
    def __init__(self) -> None:
        self.members: Members = {}
        self.farewells: dict[Identity, Reason] = {}  # of members, for when they are missed

    def update(
        self, question: Question, outer: Region, met: list[Match], *, complete: bool
    ) -> Iterator[Change]:
        """`met` is every peer that a walk of `outer` visited, wherever it is."""
        latest = {match.peer.identity: match for match in sorted(met, key=lambda m: m.stamp)}
        for identity, old in list(self.members.items()):
            if identity not in latest and (complete or self.farewells.get(identity) is Reason.LEFT):
                del self.members[identity]
                reason = Reason.MOVED if outer.rank(old.position) is None else Reason.LOST
                yield _exit(old, outer, self.farewells.pop(identity, reason))
        for identity, match in sorted(latest.items(), key=lambda item: item[1].name):
            if change := self._judge(identity, match, question, outer):
                yield change

    def lose(self, outer: Region, is_given_up: Callable[[Ref], bool]) -> Iterator[Change]:
        for identity, old in list(self.members.items()):
            if is_given_up(old.peer):
                del self.members[identity]
                yield _exit(old, outer, self.farewells.pop(identity, Reason.LOST))

    def _judge(
        self, identity: Identity, match: Match, question: Question, outer: Region
    ) -> Change | None:
        old = self.members.get(identity)
        rank = (outer if old else question.region).rank(match.position)
        if rank is None or not question.admits(*identity, match.tags, match.services):
            if old is None:
                return None
            del self.members[identity]
            self.farewells.pop(identity, None)
            return _exit(match, outer, Reason.MOVED if rank is None else Reason.FILTERED)
        if old is None and len(self.members) >= limits.MATCHES:
            return None
        match.distance, self.members[identity] = rank, match
        if old is None:
            return Change(Kind.ENTER, match)
        if old.peer.incarnation != match.peer.incarnation:
            self.farewells.pop(identity, None)
        unchanged = (old.position, old.tags, old.services) == (
            match.position,
            match.tags,
            match.services,
        )
        return None if unchanged else Change(Kind.UPDATE, match)


def _exit(match: Match, region: Region, reason: Reason) -> Change:
    """The distance goes with the position that is shown, although that may be outside."""
    distance = region.widened(math.inf).rank(match.position) if isinstance(region, Ball) else None
    return Change(Kind.EXIT, replace(match, distance=distance or 0.0), reason)
