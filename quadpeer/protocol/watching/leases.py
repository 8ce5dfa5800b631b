"""The watched peer's half: a visit leaves a lease, whose holder tells the watcher of any change.

A change is a move, new tags or services, a leave, or another list neighbour, which covers joins and
crashes. An invalidation only says to look again, so one is enough until the next visit renews the
lease.
"""

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.messages import Ask, Invalidation, Lease, Report, Visit, Why
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.extension import Extension
from quadpeer.protocol.queries.reports import room_in
from quadpeer.protocol.watching.collector import LeaseCollector


@struct
class HeldLease:
    lease: Lease
    seen: object  # this peer, as the watcher last saw it
    renewed_at: float
    notified: Why | None = None


class Leases(Extension):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._table = links.table
        self._reliable = links.reliable
        self._held: dict[int, HeldLease] = {}  # by the watch's id

    def __len__(self) -> int:
        return len(self._held)

    def on_visit(self, visit: Visit, report: Report) -> None:
        if not visit.lease:
            return
        report.is_leased = self._grant(visit.lease) if visit.first_page else True
        key, neighbours = self._context.me.key, filter(None, self._table.neighbours)
        monitor = min(neighbours, key=lambda w: w.key ^ key, default=None)
        if visit.first_page and monitor and monitor.size <= room_in(report, self._context.bits):
            report.monitor = monitor

    def collector_for(self, ask: Ask) -> LeaseCollector | None:
        return LeaseCollector(ask.question, ask.lease) if ask.lease else None

    def _grant(self, lease: Lease) -> bool:
        if lease.watch not in self._held and len(self._held) >= limits.LEASES:
            self._context.counters["leases_refused"] += 1
            return False
        self._held[lease.watch] = HeldLease(lease, self._appearance(), self._context.now)
        if self._context.is_leaving:
            self.poll()
        return True

    def tick(self) -> None:
        now, life = self._context.now, timing.LEASE_LIFE * self._context.period
        for watch in [w for w, held in self._held.items() if not 0 <= now - held.renewed_at < life]:
            del self._held[watch]

    def poll(self) -> None:
        context = self._context
        if not self._held:
            return
        appearance, why = self._appearance(), Why.CHANGED
        if context.is_leaving:
            why = Why.MOVED if context.is_superseded else Why.LEFT
        for held in self._held.values():
            if held.notified is not why and (why is not Why.CHANGED or held.seen != appearance):
                held.notified = why
                self._reliable.deliver(
                    held.lease.watcher, Invalidation(held.lease.watch, context.me, why)
                )

    def _appearance(self) -> object:
        context = self._context
        neighbours = [w and w.incarnation for w in self._table.neighbours]
        return context.position, dict(context.tags), dict(context.services), neighbours
