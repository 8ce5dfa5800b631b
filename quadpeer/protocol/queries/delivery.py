"""Payloads: repeated until acknowledged, and handed to the application at most once.

A recipient remembers the payloads it has had, up to a bound. Each Deliver quotes a stamp from the
recipient's own clock. When it forgets a payload it refuses every stamp as old as that one's, so
not even a recording played much later is delivered twice.
"""

import math
from collections.abc import Callable
from dataclasses import field
from typing import TypeAlias

from quadpeer import limits
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import PayloadReceived
from quadpeer.protocol.base.mechanism import Handlers, Mechanism
from quadpeer.protocol.base.messages import Deliver, Delivered
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.links import Links
from quadpeer.protocol.queries.region_query import Match

_DELIVER_BYTES = 36  # of ids, the stamp and lengths

# Called once, with those who acknowledged.
OnDelivered: TypeAlias = Callable[[list[Match]], None]


@struct
class _Letter:
    to: Match
    resend_at: float = 0.0
    tries: int = 0


@struct
class _Mailing:
    payload_id: int
    payload: bytes
    waiting: list[Match]
    deadline: float
    done: OnDelivered
    id: int
    in_flight: dict[int, _Letter] = field(default_factory=dict)
    acknowledged: list[Match] = field(default_factory=list)


@struct
class _Memory:
    received: dict[int, float] = field(default_factory=dict)  # oldest first
    forgotten_until: float = -math.inf


class Delivery(Mechanism):
    def __init__(self, links: Links) -> None:
        self._context = links.context
        self._detector = links.detector
        self._round_trips = links.round_trips
        self._mailings: dict[int, _Mailing] = {}
        self._memory = _Memory()

    def __len__(self) -> int:
        return len(self._mailings) + len(self._memory.received)

    def handlers(self) -> Handlers:
        return {Deliver: self.on_deliver, Delivered: self.on_delivered}

    def start(
        self, to: list[Match], payload_id: int, payload: bytes, timeout: float, done: OnDelivered
    ) -> int:
        context = self._context
        deadline = context.now + timeout
        mailing = _Mailing(payload_id, payload, to[::-1], deadline, done, context.new_id())
        self._mailings[mailing.id] = mailing
        context.wake_by(deadline)
        self._advance(mailing)
        return mailing.id

    def inherit(self, earlier: "Delivery") -> None:
        """Share the memory of another instance of this peer, which is on the same clock."""
        self._memory = earlier._memory

    def cancel(self, mailing_id: int) -> None:
        self._mailings.pop(mailing_id, None)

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
        for mailing in self._mailings.values():
            if letter := mailing.in_flight.pop(receipt.id, None):
                mailing.acknowledged.append(letter.to)
                self._advance(mailing)
                return

    def tick(self) -> None:
        self._memory.forgotten_until = self._context.no_later(self._memory.forgotten_until)

    def poll(self) -> None:
        context = self._context
        for mailing in list(self._mailings.values()):
            if context.is_due(mailing.deadline):
                self._finish(mailing)
                continue
            for letter_id, letter in mailing.in_flight.items():
                if context.is_due(letter.resend_at):
                    self._send(mailing, letter_id)
            self._advance(mailing)

    def _advance(self, mailing: _Mailing) -> None:
        # Silent recipients do not use up the window, within a bound.
        in_flight, window = mailing.in_flight, limits.PAYLOADS_IN_FLIGHT
        prompt = sum(letter.tries == 1 for letter in in_flight.values())
        for _ in range(min(window - prompt, 4 * window - len(in_flight), len(mailing.waiting))):
            letter_id = self._context.new_id()
            in_flight[letter_id] = _Letter(mailing.waiting.pop())
            self._send(mailing, letter_id)
        if not in_flight:
            self._finish(mailing)

    def _send(self, mailing: _Mailing, letter_id: int) -> None:
        context, letter = self._context, mailing.in_flight[letter_id]
        to, stamp = letter.to.peer, letter.to.stamp
        letter.tries += 1
        letter.resend_at = context.now + timing.backoff(letter.tries) * self._round_trips.timeout(
            to
        )
        context.wake_by(letter.resend_at)
        deliver = Deliver(letter_id, context.me, mailing.payload_id, stamp, mailing.payload)
        size = _DELIVER_BYTES + context.me.size + len(mailing.payload)
        if context.position and size + 9 * len(context.position) <= limits.MESSAGE_BYTES:
            deliver.position = context.position
        context.send(to, deliver)
        if letter.tries > timing.TRIES_TO_SUSPECT:
            self._detector.suspect(to)

    def _finish(self, mailing: _Mailing) -> None:
        del self._mailings[mailing.id]
        mailing.done(sorted(mailing.acknowledged))
