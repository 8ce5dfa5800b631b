"""What all of one peer's state machines share: who it is, the time, and where effects go."""

import math
from collections import defaultdict
from random import Random

from quadpeer.protocol.events import Event, State, StateChanged
from quadpeer.protocol.messages import Message
from quadpeer.protocol.refs import Address, Ref, Tags
from quadpeer.protocol.timing import retry_interval

_ID_LIMIT = 1 << 62


class Context:
    def __init__(self, me: Ref, bits: int, period: float, rng: Random, now: float) -> None:
        self.me = me
        self.bits = bits
        self.period = period
        self.retry = retry_interval(period, 0.0)
        self.rng = rng
        self.now = now
        self.started_at = now
        self.state = State.READY
        self.tags: Tags = {}
        self.counters: defaultdict[str, int] = defaultdict(int)

        self.outbox: list[tuple[Address, int, Message]] = []
        self.to_self: list[Message] = []
        self.events: list[Event] = []
        self.alarm = math.inf
        self._last_id = rng.randrange(_ID_LIMIT)

    def send(self, to: Ref, message: Message) -> None:
        if to.instance != self.me.instance:
            self.outbox.append((to.address, to.instance, message))
        elif to.key == self.me.key:  # any other names no one, and would be routed to without end
            self.to_self.append(message)

    def wake_by(self, time: float) -> None:
        """Have every state machine polled no later than this. Each asks again when polled."""
        if time < self.alarm:
            self.alarm = time

    def is_due(self, time: float) -> bool:
        """Whether the time has come. If not, there will be a poll when it has."""
        if time <= self.now:
            return True
        self.wake_by(time)
        return False

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def become(self, state: State) -> None:
        if state is not self.state:
            self.state = state
            self.events.append(StateChanged(state))
