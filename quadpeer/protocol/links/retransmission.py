"""Retransmission: how a message to one peer is repeated until that peer answers.

Each wait is the peer's round-trip timeout, with exponential backoff. A peer that stays silent is
reported to the failure detector. Callers keep a `Timer` for each message, call `send` whenever it
is due, and decide for themselves what counts as an answer and when to give up.
"""

from quadpeer.protocol.base import timing
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.messages import Message
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.links.detector import Detector
from quadpeer.protocol.links.round_trips import RoundTrips


@struct
class Timer:
    due_at: float = 0.0  # when to send next
    tries: int = 0  # sends that have had no answer


class Retransmitter:
    def __init__(self, context: Context, detector: Detector, round_trips: RoundTrips) -> None:
        self._context = context
        self._detector = detector
        self._round_trips = round_trips

    def send(self, timer: Timer, to: Ref, message: Message, *, may_suspect: bool = True) -> None:
        """Send one try, and set the timer for the next."""
        timer.tries += 1
        self.set(timer, self.wait(to, timer.tries))
        self._context.send(to, message)
        if may_suspect and timer.tries > timing.TRIES_TO_SUSPECT:
            self._detector.suspect(to)

    def set(self, timer: Timer, wait: float) -> None:
        timer.due_at = self._context.now + wait
        self._context.wake_by(timer.due_at)

    def repair(self, timer: Timer, to: Ref) -> None:
        """Pull back a timer that is further ahead than `send` could have set it (invariant 4)."""
        timer.due_at = self._context.no_later(timer.due_at, self.wait(to, timer.tries))

    def wait(self, to: Ref, tries: int) -> float:
        """How long to wait for an answer after so many tries."""
        return timing.backoff(tries) * self._round_trips.timeout(to)


class BackgroundRetransmitter(Retransmitter):
    """For upkeep that has no deadline. After many tries it slows to one a period."""

    def wait(self, to: Ref, tries: int) -> float:
        if tries > timing.PINGS_TO_BE_UNREACHABLE:
            return max(self._round_trips.timeout(to), self._context.period)
        return super().wait(to, tries)
