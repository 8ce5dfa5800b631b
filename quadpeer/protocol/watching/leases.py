"""The watched peer's half: a visit leaves a lease, whose holder tells the watcher of each change.

- When it moves, or its tags or services change, it sends an Update with its own record.
- When a peer joins beside it in the list, it sends that peer a Sublease, which prompts an Update.
- When it leaves, it says farewell with an Invalidation, and subleases to both its neighbours.
- When a list neighbour crashes, it sends an Invalidation, and the watcher walks again.

A walk visits a peer beside each gap of the list in its region. Subleases keep that true between
walks, so a peer cannot join there unnoticed. Where a released peer is involved, which knows neither
Updates nor Subleases, an Invalidation takes their place. One is enough until the next visit.
"""

from dataclasses import field

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.mechanism import Handlers
from quadpeer.protocol.base.messages import (
    Ask,
    Invalidation,
    Lease,
    PeerRecord,
    Report,
    Sublease,
    Update,
    Visit,
    Why,
)
from quadpeer.protocol.base.refs import Ref, same
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.queries.reports import room_in
from quadpeer.protocol.queries.visits import is_known_silent
from quadpeer.protocol.watching.collector import LeaseCollector

UPDATES_EDITION = 2  # the first that knows Updates and Subleases
_UPDATE_BYTES = limits.MESSAGE_BYTES - 32


@struct
class HeldLease:
    lease: Lease
    expires_at: float
    low: int  # a peer with a key between these two is new to the watcher
    high: int
    told_at: float  # by an Update or a report
    has_news: bool = False
    invalidated: set[Why] = field(default_factory=set)


class Leases(Extension):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._placement = links.placement
        self._table = links.table
        self._links = links
        self._held: dict[int, HeldLease] = {}  # by the watch's id
        # As they were last seen while a lease was held:
        self._neighbours: list[Ref | None] = [None, None]
        self._appearance: object = None

    def __len__(self) -> int:
        return len(self._held)

    def handlers(self) -> Handlers:
        return {Sublease: self.on_sublease}

    def on_visit(self, visit: Visit, report: Report) -> None:
        if not visit.lease:
            return
        report.is_leased = self._renew(visit.lease) if visit.first_page else True
        key, neighbours = self._context.me.key, filter(None, self._table.neighbours)
        monitor = min(neighbours, key=lambda w: w.key ^ key, default=None)
        if visit.first_page and monitor and monitor.size <= room_in(report, self._context.bits):
            report.monitor = monitor

    def collector_for(self, ask: Ask) -> LeaseCollector | None:
        return LeaseCollector(ask.question, ask.lease) if ask.lease else None

    def on_sublease(self, sublease: Sublease) -> None:
        context, lease = self._context, sublease.lease
        is_new = lease.watch not in self._held or sublease.low < context.me.key < sublease.high
        if held := self._hold(lease, sublease.seconds):
            held.low, held.high = min(held.low, sublease.low), max(held.high, sublease.high)
            held.has_news |= is_new
            context.wake_by(context.now)
        else:
            self._links.reliable.deliver(
                lease.watcher, Invalidation(lease.watch, context.me, Why.CHANGED)
            )

    def tick(self) -> None:
        now, life = self._context.now, timing.LEASE_LIFE * self._context.period
        for watch, held in list(self._held.items()):
            held.told_at = self._context.no_later(held.told_at)
            if not 0 < held.expires_at - now <= 2 * life:
                del self._held[watch]

    def poll(self) -> None:
        if not self._held:
            return
        self._note_changes()
        for held in self._held.values():
            if self._context.is_leaving:
                self._say_farewell(held)
            elif self._placement.phase.vouches:  # only then are its neighbours the true ones
                self._cover_new_neighbours(held)
                if held.has_news:
                    self._update(held)

    def _hold(self, lease: Lease, seconds: float) -> HeldLease | None:
        context, held = self._context, self._held.get(lease.watch)
        if not held and len(self._held) >= limits.LEASES:
            context.counters["leases_refused"] += 1
            return None
        self._note_changes()
        expires_at = context.now + min(seconds, timing.LEASE_LIFE * context.period)
        if not held:
            key, long_ago = context.me.key, context.now - context.period
            held = self._held[lease.watch] = HeldLease(lease, expires_at, key, key, long_ago)
        elif expires_at >= held.expires_at:  # a watcher that moves renews under a new reference
            held.lease, held.expires_at = lease, expires_at
        held.invalidated.discard(Why.CHANGED)
        return held

    def _renew(self, lease: Lease) -> bool:
        context = self._context
        if held := self._hold(lease, timing.LEASE_LIFE * context.period):
            held.told_at = context.now
            held.low, held.high = self._neighbours_keys()
            if context.is_leaving:
                self._say_farewell(held)
        return held is not None

    def _note_changes(self) -> None:
        context, neighbours = self._context, self._table.neighbours
        appearance = context.position, dict(context.own.tags), dict(context.own.services)
        has_lost_one = any(map(self._is_loss, self._neighbours, neighbours))
        for held in self._held.values():
            held.has_news |= appearance != self._appearance
            if has_lost_one:
                self._invalidate(held, Why.CHANGED)
        self._appearance, self._neighbours = appearance, list(neighbours)

    def _is_loss(self, old: Ref | None, new: Ref | None) -> bool:
        """Whether a neighbour has gone with no farewell, and not just made way for a closer one."""
        key, tombstones = self._context.me.key, self._links.tombstones
        if old is None or (new and same(old, new)):
            return False
        if new and new.key == old.key:  # it has restarted
            return True
        if old in tombstones:
            return tombstones.has_evicted(old)
        return new is None or abs(new.key - key) > abs(old.key - key)

    def _neighbours_keys(self) -> tuple[int, int]:
        left, right = self._table.neighbours
        return left.key if left else 0, right.key if right else (1 << self._context.bits) - 1

    def _cover_new_neighbours(self, held: HeldLease) -> None:
        """Several peers may have joined in one gap, so each passes the lease on within it."""
        (left, right), key = self._table.neighbours, self._context.me.key
        if left and held.low < left.key < key:
            self._sublease(held, left, held.low, key)
        if right and key < right.key < held.high:
            self._sublease(held, right, key, held.high)
        held.low, held.high = self._neighbours_keys()

    def _say_farewell(self, held: HeldLease) -> None:
        context, (low, high) = self._context, self._neighbours_keys()
        why = Why.MOVED if context.is_superseded else Why.LEFT
        if why not in held.invalidated or (held.low, held.high) != (low, high):
            for neighbour in filter(None, self._table.neighbours):
                self._sublease(held, neighbour, neighbour.key, neighbour.key)
        held.low, held.high = low, high
        self._invalidate(held, why)

    def _sublease(self, held: HeldLease, to: Ref, low: int, high: int) -> None:
        context = self._context
        if min(map(context.edition_towards, (to, held.lease.watcher))) < UPDATES_EDITION:
            self._invalidate(held, Why.CHANGED)
        elif (seconds := held.expires_at - context.now) > 0:
            self._links.reliable.deliver(to, Sublease(held.lease, seconds, low, high))

    def _update(self, held: HeldLease) -> None:
        """The pause bounds the traffic, and gives each record a later stamp than the last."""
        context, watcher = self._context, held.lease.watcher
        services = context.own.services or None
        record = PeerRecord(context.me, context.own.tags, context.now, services, context.position)
        is_too_long = context.me.size + record.size > _UPDATE_BYTES
        if is_too_long or context.edition_towards(watcher) < UPDATES_EDITION:
            held.has_news = False
            self._invalidate(held, Why.CHANGED)
        elif not is_known_silent(self._links, watcher) and context.is_due(
            held.told_at + timing.WATCH_REST * context.period
        ):
            held.has_news, held.told_at = False, context.now
            self._links.reliable.deliver(watcher, Update(held.lease.watch, record))

    def _invalidate(self, held: HeldLease, why: Why) -> None:
        if why not in held.invalidated:
            held.invalidated.add(why)
            notice = Invalidation(held.lease.watch, self._context.me, why)
            self._links.reliable.deliver(held.lease.watcher, notice)
