"""`send`: find the recipients with a region query, and then deliver to them.

Invariant 7: the nearest match is acted on only when the answer is complete, so that nothing goes
to a second-best recipient. A send to a whole region reaches those that it found.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.errors import Overloaded
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.payloads.delivery import Delivery
from quadpeer.protocol.queries.collector import Answer, Match
from quadpeer.protocol.queries.walks import Walks
from quadpeer.query.question import Question

_FINDING_SHARE = 0.75  # of the timeout; the rest is for delivery


class Sent(NamedTuple):
    acknowledged: list[Match]
    unacknowledged: list[Match]
    found_all: bool


OnSent: TypeAlias = Callable[[Sent], None]


@struct
class _Send:
    id: int
    payload_id: int
    payload: bytes
    nearest_only: bool
    deadline: float
    done: OnSent
    walk: int = 0
    batch: int = 0


class Sending:
    def __init__(self, context: Context, walks: Walks, delivery: Delivery) -> None:
        self._context = context
        self._walks = walks
        self._delivery = delivery
        self._sends: dict[int, _Send] = {}

    def __len__(self) -> int:
        return len(self._sends)

    def start(
        self,
        question: Question,
        payload_id: int,
        payload: bytes,
        timeout: float,
        done: OnSent,
    ) -> int:
        context = self._context
        if len(self._sends) >= limits.REGION_QUERIES:
            raise Overloaded(f"this peer already has {limits.REGION_QUERIES} payloads in flight")
        send = _Send(
            context.new_id(),
            payload_id,
            payload,
            question.k is not None,
            context.now + timeout,
            done,
        )
        found = partial(self._on_found, send)
        send.walk = self._walks.start(question, timeout * _FINDING_SHARE, found)
        self._sends[send.id] = send
        return send.id

    def cancel(self, send_id: int) -> None:
        if send := self._sends.pop(send_id, None):
            self._walks.cancel(send.walk)
            self._delivery.cancel(send.batch)

    def _recipients(self, send: _Send, answer: Answer) -> list[Match]:
        return answer.matches if answer.complete or not send.nearest_only else []

    def _on_found(self, send: _Send, answer: Answer) -> None:
        recipients = self._recipients(send, answer)

        def finish(reached: list[Match]) -> None:
            del self._sends[send.id]
            keys = {match.key for match in reached}
            silent = [match for match in recipients if match.key not in keys]
            send.done(Sent(reached, silent, answer.complete))

        time_left = send.deadline - self._context.now
        send.batch = self._delivery.start(
            recipients, send.payload_id, send.payload, time_left, finish
        )
