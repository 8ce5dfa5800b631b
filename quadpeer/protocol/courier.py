"""Acknowledged delegation. The paper's channels lose nothing, and UDP does.

Invariant 1: no reference that holds the graph together is lost. The courier keeps a message until
its recipient acknowledges it. If the recipient falls silent or leaves, the message *bounces*: its
own sender handles it afresh, and so routes it through someone else.
"""

from collections.abc import Callable
from dataclasses import dataclass

from quadpeer import limits
from quadpeer.protocol import timing
from quadpeer.protocol.context import Context
from quadpeer.protocol.detector import Detector
from quadpeer.protocol.messages import Ack, Content, Linearize, Parcel
from quadpeer.protocol.refs import Ref


@dataclass(slots=True)
class _Unacknowledged:
    to: Ref
    parcel: Parcel
    resend_at: float
    tries: int = 1


class Courier:
    def __init__(
        self, context: Context, detector: Detector, bounce: Callable[[Ref, Content], None]
    ) -> None:
        self._context = context
        self._detector = detector
        self._bounce = bounce
        self._pending: dict[int, _Unacknowledged] = {}
        self._delegations: set[tuple[int, int]] = set()
        # Two generations, so that forgetting is cheap and never takes the newest.
        self._receipts: set[int] = set()
        self._older_receipts: set[int] = set()

    def __len__(self) -> int:
        return len(self._pending)

    def deliver(self, to: Ref, content: Content) -> None:
        context = self._context
        if len(self._pending) >= limits.PARCELS:
            context.counters["parcels_sent_unacknowledged"] += 1
            context.send(to, content)
            return
        if type(content) is Linearize:
            delegation = to.instance, content.peer.instance
            if delegation in self._delegations:
                return
            self._delegations.add(delegation)
        parcel = Parcel(context.new_id(), context.me, content)
        self._pending[parcel.ticket] = _Unacknowledged(to, parcel, context.now + context.retry)
        context.wake_by(context.now + context.retry)
        context.send(to, parcel)

    def accept(self, parcel: Parcel) -> bool:
        """Acknowledge a parcel, and say whether it is new."""
        self._context.send(parcel.sender, Ack(parcel.ticket))
        if parcel.ticket in self._receipts or parcel.ticket in self._older_receipts:
            return False
        if len(self._receipts) >= limits.RECEIPTS:
            self.age_receipts()
        self._receipts.add(parcel.ticket)
        return True

    def age_receipts(self) -> None:
        self._older_receipts, self._receipts = self._receipts, set()

    def acknowledge(self, ticket: int) -> Ref | None:
        """Let go of a parcel. Returns who had it."""
        entry = self._pending.pop(ticket, None)
        if entry is None:
            return None
        if type(content := entry.parcel.content) is Linearize:
            self._delegations.discard((entry.to.instance, content.peer.instance))
        return entry.to

    def recall(self, gone: Ref) -> None:
        """Bounce everything addressed to a peer that is no longer there."""
        for entry in list(self._pending.values()):
            if entry.to.instance == gone.instance:
                self._take_back(entry)

    def poll(self) -> None:
        context = self._context
        for entry in list(self._pending.values()):
            if entry.tries > 1 and self._detector.shuns(entry.to):
                self._take_back(entry)
            elif context.is_due(entry.resend_at):
                self._detector.suspect(entry.to)
                context.counters["parcels_resent"] += 1
                context.send(entry.to, entry.parcel)
                entry.tries += 1
                entry.resend_at = context.now + timing.backoff(entry.tries) * context.retry
                context.wake_by(entry.resend_at)

    def _take_back(self, entry: _Unacknowledged) -> None:
        self.acknowledge(entry.parcel.ticket)
        self._bounce(entry.to, entry.parcel.content)
