"""Delivering a payload: repeated until acknowledged, and handed to the application at most once.

A recipient remembers the ids of the payloads that it has had, up to a bound. Each Deliver quotes a
stamp from the recipient's own clock. When the recipient forgets a payload, it refuses every stamp
as old as that one's, so not even a replay much later is delivered twice.
"""

import math
from collections.abc import Callable
from dataclasses import field
from typing import TypeAlias

from quadpeer import limits
from quadpeer.protocol.base.events import PayloadReceived
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Deliver, Delivered
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.links.retransmission import Timer
from quadpeer.protocol.queries.collector import Match

_DELIVER_BYTES = 36  # of ids, the stamp and lengths

# Called once, with those who acknowledged.
OnDelivered: TypeAlias = Callable[[list[Match]], None]


@struct
class _Copy:
    """The payload on its way to one recipient."""

    to: Match
    timer: Timer = field(default_factory=Timer)


@struct
class _Batch:
    """One payload, for all its recipients."""

    payload_id: int
    payload: bytes
    waiting: list[Match]
    deadline: float
    done: OnDelivered
    id: int
    in_flight: dict[int, _Copy] = field(default_factory=dict)
    acknowledged: list[Match] = field(default_factory=list)


@struct
class _Memory:
    received: dict[int, float] = field(default_factory=dict)  # oldest first
    forgotten_until: float = -math.inf


class Delivery(Mechanism):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._retransmitter = links.retransmitter
        self._batches: dict[int, _Batch] = {}
        self._memory = links.context.own.part(_Memory)

    def __len__(self) -> int:
        return len(self._batches) + len(self._memory.received)

    def handlers(self) -> Handlers:
        return {Deliver: self.on_deliver, Delivered: self.on_delivered}

    def start(
        self, to: list[Match], payload_id: int, payload: bytes, timeout: float, done: OnDelivered
    ) -> int:
        context = self._context
        deadline = context.now + timeout
        batch = _Batch(payload_id, payload, to[::-1], deadline, done, context.new_id())
        self._batches[batch.id] = batch
        context.wake_by(deadline)
        self._advance(batch)
        return batch.id

    def cancel(self, batch_id: int) -> None:
        self._batches.pop(batch_id, None)

    def on_deliver(self, deliver: Deliver) -> None:
        context, received = self._context, self._memory.received
        if deliver.payload_id not in received:
            fresh = self._memory.forgotten_until < deliver.stamp <= context.now
            if not fresh or (context.is_leaving and not context.is_superseded):
                context.counters["payloads_refused"] += 1
                return
            context.counters["payloads_received"] += 1
            context.events.append(
                PayloadReceived(deliver.sender, deliver.payload, deliver.position)
            )
        received[deliver.payload_id] = max(
            received.get(deliver.payload_id, -math.inf), min(deliver.stamp, context.now)
        )
        if len(received) > limits.DELIVERIES_REMEMBERED:
            self._memory.forgotten_until = max(
                self._memory.forgotten_until, received.pop(next(iter(received)))
            )
        context.send(deliver.sender, Delivered(deliver.id))

    def on_delivered(self, receipt: Delivered) -> None:
        for batch in self._batches.values():
            if copy := batch.in_flight.pop(receipt.id, None):
                batch.acknowledged.append(copy.to)
                self._advance(batch)
                return

    def tick(self) -> None:
        self._memory.forgotten_until = self._context.no_later(self._memory.forgotten_until)

    def poll(self) -> None:
        context = self._context
        for batch in list(self._batches.values()):
            if context.is_due(batch.deadline):
                self._finish(batch)
                continue
            for copy_id, copy in batch.in_flight.items():
                if context.is_due(copy.timer.due_at):
                    self._send(batch, copy_id)
            self._advance(batch)

    def _advance(self, batch: _Batch) -> None:
        # Only first tries use the window, so silent recipients hold up no others, up to a bound.
        in_flight, window = batch.in_flight, limits.PAYLOADS_IN_FLIGHT
        first_tries = sum(copy.timer.tries == 1 for copy in in_flight.values())
        for _ in range(min(window - first_tries, 4 * window - len(in_flight), len(batch.waiting))):
            copy_id = self._context.new_id()
            in_flight[copy_id] = _Copy(batch.waiting.pop())
            self._send(batch, copy_id)
        if not in_flight:
            self._finish(batch)

    def _send(self, batch: _Batch, copy_id: int) -> None:
        context, copy = self._context, batch.in_flight[copy_id]
        to, stamp = copy.to.peer, copy.to.stamp
        deliver = Deliver(copy_id, context.me, batch.payload_id, stamp, batch.payload)
        size = _DELIVER_BYTES + context.me.size + len(batch.payload)
        if context.position and size + 9 * len(context.position) <= limits.MESSAGE_BYTES:
            deliver.position = context.position
        self._retransmitter.send(copy.timer, to, deliver)

    def _finish(self, batch: _Batch) -> None:
        del self._batches[batch.id]
        batch.done(sorted(batch.acknowledged))
