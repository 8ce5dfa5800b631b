"""The watcher's half: walk the region again at each invalidation, and report the differences.

So the events agree with `within` by construction. A slow periodic walk renews the leases, and
covers any invalidation that was lost. While a walk is incomplete, or this peer is out of touch, the
view is stale. No complete walk may ever come, so a member that this peer has given up is lost even
then.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Region
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Invalidation, Lease, Why
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.collector import Answer
from quadpeer.protocol.queries.walks import Walks
from quadpeer.protocol.watching.rounds import Round
from quadpeer.protocol.watching.view import Change, Kind, Reason, View
from quadpeer.query.question import Question

_VISITS_PER_PERIOD = 2000  # a large region is walked less often


@dataclass(slots=True, eq=False)
class Watch:
    """It outlasts the incarnation that began it. `place` gives its question, from a position."""

    id: int
    place: Callable[[Position], Question]
    margin: float
    on_changes: Callable[[list[Change]], None]
    view: View = field(default_factory=View)
    is_synced: bool | None = None  # None: nothing has been said yet
    placed_at: Position = ()
    follows_its_owner: bool = False
    round: Round | None = None
    is_urgent: bool = False  # the round follows an invalidation
    rest: float = 0.0
    is_invalid: bool = True
    changed: dict[int, Ref] = field(default_factory=dict)  # since the last round began
    rest_until: float = -math.inf
    renew_at: float = -math.inf


class Watches(Mechanism):
    def __init__(self, links: Links, walks: Walks) -> None:
        self._context = links.context
        self._table = links.table
        self._gap_proof = links.gap_proof
        self._tombstones = links.tombstones
        self._walks = walks
        self._watches: dict[int, Watch] = {}

    def __len__(self) -> int:
        return len(self._watches)

    def handlers(self) -> Handlers:
        return {Invalidation: self.on_invalidation}

    def start(
        self,
        place: Callable[[Position], Question],
        margin: float,
        on_changes: Callable[[list[Change]], None],
        *,
        follows_its_owner: bool = False,
    ) -> Watch:
        if len(self._watches) >= limits.WATCHES:
            raise Overloaded(f"this peer already has {limits.WATCHES} watches")
        watch = Watch(self._context.new_id(), place, margin, on_changes)
        watch.follows_its_owner = follows_its_owner
        self._watches[watch.id] = watch
        self._look(watch)
        return watch

    def cancel(self, watch: Watch) -> None:
        """Its leases run out by themselves."""
        if self._watches.pop(watch.id, None) and watch.round:
            watch.round.cancel()

    def take_over(self, old: "Watches") -> None:
        """From another incarnation of this peer."""
        for watch in list(old._watches.values()):
            old.cancel(watch)
            watch.round, watch.is_invalid, self._watches[watch.id] = None, True, watch
        self._context.wake_by(self._context.now)

    def on_invalidation(self, notice: Invalidation) -> None:
        if watch := self._watches.get(notice.watch):
            member = watch.view.members.get(notice.sender.identity)
            if (
                notice.why is not Why.CHANGED
                and member
                and member.peer.incarnation == notice.sender.incarnation
            ):
                reason = Reason.LEFT if notice.why is Why.LEFT else Reason.MOVED
                watch.view.farewells[notice.sender.identity] = reason
                if watch.round and reason is Reason.LEFT:
                    watch.round.note_departure(notice.sender.incarnation)
            if notice.why is Why.CHANGED and len(watch.changed) < limits.VISITS_IN_FLIGHT:
                watch.changed[notice.sender.incarnation] = notice.sender
            watch.is_invalid = True
            self._look_if_due(watch)

    def tick(self) -> None:
        context = self._context
        for watch in list(self._watches.values()):
            watch.rest_until = context.no_later(watch.rest_until, context.period)
            watch.renew_at = context.no_later(watch.renew_at, timing.WATCH_RENEWAL * context.period)
            if watch.round and not watch.round.is_running:
                watch.round.cancel()
                watch.round = None
            elif watch.round:
                watch.round.end_if_overdue()

    def poll(self) -> None:
        context = self._context
        if not self._watches or context.is_leaving:
            return
        is_cut_off = self._is_cut_off()
        for watch in list(self._watches.values()):
            if is_cut_off:
                watch.is_invalid = True
            if is_cut_off or watch.is_synced is False:
                self._report(watch, [], is_synced=False)
            watch.is_invalid |= watch.follows_its_owner and watch.placed_at != context.whereabouts
            self._look_if_due(watch)

    def _is_cut_off(self) -> bool:
        """Then invalidations may have been given up on."""
        sides = [side for side in SIDES if self._table.neighbours[side]]
        is_silent = bool(sides) and all(map(self._gap_proof.has_gone_silent, sides))
        return is_silent or self._context.state is State.ISOLATED

    def _has_given_up(self, peer: Ref) -> bool:
        """Only peers in the table are evicted. A long isolation gives up all the others."""
        context = self._context
        is_long_ago = context.now - self._table.evicted_at >= timing.WATCH_RENEWAL * context.period
        if is_long_ago and context.state is State.ISOLATED:
            return peer.identity != context.me.identity
        return self._tombstones.has_evicted(peer)

    def _look_if_due(self, watch: Watch) -> None:
        if watch.id not in self._watches:
            return
        if watch.round is None:
            if self._context.is_due(watch.rest_until if watch.is_invalid else watch.renew_at):
                self._look(watch)
        elif watch.is_synced is not None and (watch.is_urgent or watch.is_invalid):
            watch.round.refresh_if_held_up(watch.rest, watch.changed)

    def _look(self, watch: Watch) -> None:
        context = self._context
        question = watch.place(context.whereabouts)
        outer = question.region.widened(watch.margin)
        watch.placed_at = context.whereabouts
        watch.is_urgent, watch.is_invalid = watch.is_invalid, False
        done = partial(self._on_answer, watch, question, outer, context.now)
        lease = Lease(watch.id, context.me)
        changed, watch.changed = watch.changed, {}
        watch.round = Round(context, self._walks, Question(outer), lease, changed, done)
        watch.round.start()
        self._look_if_due(watch)

    def _on_answer(
        self,
        watch: Watch,
        question: Question,
        outer: Region,
        began: float,
        answer: Answer,
        is_last: bool,
    ) -> None:
        is_synced = answer.complete and not self._is_cut_off()
        # A walk that is held up may have met a peer before that was given up.
        met = [each for each in answer.matches if is_synced or not self._has_given_up(each.peer)]
        changes = list(watch.view.update(question, outer, met, complete=answer.complete))
        if is_last:
            self._plan_the_next_round(watch, began, answer)
            self._report(watch, changes, is_synced=is_synced)
        elif changes:
            watch.on_changes(changes)

    def _plan_the_next_round(self, watch: Watch, began: float, answer: Answer) -> None:
        context, period = self._context, self._context.period
        is_leased, watch.round = watch.round is not None and watch.round.is_leased, None
        watch.rest = rest = max(timing.WATCH_REST, answer.visited / _VISITS_PER_PERIOD) * period
        watch.rest_until = began + (rest if answer.complete else max(rest, period))
        # A peer that holds no lease says nothing of its changes, so it is asked each period.
        is_covered = answer.complete and is_leased
        watch.renew_at = began + max(rest, period * (timing.WATCH_RENEWAL if is_covered else 1))
        context.wake_by(watch.rest_until if watch.is_invalid else watch.renew_at)

    def _report(self, watch: Watch, changes: list[Change], *, is_synced: bool) -> None:
        if is_synced and not watch.is_synced:
            changes.append(Change(Kind.SYNCED))
        elif not is_synced and watch.is_synced is not False:
            changes.insert(0, Change(Kind.STALE))
        if not is_synced and any(self._has_given_up(m.peer) for m in watch.view.members.values()):
            changes += watch.view.lose(watch.place(watch.placed_at).region, self._has_given_up)
        watch.is_synced = is_synced
        if changes:
            watch.on_changes(changes)
