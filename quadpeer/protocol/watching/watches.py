"""The watcher's half: walk the region to fill a cache, and then keep that current.

Updates and farewells from the leases' holders go straight into the cache. Any other invalidation
starts a new walk. A slow periodic walk renews the leases, and covers any message that was lost.

While a walk is incomplete, or this peer is out of touch, the view is stale. An incomplete walk
proves nothing about a peer that it did not meet. But no complete one may ever come, so a member
that this peer has given up is lost even then.
"""

from collections.abc import Callable
from functools import partial

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.geometry.notation import Position
from quadpeer.geometry.regions import Region
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import State
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Invalidation, Lease, Update, Why
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.table import SIDES
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.collector import Answer, Match
from quadpeer.protocol.queries.walks import Walks
from quadpeer.protocol.watching.cache import Reason
from quadpeer.protocol.watching.leases import UPDATES_EDITION
from quadpeer.protocol.watching.rounds import Round
from quadpeer.protocol.watching.subscription import LocalWatch, Subscription
from quadpeer.protocol.watching.view import Change, View
from quadpeer.query.question import Question

_VISITS_PER_PERIOD = 2000  # a large region is walked less often


class Watches(Mechanism):
    def __init__(self, links: Links, walks: Walks) -> None:
        self._context = links.context
        self._table = links.table
        self._placement = links.placement
        self._tombstones = links.tombstones
        self._walks = walks
        self._subscriptions: dict[int, Subscription] = {}

    def __len__(self) -> int:
        return sum(len(each.watches) for each in self._subscriptions.values())

    def handlers(self) -> Handlers:
        return {Update: self.on_update, Invalidation: self.on_invalidation}

    def start(
        self,
        place: Callable[[Position], Question],
        margin: float,
        on_changes: Callable[[list[Change]], None],
        *,
        follows_its_owner: bool = False,
    ) -> LocalWatch:
        if len(self) >= limits.WATCHES:
            raise Overloaded(f"this peer already has {limits.WATCHES} watches")
        here = self._context.whereabouts
        watch = LocalWatch(place, margin, on_changes, View(place(here), margin))
        region = watch.region_at(here)
        for shared in self._subscriptions.values():
            is_alike = shared.follows_its_owner == follows_its_owner
            if is_alike and shared.watches[0].region_at(here) == region:
                watch.view.place(place(shared.placed_at))
                shared.add(watch)
                return watch
        new = Subscription(self._context.new_id(), [watch], follows_its_owner, here)
        self._subscriptions[new.id] = new
        self._walk(new)
        return watch

    def cancel(self, watch: LocalWatch) -> None:
        """The last watch ends its subscription, whose leases then run out by themselves."""
        for subscription in list(self._subscriptions.values()):
            if subscription.watches == [watch]:
                self._end(subscription)
            elif watch in subscription.watches:
                subscription.watches.remove(watch)

    def take_over(self, old: "Watches") -> None:
        """From another incarnation of this peer."""
        for subscription in list(old._subscriptions.values()):
            old._end(subscription)
            subscription.is_invalid, self._subscriptions[subscription.id] = True, subscription
        self._context.wake_by(self._context.now)

    def on_update(self, update: Update) -> None:
        if subscription := self._subscriptions.get(update.watch):
            match = Match.of(update.record)
            if not subscription.cache.why_gone(match.peer):
                subscription.cache.put(match)
                subscription.publish(subscription.is_synced)
            elif _is_within(subscription.covered, match):  # it is back, or the Update is late
                self._invalidate(subscription, match.peer)

    def on_invalidation(self, notice: Invalidation) -> None:
        subscription, sender = self._subscriptions.get(notice.watch), notice.sender
        if subscription is None:
            return
        needs_a_walk = notice.why is Why.CHANGED or sender.edition < UPDATES_EDITION
        if notice.why is Why.LEFT:
            subscription.cache.drop(sender, Reason.LEFT)
            subscription.publish(subscription.is_synced)
        elif notice.why is Why.MOVED and (last := subscription.cache.note_move(sender)):
            needs_a_walk |= _is_within(subscription.covered, last)
        if needs_a_walk:
            self._invalidate(subscription, sender if notice.why is Why.CHANGED else None)

    def tick(self) -> None:
        context, renewal = self._context, timing.WATCH_RENEWAL * self._context.period
        for subscription in list(self._subscriptions.values()):
            subscription.cache.age_tombstones(timing.LEASE_LIFE)
            subscription.rest_until = context.no_later(subscription.rest_until, context.period)
            subscription.renew_at = context.no_later(subscription.renew_at, renewal)
            if subscription.round and not subscription.round.is_running:
                subscription.round.cancel()
                subscription.round = None
            elif subscription.round:
                subscription.round.end_if_overdue()

    def poll(self) -> None:
        context = self._context
        if not self._subscriptions or context.is_leaving:
            return
        is_cut_off, here = self._is_cut_off(), context.whereabouts
        for subscription in list(self._subscriptions.values()):
            subscription.is_invalid |= is_cut_off
            if is_cut_off or subscription.is_synced is False:
                subscription.cache.drop_given_up(self._has_given_up)
                subscription.publish(is_synced=False)
            if subscription.follows_its_owner and subscription.placed_at != here:
                self._follow(subscription, here)
            self._walk_if_due(subscription)

    def _end(self, subscription: Subscription) -> None:
        del self._subscriptions[subscription.id]
        if subscription.round:
            subscription.round.cancel()
            subscription.round = None

    def _follow(self, subscription: Subscription, here: Position) -> None:
        if subscription.covers(here):
            subscription.move_to(here)
            subscription.publish(subscription.is_synced)
        elif subscription.round is None or subscription.walked_from != here:
            subscription.is_invalid = True

    def _is_cut_off(self) -> bool:
        """Then the holders may have given up on their messages."""
        sides = [side for side in SIDES if self._table.neighbours[side]]
        is_silent = bool(sides) and all(map(self._placement.has_gone_silent, sides))
        return is_silent or self._context.state is State.ISOLATED

    def _has_given_up(self, peer: Ref) -> bool:
        """Only peers in the table are evicted. A long isolation gives up all the others."""
        context = self._context
        is_long_ago = context.now - self._table.evicted_at >= timing.WATCH_RENEWAL * context.period
        if is_long_ago and context.state is State.ISOLATED:
            return peer.identity != context.me.identity
        return self._tombstones.has_evicted(peer)

    def _invalidate(self, subscription: Subscription, by: Ref | None) -> None:
        if by and len(subscription.invalidated_by) < limits.VISITS_IN_FLIGHT:
            subscription.invalidated_by[by.incarnation] = by
        subscription.is_invalid = True
        self._walk_if_due(subscription)

    def _walk_if_due(self, subscription: Subscription) -> None:
        if subscription.id not in self._subscriptions:
            return
        is_invalid = subscription.is_invalid
        if subscription.round is None:
            due_at = subscription.rest_until if is_invalid else subscription.renew_at
            if self._context.is_due(due_at):
                self._walk(subscription)
        elif subscription.is_synced is not None and (subscription.is_urgent or is_invalid):
            subscription.round.refresh_if_held_up(subscription.rest, subscription.invalidated_by)

    def _walk(self, subscription: Subscription) -> None:
        context, here = self._context, self._context.whereabouts
        region = subscription.region_at(here)
        subscription.is_urgent, subscription.is_invalid = subscription.is_invalid, False
        subscription.walked_from = here
        done = partial(self._on_answer, subscription, region, context.now)
        lease, cache = Lease(subscription.id, context.me), subscription.cache
        changed, subscription.invalidated_by = subscription.invalidated_by, {}
        subscription.round = Round(context, self._walks, region, lease, cache, changed, done)
        subscription.round.start()
        self._walk_if_due(subscription)

    def _on_answer(
        self,
        subscription: Subscription,
        region: Region,
        began: float,
        answer: Answer,
        is_last: bool,
    ) -> None:
        is_synced, here = answer.complete and not self._is_cut_off(), self._context.whereabouts
        subscription.covered = region
        if subscription.follows_its_owner:
            subscription.move_to(here if subscription.covers(here) else subscription.walked_from)
        if not is_synced:  # a walk that is held up may have met a peer before that was given up
            subscription.cache.drop_given_up(self._has_given_up)
        if is_last:
            self._plan_the_next_round(subscription, began, answer)
        subscription.publish(is_synced if is_last else subscription.is_synced)

    def _plan_the_next_round(
        self, subscription: Subscription, began: float, answer: Answer
    ) -> None:
        context, period = self._context, self._context.period
        is_leased = subscription.round is not None and subscription.round.is_leased
        subscription.round = None
        rest = max(timing.WATCH_REST, answer.visited / _VISITS_PER_PERIOD) * period
        subscription.rest = rest
        subscription.rest_until = began + (rest if answer.complete else max(rest, period))
        # A peer that holds no lease says nothing of its changes, so it is asked each period.
        periods = timing.WATCH_RENEWAL if answer.complete and is_leased else 1
        subscription.renew_at = began + max(rest, periods * period)
        context.wake_by(context.now)


def _is_within(region: Region | None, match: Match) -> bool:
    return region is None or region.rank(match.position) is not None
