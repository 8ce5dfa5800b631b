"""`Incarnation`: one run of the core on asyncio, under a reference that never changes.

It feeds the core datagrams and timers, sends what the core puts out, and passes its events up. It
knows only the contract at the top of `protocol/core.py`, so it drives either protocol. A peer has a
new incarnation whenever its address or its anchor changes: see `incarnations.py`.
"""

import asyncio
import math
import traceback
from collections.abc import Callable
from functools import partial
from random import Random, SystemRandom
from time import monotonic
from typing import Protocol

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address
from quadpeer.geometry.notation import Position
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.transport.send_queue import SendQueue
from quadpeer.node.transport.udp import UdpSocket
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Event, InternalError
from quadpeer.protocol.base.messages import Envelope, Found, JoinRequest, Message, Search, unwrapped
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import PROTOCOLS, Core
from quadpeer.wire.datagrams import FOUND_KIND, QUERY_KINDS, SEARCH_KIND, Codec

_TIMER_RESOLUTION = 0.001
_NEVER_AGAIN = -math.inf  # the timer's due time, once the incarnation has ended
# Others' queries may take only a share of this peer's time, so that upkeep goes on under any load.
# Each one books the time that it took, divided by that share. When the bookings reach further
# ahead than a burst, queries are dropped.
_QUERY_BURST_SECONDS = 0.1
_BOOKED_PER_SECOND = 1 / limits.QUERY_TIME_SHARE
_BOOKED_SECONDS_MAX = 0.002


class Tap(Protocol):
    """It is shown what an incarnation does, as it happens, and must not block."""

    def sent(self, address: Address, recipient: int, message: Message) -> None: ...
    def received(self, message: Message, source: Address) -> None: ...
    def timeout(self, name: str) -> None: ...
    def event(self, event: Event) -> None: ...


class Incarnation:
    """It runs from `start` until `end`."""

    def __init__(
        self,
        shared: Shared,
        udp: UdpSocket,
        anchor: Position,
        address: Address,
        on_event: "Callable[[Incarnation, Event], None]",
    ) -> None:
        space, number = shared.space, 1 + SystemRandom().getrandbits(63)
        self.me = Ref(space.peer_key(anchor, shared.name), number, shared.name, anchor, address)
        self.address = format_address(address)
        self.core = core = PROTOCOLS[shared.protocol](
            self.me, space.bits, shared.period, Random(), monotonic(), shared.own
        )
        core.on_error = lambda _: self.survive_bug()
        self.tap: Tap | None = None
        self._context = core.context
        self._counters, self._messages_sent = shared.counters, shared.messages_sent
        self._rules = core.search_quad
        self._codec = Codec(shared.cluster, space, number, shared.protocol)
        self._express = self._codec.express
        self._udp = udp
        self._send, self.check_suspension = udp.send, udp.check_suspension
        self._log = shared.log
        self._on_event = on_event
        self._loop = asyncio.get_running_loop()
        self._queue = SendQueue.of(self._loop)
        self._jobs = shared.supervisor()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._busy_until = 0.0  # when the queries served so far will have used up their share
        self._paused_until = 0.0
        self._reports_events = True
        udp.receivers[number] = self

    def start(self) -> None:
        """Run the paper's two timeouts, each once a period."""
        for name, timeout in (
            ("ListTimeout", self.core.list_timeout),
            ("QuadTimeout", self.core.quad_timeout),
        ):
            self._jobs.keep(name, partial(self._every_period, name, timeout))

    @property
    def is_paused(self) -> bool:
        return monotonic() < self._paused_until

    def pause(self, seconds: float) -> None:
        """Give the core no datagram and no timer for so long, or until `resume`."""
        self._paused_until = monotonic() + seconds

    def resume(self) -> None:
        self._paused_until = 0.0
        self._run(self.core.wake)

    def end_abruptly(self) -> None:
        """Say farewell, but wait for no acknowledgement, as this address may have stopped working.
        If a farewell is lost, the others repair as after a crash."""
        self._reports_events = False
        with self as core:
            core.leave()
        self.end()

    def end(self) -> None:
        """From now on the core gets no datagram and no timer, and its events go nowhere."""
        if self._timer:
            self._timer.cancel()
        self._timer_due, self._reports_events = _NEVER_AGAIN, False
        self._udp.receivers.pop(self.me.incarnation, None)
        self._queue.flush()

    async def stop(self) -> None:
        try:
            await self._jobs.stop()
        finally:
            self.end()

    def __enter__(self) -> Core:
        """`with incarnation as core:` starts something in the core from outside."""
        self.core.advance(now := monotonic())
        self.check_suspension(now)
        return self.core

    def __exit__(self, *_: object) -> None:
        if self._context.to_self:
            self.core.settle()
        self._flush()

    def has_detour_to(self, address: Address) -> bool:
        return any(detour.peer.address == address for detour in self._context.detours.values())

    def receive(self, plain: bytes, source: Address, now: float) -> None:
        if now < self._paused_until:
            return None
        kind = plain[2:3]
        is_query = kind in QUERY_KINDS
        overloaded = self._busy_until - now > _QUERY_BURST_SECONDS
        if is_query and overloaded:
            return self._shed(None, now)
        direct = kind == SEARCH_KIND and not self._context.detours and not self.tap
        if direct and (reply := self._express.serve(plain, self._rules)):
            data, address = reply
            self._queue.post(self._send, data, address)
            self._messages_sent[Search if data[2:3] == SEARCH_KIND else Found] += 1
        else:
            found = self._express.read_found(plain) if kind == FOUND_KIND else None
            message = found or self._codec.decode(plain)
            if type(message) is Envelope and type(message.content) is Search:
                is_query = True
                if overloaded:
                    return self._shed(message, now)
            elif type(message) is JoinRequest:
                self._udp.nat_detector.note(message, source)
            if self.tap:
                self.tap.received(message, source)
            self.core.receive(message, now)
            self._flush()
        if is_query:
            # The cost is capped, so that being descheduled in the middle is not taken for load.
            cost = (monotonic() - now + self._queue.seconds_each) * _BOOKED_PER_SECOND
            start = now if now > self._busy_until else self._busy_until
            self._busy_until = start + (cost if cost < _BOOKED_SECONDS_MAX else _BOOKED_SECONDS_MAX)

    def on_suspension(self, now: float) -> None:
        """The whole machine has slept, as a laptop does."""
        self.core.on_suspension(now)

    def survive_bug(self) -> None:
        """Log the exception that is being handled, and go on."""
        self._counters["internal_errors"] += 1
        self._log.recurring("internal error", traceback.format_exc(limit=-3))
        self._loop.call_soon(self._report, InternalError())

    async def _every_period(self, name: str, timeout: Callable[[float], None]) -> None:
        def fire(now: float) -> None:
            if self.tap:
                self.tap.timeout(name)
            timeout(now)

        period, rng = self._context.period, self._context.rng
        await asyncio.sleep(period * rng.random())
        while True:
            self._run(fire)
            await asyncio.sleep(timing.next_tick(period, rng))

    def _on_timer(self) -> None:
        self._timer_due = math.inf
        self._run(self.core.wake)

    def _run(self, action: Callable[[float], None]) -> None:
        if self._timer_due == _NEVER_AGAIN or self.is_paused:
            return
        try:
            self.check_suspension(monotonic())
            # The socket is emptied first, or the core would repeat questions whose answers are
            # lying in it. If it cannot be emptied, the core is told that it is overloaded.
            if not self._udp.read_what_waits():
                self.core.shed(None, monotonic())
            if self._timer_due != _NEVER_AGAIN:  # what it has just read may have ended it
                action(monotonic())
                self._flush()
        except Exception:
            self.survive_bug()

    def _flush(self) -> None:
        context = self._context
        while context.events:
            try:
                self._report(context.events.pop(0))
            except Exception:
                self.survive_bug()
        if outbox := context.outbox:
            context.outbox = []
            for address, recipient, message in outbox:
                try:
                    self._queue.post(self._send, self._codec.encode(recipient, message), address)
                    self._messages_sent[type(unwrapped(message))] += 1
                    if self.tap:
                        self.tap.sent(address, recipient, message)
                except Exception:
                    self.survive_bug()
        if self._timer_due not in (context.alarm, _NEVER_AGAIN):
            self._set_timer(context.alarm)

    def _report(self, event: Event) -> None:
        if self._reports_events:
            if self.tap:
                self.tap.event(event)
            self._on_event(self, event)

    def _set_timer(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_due = None, due
        if due < math.inf:
            delay = max(due - monotonic(), _TIMER_RESOLUTION)
            self._timer = self._loop.call_later(delay, self._on_timer)

    def _shed(self, envelope: Envelope | None, now: float) -> None:
        self._counters["queries_shed"] += 1
        self._log.recurring("queries are being dropped", "this peer is overloaded")
        self.core.shed(envelope, now)
        self._flush()
