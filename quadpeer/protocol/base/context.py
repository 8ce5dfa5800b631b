"""The state that all of one peer's mechanisms share: its identity, the time, and their output.

A mechanism does no I/O. It appends messages to `outbox` and events to `events`, and asks for its
next poll with `wake_by`. The driver, which is the daemon or the simulator, carries those out.
"""

import math
from collections.abc import Iterable
from random import Random

from quadpeer.geometry.keys import NAME_BITS
from quadpeer.geometry.notation import Position
from quadpeer.protocol.base.events import Event, State, StateChanged
from quadpeer.protocol.base.messages import JoinRequest, Message, PeerRecord, Ping, Pong, Relay
from quadpeer.protocol.base.peer_state import PeerState
from quadpeer.protocol.base.refs import ANYONE, INSTANCES_EDITION, Address, Ref, Tags
from quadpeer.protocol.base.structs import struct
from quadpeer.protocol.base.timing import retry_interval
from quadpeer.query.services import Services, for_released_peers

_ID_LIMIT = 1 << 62
_LEAVING = State.LEAVING  # enum members are slow to look up, and most polls need this one


@struct
class IndirectRoute:
    """The route to `peer` by way of `helper`, while the direct link is dead. See `Detours`."""

    peer: Ref
    helper: Ref
    used_at: float
    test_at: float
    tests: int = 0  # of the direct link, all unanswered


class Context:
    def __init__(
        self, me: Ref, bits: int, period: float, rng: Random, now: float, own: PeerState
    ) -> None:
        self.me = me
        self.own = own
        self.bits = bits
        self.position_bits = bits - NAME_BITS
        self.period = period
        self.retry = retry_interval(period, 0.0)
        self.rng = rng
        self.now = now
        self.started_at = now
        self.state = State.READY  # as users see it; `Placement` decides it
        self.position: Position | None = None  # where the peer is, if not at this anchor
        self.is_superseded = False  # the peer has moved on to another anchor
        self.counters = own.counters

        self.detours: dict[int, IndirectRoute] = {}  # by the incarnation that they lead to
        self.outbox: list[tuple[Address, int, Message]] = []
        self.to_self: list[Message] = []
        self.events: list[Event] = []
        self.alarm = self._firm_alarm = math.inf
        self._last_id = rng.randrange(_ID_LIMIT)

    @property
    def is_leaving(self) -> bool:
        return self.state is _LEAVING

    @property
    def whereabouts(self) -> Position:
        return self.position or self.me.position

    def own_record(self) -> PeerRecord:
        return PeerRecord(
            self.me, self.own.tags, self.now, self.own.services or None, self.position
        )

    def draws(self, periods: int) -> bool:
        """True once in so many ticks, on average. It is rarer where replies take longer than a
        period, because a joiner becomes ready only while no reference is in transit."""
        return self.rng.randrange(periods * math.ceil(self.retry / self.period)) == 0

    def describe(self, tags: Tags) -> None:
        self.own.tags = tags
        self.wake_by(self.now)

    def offer(self, services: Services, names: Iterable[str] = ()) -> None:
        """Set the healthy services. `names` may add the names of unhealthy ones."""
        self.own.services, self.own.offered = services, tuple(sorted({*services, *names}))
        self.wake_by(self.now)

    def edition_towards(self, peer: Ref) -> int:
        """What the peer can read, and any helper on the way to it can pass on."""
        detour = self.detours.get(peer.incarnation)
        return min(peer.edition, (detour.helper if detour else peer).edition)

    def knows_instances(self, peer: Ref) -> bool:
        return self.edition_towards(peer) >= INSTANCES_EDITION

    def services_for(self, peer: Ref) -> Services | None:
        """The healthy services, in the form that this peer can be sent."""
        services = self.own.services
        if services and not self.knows_instances(peer):
            services = for_released_peers(services)
        return services or None

    def send(self, to: Ref, message: Message) -> None:
        if self.detours and (detour := self.detours.get(to.incarnation)):
            if type(message) is not Ping and type(message) is not Pong:
                detour.used_at = self.now
            self.send_direct(detour.helper, Relay(to.incarnation, to.address, message))
        else:
            self.send_direct(to, message)

    def send_direct(self, to: Ref, message: Message) -> None:
        if to.incarnation != self.me.incarnation:
            self.outbox.append((to.address, to.incarnation, message))
        elif to.key == self.me.key:  # else the reference is corrupt, and the message would loop
            self.to_self.append(message)

    def request_join(self, address: Address, *, again: bool = False) -> None:
        request = JoinRequest(self.me, self.now, again, self.period, self.state is State.JOINING)
        self.outbox.append((address, ANYONE, request))

    def wake_by(self, time: float) -> None:
        """Have every mechanism polled no later than `time`. A poll clears the alarm, so each
        mechanism asks again when it is polled."""
        if time < self.now:  # an alarm in the past would look as if this peer had been stalled
            time = self.now
        if time < self._firm_alarm:
            self._firm_alarm = time
            if time < self.alarm:
                self.alarm = time

    def expect_by(self, time: float) -> None:
        """Set the *expected* alarm: a deadline for a message that nearly always comes in time.
        Unlike with `wake_by`, a later call can postpone it, so an idle peer is not woken in
        vain."""
        self.alarm = time if time < self._firm_alarm else self._firm_alarm

    def clear_alarm(self) -> None:
        self.alarm = self._firm_alarm = math.inf

    def is_due(self, time: float) -> bool:
        """Whether the time has come. If not, there will be a poll when it has."""
        if time <= self.now:
            return True
        self.wake_by(time)
        return False

    def no_later(self, time: float, wait: float = 0.0) -> float:
        """Clamp a stored time to at most `wait` from now. Ticks use it to repair a time that is
        corrupt or NaN (invariant 4)."""
        return time if time <= self.now + wait else self.now + wait

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def become(self, state: State) -> None:
        if state is not self.state:
            self.state = state
            self.events.append(StateChanged(state))
