"""A peer's watches: start one in the core, and turn its changes into users' events."""

import contextlib
from collections.abc import AsyncIterator

from quadpeer.api.events import Event
from quadpeer.api.watching import Changes, Entered, Exited, Stale, Synced, Updated
from quadpeer.geometry.notation import Position, to_radius
from quadpeer.geometry.spaces import Space
from quadpeer.node.describing import describe_match
from quadpeer.node.incarnations import Incarnations
from quadpeer.protocol.watching.view import Change, Kind
from quadpeer.query.query import HERE, Query
from quadpeer.query.question import Question


class Watchers:
    def __init__(self, space: Space, incarnations: Incarnations) -> None:
        self._space = space
        self._active = incarnations.active
        self._open: set[Changes] = set()
        self._has_ended = False

    @contextlib.asynccontextmanager
    async def follow(self, query: Query, margin: str, changes: Changes) -> AsyncIterator[None]:
        def place(here: Position) -> Question:
            return query.placed_in(self._space, here, self._active().core.context.me.address)

        def report(batch: list[Change]) -> None:
            for change in batch:
                changes.put(_event(change, query))

        distance = to_radius(margin, geo=self._space.name == "geo", what="margin")
        place(self._active().core.context.whereabouts)  # a mistake must not reach the core
        with self._active() as core:
            watch = core.fast_for("watches").watches.start(
                place, distance, report, follows_its_owner=query.position == HERE
            )
        self._open.add(changes)
        try:
            yield
        finally:
            self._open.discard(changes)
            if not self._has_ended:
                self._active().core.fast_for("watches").watches.cancel(watch)

    def end(self) -> None:
        self._has_ended = True
        for changes in self._open:
            changes.put(Stale())
            changes.end()


def _event(change: Change, query: Query) -> Event:
    if change.match is None:
        return Synced() if change.kind is Kind.SYNCED else Stale()
    peer = describe_match(change.match, query)
    if change.reason:
        return Exited(peer, change.reason.value)
    return Entered(peer) if change.kind is Kind.ENTER else Updated(peer)
