"""`Incarnation`: one run of the core on asyncio, under a reference that never changes.

It feeds the core datagrams and timers, sends what the core puts out, and passes its events up.
A peer has a new incarnation whenever its address or its anchor changes: see `incarnations.py`.
"""

import asyncio
import math
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from random import Random, SystemRandom
from time import monotonic
from typing import Self

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address
from quadpeer.geometry.notation import Position
from quadpeer.node.bootstrap.joins import Joins
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.transport.send_queue import SendQueue
from quadpeer.node.transport.udp import UdpSocket
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Event, InternalError, State
from quadpeer.protocol.base.messages import Envelope, JoinRequest, Search
from quadpeer.protocol.base.refs import Ref
from quadpeer.protocol.core import FastCore
from quadpeer.wire.datagrams import FOUND_KIND, QUERY_KINDS, SEARCH_KIND, Codec

_TIMER_RESOLUTION = 0.001
_NEVER_AGAIN = -math.inf  # the timer's due time, once the incarnation has ended
# Queries may take only a share of the time, so that upkeep goes on under any load.
_QUERY_BURST_SECONDS = 0.1
_TIME_PRICE = 1 / limits.QUERY_TIME_SHARE
_COST_MAX = 0.002


class Incarnation:
    """It runs from `start`, `start_beside` or `replace` until `end`."""

    def __init__(
        self,
        shared: Shared,
        udp: UdpSocket,
        anchor: Position,
        address: Address,
        keys: Sequence[bytes],
        on_event: "Callable[[Incarnation, Event], None]",
    ) -> None:
        space, number = shared.space, 1 + SystemRandom().getrandbits(63)
        self.me = Ref(space.peer_key(anchor, shared.name), number, shared.name, anchor, address)
        self.address = format_address(address)
        self.core = core = FastCore(self.me, space.bits, shared.period, Random(), monotonic())
        core.on_error = lambda _: self.survive_bug()
        self._context = core.context
        self._context.counters = self._counters = shared.counters
        self._rules = core.search_quad
        self._codec = Codec(shared.cluster, space, number)
        self._express = self._codec.express
        self._udp = udp
        self._send = udp.send
        self._log = shared.log
        self._on_event = on_event
        self._loop = asyncio.get_running_loop()
        self._queue = SendQueue.of(self._loop)
        self._jobs = shared.supervisor()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._busy_until = 0.0  # when the queries served so far will have used up their share
        self._may_found = True
        self._reports_events = True
        self.joins = Joins(core, self, shared, keys, self._jobs)
        self.seeds = self.joins.seeds
        udp.receivers[number] = self

    def start(self, *, expects_company: bool) -> None:
        """As a peer's first. With no seeds and no company to expect, it is an overlay of one."""
        self._may_found = not self.seeds.names
        with self as core:
            if expects_company or self.seeds.names:
                core.joining.begin(may_found=self._may_found)
            else:
                core.joining.found()
        self._start_ticking()

    def start_beside(self, current: Self) -> None:
        """At a new anchor, while the current incarnation goes on serving."""
        self._may_found = current._may_found
        self.joins.accompany(current.joins)
        self._start_ticking()

    def replace(self, old: Self) -> None:
        """At a new address. The old one ends first, or each would take the other for a twin."""
        state, is_new = old.core.context.state, old.core.links.gap_proof.is_new
        was_whole_overlay = state is State.READY and old.core.table.alone
        self._may_found = was_whole_overlay or (is_new and old._may_found and old.core.table.alone)
        was_member = not was_whole_overlay and (not is_new or not old.core.table.alone)
        self.joins.inherit(old.joins, old.acquaintances(), was_member=was_member)
        self.core.inherit(old.core)
        if journey := old.core.moving.journey:
            self.core.moving.journey = journey
            journey.replace_all(self._context)
        old._reports_events = False
        with old as core:
            # Acknowledgements may not reach the old address, so it does not wait for them. If a
            # farewell is lost, the others repair as after a crash.
            core.leaving.begin()
        old.end()
        if not was_whole_overlay or self.seeds.names or self.seeds.hearsay:
            with self as core:
                core.joining.begin(may_found=self._may_found)
        self._start_ticking()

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

    def __enter__(self) -> FastCore:
        """`with incarnation as core:` starts something in the core from outside."""
        self.core.advance(now := monotonic())
        self._udp.check_suspension(now)
        return self.core

    def __exit__(self, *_: object) -> None:
        if self._context.to_self:
            self.core.settle()
        self._flush()

    def acquaintances(self) -> list[Address]:
        peers = [*self.core.table.known(), *self.core.links.reverse_edges]
        addresses = dict.fromkeys([*(w.address for w in peers), *self.core.joining.lost])
        return [address for address in addresses if address != self.me.address]

    def has_remote_peers(self) -> bool:
        """Whether it is in an overlay with other machines, which proves that its address works."""
        is_ready = self._context.state is State.READY
        return is_ready and any(w.address[0] != self.me.address[0] for w in self.core.table.known())

    def hosts_to_reach(self) -> list[str]:
        return [host for host, _ in (*self.seeds.addresses(), *self.acquaintances())]

    def has_detour_to(self, address: Address) -> bool:
        return any(detour.peer.address == address for detour in self._context.detours.values())

    def receive(self, plain: bytes, source: Address, now: float) -> None:
        kind = plain[2:3]
        is_query = kind in QUERY_KINDS
        overloaded = self._busy_until - now > _QUERY_BURST_SECONDS
        if is_query and overloaded:
            return self._shed(None, now)
        direct = kind == SEARCH_KIND and not self._context.detours
        if direct and (reply := self._express.serve(plain, self._rules)):
            self._queue.post(self._send, reply[0], reply[1])
        else:
            found = self._express.read_found(plain) if kind == FOUND_KIND else None
            message = found or self._codec.decode(plain)
            if type(message) is Envelope and type(message.content) is Search:
                is_query = True
                if overloaded:
                    return self._shed(message, now)
            elif type(message) is JoinRequest:
                self._udp.nat_detector.note(message, source)
            self.core.receive(message, now)
            self._flush()
        if is_query:
            # The cost is capped, so that being descheduled in the middle is not taken for load.
            cost = (monotonic() - now + self._queue.seconds_each) * _TIME_PRICE
            start = now if now > self._busy_until else self._busy_until
            self._busy_until = start + (cost if cost < _COST_MAX else _COST_MAX)

    def on_suspension(self, now: float) -> None:
        """Others may have evicted this peer meanwhile, and their silence was not their fault."""
        self.core.advance(now)
        self.core.links.gap_proof.on_stall()
        self.core.links.detector.excuse_everyone()

    def survive_bug(self) -> None:
        """Log the exception that is being handled, and go on."""
        self._counters["internal_errors"] += 1
        self._log.recurring("internal error", traceback.format_exc(limit=-3))
        self._loop.call_soon(self._report, InternalError())

    def _start_ticking(self) -> None:
        self._jobs.keep("list upkeep", partial(self._every_period, self.core.list_timeout))
        self._jobs.keep("quad upkeep", partial(self._every_period, self.core.quad_timeout))

    async def _every_period(self, timeout: Callable[[float], None]) -> None:
        period, rng = self._context.period, self._context.rng
        await asyncio.sleep(period * rng.random())
        while True:
            self._run(timeout)
            await asyncio.sleep(timing.next_tick(period, rng))

    def _on_timer(self) -> None:
        self._timer_due = math.inf
        self._run(self.core.wake)

    def _run(self, action: Callable[[float], None]) -> None:
        if self._timer_due == _NEVER_AGAIN:
            return
        try:
            self._udp.check_suspension(monotonic())
            # No answer may count as overdue while it lies in the socket. A busy loop can run many
            # timers for each datagram that it reads, and their repeats would make it busier.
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
                except Exception:
                    self.survive_bug()
        if context.alarm != self._timer_due != _NEVER_AGAIN:
            self._set_timer(context.alarm)

    def _report(self, event: Event) -> None:
        if self._reports_events:
            self.joins.on_event(event)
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
