"""A subscription: one lease on a region, and its cache. Watches of the same region share it,
whatever their filters. It outlasts the incarnation that began it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Ball, Region
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.watching.cache import Cache
from quadpeer.protocol.watching.rounds import Round
from quadpeer.protocol.watching.view import Change, Kind, View
from quadpeer.query.question import Question


@dataclass(slots=True, eq=False)
class LocalWatch:
    place: Callable[[Position], Question]  # its question, when the watcher is at this position
    margin: float
    on_changes: Callable[[list[Change]], None]
    view: View

    def region_at(self, position: Position) -> Region:
        return self.place(position).region.widened(self.margin)


@dataclass(slots=True, eq=False)
class Subscription:
    id: int
    watches: list[LocalWatch]
    follows_its_owner: bool
    placed_at: Position  # the watcher's position, as the views have it
    cache: Cache = field(default_factory=Cache)
    covered: Region | None = None  # by the last walk that has answered
    is_synced: bool | None = None  # None: nothing has been said yet
    round: Round | None = None
    walked_from: Position = ()  # the watcher's position when the last round began
    is_urgent: bool = False  # the round follows an invalidation
    is_invalid: bool = True
    invalidated_by: dict[int, Ref] = field(default_factory=dict)  # since the last round began
    rest: float = 0.0
    rest_until: float = -math.inf
    renew_at: float = -math.inf

    def region_at(self, position: Position) -> Region:
        """What to walk. A region round the watcher is widened by the slack, so that the watcher's
        own small moves need no walk."""
        region = self.watches[0].region_at(position)
        return region.with_slack() if self.follows_its_owner and type(region) is Ball else region

    def covers(self, position: Position) -> bool:
        """Whether the cache would serve the views if the watcher were at this position."""
        covered, wanted = self.covered, self.watches[0].region_at(position)
        return type(covered) is Ball and type(wanted) is Ball and covered.holds(wanted)

    def add(self, watch: LocalWatch) -> None:
        self.watches.append(watch)
        if self.is_synced is not None:
            changes = watch.view.update(self.cache, self.cache.identities())
            watch.on_changes(_with_status(changes, None, self.is_synced))

    def move_to(self, position: Position) -> None:
        if self.follows_its_owner and position != self.placed_at:
            self.placed_at = position
            for watch in self.watches:
                watch.view.place(watch.place(position))
            self.cache.mark_all_changed()

    def publish(self, is_synced: bool | None) -> None:
        """Tell each watch what has changed in the cache, and whether that is complete."""
        if is_synced is None:
            return
        was_synced, self.is_synced = self.is_synced, is_synced
        changed = self.cache.take_changed()
        for watch in list(self.watches):
            changes = watch.view.update(self.cache, changed)
            if changes := _with_status(changes, was_synced, is_synced):
                watch.on_changes(changes)


def _with_status(changes: list[Change], was_synced: bool | None, is_synced: bool) -> list[Change]:
    if is_synced == was_synced:
        return changes
    return [*changes, Change(Kind.SYNCED)] if is_synced else [Change(Kind.STALE), *changes]
