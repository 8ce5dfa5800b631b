"""Payloads: repeated until acknowledged, and handed to the application at most once.

A recipient remembers the payloads it has had, up to a bound. Each Deliver quotes a stamp from the
recipient's own clock. When it forgets a payload it refuses every stamp as old as that one's, so
not even a recording played much later is delivered twice.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.protocol.context import Context
from quadpeer.protocol.events import PayloadReceived, State
from quadpeer.protocol.messages import Deliver, Delivered
from quadpeer.protocol.region_query import Match

# Called once, with those who acknowledged.
OnDelivered: TypeAlias = Callable[[list[Match]], None]


@dataclass(slots=True)
class _Mailing:
    payload_id: int
    payload: bytes
    waiting: list[Match]
    deadline: float
    done: OnDelivered
    id: int
    resend_at: float = math.inf
    in_flight: dict[int, Match] = field(default_factory=dict)
    acknowledged: list[Match] = field(default_factory=list)


class Delivery:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._mailings: dict[int, _Mailing] = {}
        self._received: dict[int, float] = {}  # oldest first
        self._forgotten_until = -math.inf

    def __len__(self) -> int:
        return len(self._mailings) + len(self._received)

    def start(
        self, to: list[Match], payload_id: int, payload: bytes, timeout: float, done: OnDelivered
    ) -> int:
        context = self._context
        if len(self._mailings) >= limits.REGION_QUERIES:
            raise Overloaded(f"this peer already has {limits.REGION_QUERIES} payloads in flight")
        deadline = context.now + timeout
        mailing = _Mailing(payload_id, payload, to[::-1], deadline, done, context.new_id())
        mailing.resend_at = context.now + context.retry
        self._mailings[mailing.id] = mailing
        context.wake_by(min(mailing.resend_at, deadline))
        self._advance(mailing, limits.VISITS_IN_FLIGHT)
        return mailing.id

    def cancel(self, mailing_id: int) -> None:
        self._mailings.pop(mailing_id, None)

    def on_deliver(self, deliver: Deliver) -> None:
        context, received = self._context, self._received
        if deliver.payload_id not in received:
            fresh = self._forgotten_until < deliver.stamp <= context.now
            if not fresh or context.state is State.LEAVING:
                context.counters["payloads_refused"] += 1
                return
            context.counters["payloads_received"] += 1
            context.events.append(PayloadReceived(deliver.sender, deliver.payload))
        received[deliver.payload_id] = max(
            received.get(deliver.payload_id, -math.inf), min(deliver.stamp, context.now)
        )
        if len(received) > limits.DELIVERIES_REMEMBERED:
            self._forgotten_until = max(self._forgotten_until, received.pop(next(iter(received))))
        context.send(deliver.sender, Delivered(deliver.id))

    def on_delivered(self, receipt: Delivered) -> None:
        for mailing in self._mailings.values():
            if match := mailing.in_flight.pop(receipt.id, None):
                mailing.acknowledged.append(match)
                self._advance(mailing, 1)
                return

    def poll(self) -> None:
        context = self._context
        for mailing in list(self._mailings.values()):
            if context.is_due(mailing.deadline):
                self._finish(mailing)
            elif context.is_due(mailing.resend_at):
                mailing.resend_at = context.now + context.retry
                context.wake_by(mailing.resend_at)
                for delivery_id in mailing.in_flight:
                    self._send(mailing, delivery_id)
                # Silent recipients must not use up the window for good.
                self._advance(mailing, int(len(mailing.in_flight) < 4 * limits.VISITS_IN_FLIGHT))

    def _advance(self, mailing: _Mailing, room: int) -> None:
        for _ in range(min(room, len(mailing.waiting))):
            delivery_id = self._context.new_id()
            mailing.in_flight[delivery_id] = mailing.waiting.pop()
            self._send(mailing, delivery_id)
        if not mailing.in_flight:
            self._finish(mailing)

    def _send(self, mailing: _Mailing, delivery_id: int) -> None:
        context, to = self._context, mailing.in_flight[delivery_id]
        deliver = Deliver(delivery_id, context.me, mailing.payload_id, to.stamp, mailing.payload)
        context.send(to.peer, deliver)

    def _finish(self, mailing: _Mailing) -> None:
        del self._mailings[mailing.id]
        mailing.done(sorted(mailing.acknowledged))
