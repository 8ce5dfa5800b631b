"""Reliable delivery. The paper's channels lose nothing, and UDP does.

A lost Linearize could take with it the only reference that connects two parts of the overlay
(invariant 1). So the message travels in an Envelope, which is retransmitted until it is
acknowledged, and the recipient drops duplicates. If the recipient becomes unreachable or leaves,
the message *bounces*: the sender handles it again itself, and so routes it through another peer.
"""

from dataclasses import replace

from quadpeer import limits
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import (
    Ack,
    Content,
    Envelope,
    Leave,
    Linearize,
    Profile,
    QLinearize,
    Search,
    Step,
    Sublease,
)
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.retransmission import Retransmitter, Timer
from quadpeer.protocol.links.round_trips import RoundTrips


@struct
class _Unacknowledged:
    to: Ref
    envelope: Envelope
    sent_at: float
    timer: Timer


class ReliableSender(Mechanism):
    def __init__(
        self,
        context: Context,
        detector: Detector,
        round_trips: RoundTrips,
        retransmitter: Retransmitter,
    ) -> None:
        self._context = context
        self._detector = detector
        self._round_trips = round_trips
        self._retransmitter = retransmitter
        self._pending: dict[int, _Unacknowledged] = {}
        # The tickets of pending Linearize messages, so that the same one is not sent twice.
        self._delegations: dict[tuple[int, int] | None, int] = {}
        # The tickets received, in two generations: dropping the older never loses a recent one.
        self.latest_sender: Ref | None = None  # of the envelope whose content is being handled
        self._receipts: set[int] = set()
        self._older_receipts: set[int] = set()

    def __len__(self) -> int:
        return len(self._pending)

    def handlers(self) -> Handlers:
        return {Envelope: self.on_envelope, Ack: self._on_ack}

    def is_delegating(self) -> bool:
        """Whether a reference that this peer has passed on is still unacknowledged."""
        return any(self._delegations)

    def deliver(self, to: Ref, content: Content) -> None:
        context = self._context
        if len(self._pending) >= limits.ENVELOPES:
            context.counters["parcels_sent_unacknowledged"] += 1
            context.send(to, content)
            return
        delegation = _delegation(to, content)
        earlier = self._pending.get(self._delegations.get(delegation, -1))
        if (
            delegation
            and earlier
            and _delegation(earlier.to, earlier.envelope.content) == delegation
        ):
            return
        envelope = Envelope(context.new_id(), context.me, content)
        self._delegations[delegation] = envelope.ticket
        self._pending[envelope.ticket] = entry = _Unacknowledged(to, envelope, context.now, Timer())
        self._retransmitter.send(entry.timer, to, envelope)

    def on_envelope(self, envelope: Envelope) -> None:
        if self.accept(envelope):
            self.latest_sender = envelope.sender
            self._context.to_self.append(envelope.content)

    def accept(self, envelope: Envelope) -> bool:
        """Acknowledge an envelope, and say whether it is new."""
        self._context.send(envelope.sender, Ack(envelope.ticket))
        if envelope.ticket in self._receipts or envelope.ticket in self._older_receipts:
            return False
        if len(self._receipts) >= limits.RECEIPTS:
            self._age_receipts()
        self._receipts.add(envelope.ticket)
        return True

    def acknowledge(self, ticket: int) -> Ref | None:
        """Stop retransmitting an envelope. Returns its recipient, if it was pending."""
        entry = self._pending.get(ticket)
        if entry is None:
            return None
        self._release(ticket)
        if entry.timer.tries == 1:  # Karn's rule: an ack may answer any of several copies
            self._round_trips.note(entry.to, entry.sent_at)
        return entry.to

    def recall(self, gone: Ref) -> None:
        """Bounce everything addressed to a peer that is no longer there."""
        for entry in list(self._pending.values()):
            if entry.to.incarnation == gone.incarnation:
                self._bounce(entry)

    def tick(self) -> None:
        self._age_receipts()
        self._pending = {entry.envelope.ticket: entry for entry in self._pending.values()}
        self._delegations.clear()
        for entry in self._pending.values():
            entry.timer.tries = max(entry.timer.tries, 1)
            self._retransmitter.repair(entry.timer, entry.to)
            self._delegations[_delegation(entry.to, entry.envelope.content)] = entry.envelope.ticket

    def poll(self) -> None:
        context = self._context
        for entry in list(self._pending.values()):
            if entry.timer.tries > 1 and self._detector.is_unreachable(entry.to):
                self._bounce(entry)
            elif context.is_due(entry.timer.due_at):
                self._detector.suspect(entry.to)  # at the first loss, so that it bounces soon
                context.counters["parcels_resent"] += 1
                self._retransmitter.send(entry.timer, entry.to, entry.envelope)

    def _on_ack(self, ack: Ack) -> None:
        self.acknowledge(ack.ticket)

    def _age_receipts(self) -> None:
        self._older_receipts, self._receipts = self._receipts, set()

    def _release(self, ticket: int) -> None:
        if entry := self._pending.pop(ticket, None):
            self._delegations.pop(_delegation(entry.to, entry.envelope.content), None)

    def _bounce(self, entry: _Unacknowledged) -> None:
        self._release(entry.envelope.ticket)
        match content := entry.envelope.content:
            case Search():
                self._context.to_self.append(replace(content, hops=content.hops - 1))
            case Leave() | Profile() | Sublease():
                pass  # it was meant only for that peer
            case QLinearize(step=Step.ANSWER | Step.VACANT | Step.HINT):
                pass  # and so are these
            case _:
                self._context.to_self.append(content)


def _delegation(to: Ref, content: Content) -> tuple[int, int] | None:
    return (to.incarnation, content.peer.incarnation) if type(content) is Linearize else None
