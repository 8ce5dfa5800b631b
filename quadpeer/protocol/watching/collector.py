"""The collector of a watch's walks. It leaves a lease with each peer that the walk visits."""

from collections.abc import Hashable
from typing import Self

from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.messages import Ask, Lease, Report, Results, Visit
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.queries.collector import Collector
from quadpeer.query.question import Question


class LeaseCollector(Collector):
    """It keeps every incarnation that it meets, wherever that is. The watch needs the latest record
    of a peer that moves, and the position of one that has left the region."""

    def __init__(self, question: Question, lease: Lease) -> None:
        super().__init__(question)
        self.ask_bytes = 10 + lease.watcher.size
        self.is_leased = True  # every visited peer holds the lease
        self._lease = lease
        self._monitors: list[Ref] = []

    def fresh(self) -> Self:
        return type(self)(self.question, self._lease)

    def prepare_visit(self, visit: Visit) -> None:
        visit.lease = self._lease

    def prepare_ask(self, ask: Ask) -> None:
        ask.lease = self._lease

    def prepare_results(self, results: Results) -> None:
        results.is_leased = self.is_leased

    def on_report(self, report: Report) -> None:
        super().on_report(report)
        self.is_leased &= report.is_leased
        position = report.position or report.peer.position
        if report.monitor and self.question.region.rank(position) is not None:
            self._monitors.append(report.monitor)

    def on_results(self, results: Results) -> None:
        super().on_results(results)
        self.is_leased &= results.is_leased

    def take_follow_ups(self) -> list[Ref]:
        """A member's crash is reported only if one of its list neighbours holds the lease too."""
        monitors, self._monitors = self._monitors, []
        return monitors

    def rank(self, position: Position) -> float:
        return 0.0

    def identifiers(self, peer: Ref) -> tuple[Hashable, ...]:
        return (peer.incarnation,)
