"""The core on a UDP socket: feed it, send what it says, and keep one timer for its alarm.

A peer that moves has several cores, and so several engines on one socket. One of them receives, and
passes on what is addressed to another.
"""

import asyncio
import errno
import math
import socket
import traceback
from collections.abc import Callable, Sequence
from time import monotonic
from typing import TYPE_CHECKING, Any, cast

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport.nat import Knockers
from quadpeer.node.transport.send_queue import SendQueue
from quadpeer.node.transport.suspension import ClockJumps, seconds_suspended
from quadpeer.protocol.base import timing
from quadpeer.protocol.base.events import Event, InternalError
from quadpeer.protocol.base.messages import Envelope, JoinRequest, Search
from quadpeer.protocol.core import FastCore
from quadpeer.wire import (
    SEALED,
    UDP_TEST,
    UDP_TEST_REPLY,
    Misaddressed,
    Rejected,
    Replayed,
    WrongKey,
)
from quadpeer.wire.datagrams import FOUND_KIND, QUERY_KINDS, SEARCH_KIND, Codec

if TYPE_CHECKING:
    from quadpeer.wire.seal import DatagramSeal

_TIMER_RESOLUTION = 0.001
_READS_BEFORE_A_TIMER = 1024
_QUERY_BURST_SECONDS = 0.1
_TIME_PRICE = 1 / limits.QUERY_TIME_SHARE
_COST_MAX = 0.002
_SUSPENSION_CHECK_SECONDS = 0.01
# Windows reports these of one datagram, and more may wait behind it. 10040 is WSAEMSGSIZE.
_PASSING_READ_ERRORS = (errno.ECONNRESET, errno.ENETRESET, errno.EMSGSIZE, 10040)
_SEND_ERRORS: dict[type[OSError], str] = {
    BlockingIOError: "the send queue is full",
    socket.gaierror: "the address is of the other IP version",
}


def _seal_with(keys: Sequence[bytes]) -> "DatagramSeal":
    from quadpeer.wire import seal  # `cryptography` is large, and only a key needs it

    return seal.DatagramSeal(keys)


class Engine(asyncio.DatagramProtocol):
    _transport: asyncio.DatagramTransport

    def __init__(
        self,
        core: FastCore,
        codec: Codec,
        keys: Sequence[bytes],
        log: Log,
        on_event: Callable[[Event], None],
    ) -> None:
        self.core = core
        core.on_error = lambda _: self._survive_bug()
        self._context = core.context
        self._counters = core.context.counters
        self._rules = core.search_quad
        self._express = codec.express
        self._codec = codec
        self._log = log
        self._on_event = on_event
        self._loop = asyncio.get_running_loop()
        self._queue = SendQueue.of(self._loop)
        self._seal = _seal_with(keys) if keys else None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        # The time by which the queries served so far will have been paid for.
        self._busy_until = 0.0
        self._suspended = seconds_suspended()
        self._clock_jumps = ClockJumps(timing.ABSENCE * core.context.period)
        self._knockers = Knockers(log)
        self._check_suspension_at = 0.0
        self._has_socket = False
        self._siblings = {core.context.me.incarnation: self}
        self._closed = self._loop.create_future()

    async def start(self, udp: socket.socket) -> None:
        self._udp = udp
        udp.setblocking(False)
        self._is_ipv6 = udp.family == socket.AF_INET6
        await self._loop.create_datagram_endpoint(lambda: self, sock=udp)

    def start_beside(self, other: "Engine") -> None:
        """Instead of `start`: share the socket of another engine."""
        self._udp, self._is_ipv6, self._transport = other._udp, other._is_ipv6, other._transport
        other._siblings |= self._siblings
        self._siblings, self._seal = other._siblings, other._seal

    def take_over(self, sibling: "Engine") -> None:
        """Become the one that receives, and that closes the socket."""
        self._has_socket, sibling._has_socket = True, False
        self._transport.set_protocol(self)

    def fall_silent(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_due = -math.inf
        self._siblings.pop(self._context.me.incarnation, None)
        self._queue.flush()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)
        self._has_socket = True

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed.set_result(None)

    async def stop(self) -> None:
        self.fall_silent()
        if self._has_socket:
            self._transport.close()
            await self._closed

    def use_keys(self, keys: Sequence[bytes]) -> None:
        if self._seal:
            self._seal.use(keys)

    async def list_timeouts(self) -> None:
        await self._every_period(self.core.list_timeout)

    async def quad_timeouts(self) -> None:
        await self._every_period(self.core.quad_timeout)

    def __enter__(self) -> FastCore:
        """`with engine as core:` starts something in the core from outside."""
        now = monotonic()
        self.core.advance(now)
        if now > self._check_suspension_at:
            self._check_suspension(now)
        return self.core

    def __exit__(self, *_: object) -> None:
        if self._context.to_self:
            self.core.settle()
        self._flush()

    def datagram_received(self, data: bytes, addr: Any) -> None:
        now = monotonic()
        self._counters["datagrams_received"] += 1
        try:
            if now > self._check_suspension_at:
                self._check_suspension(now)
            plain = self._seal.open(data) if self._seal else data
            kind = plain[2:3]
            query = kind in QUERY_KINDS
            overloaded = self._busy_until - now > _QUERY_BURST_SECONDS
            if query and overloaded:
                return self._shed(None, now)
            direct = kind == SEARCH_KIND and not self._context.detours
            if direct and (reply := self._express.serve(plain, self._rules)):
                self._queue.post(self._send, reply[0], reply[1])
            else:
                found = self._express.read_found(plain) if kind == FOUND_KIND else None
                message = found or self._codec.decode(plain)
                if type(message) is Envelope and type(message.content) is Search:
                    query = True
                    if overloaded:
                        return self._shed(message, now)
                elif type(message) is JoinRequest:
                    self._knockers.note(message, addr)
                self.core.receive(message, now)
                self._flush()
            if query:
                # Capped, so that being descheduled in the middle is not taken for load.
                cost = (monotonic() - now + self._queue.seconds_each) * _TIME_PRICE
                start = now if now > self._busy_until else self._busy_until
                self._busy_until = start + (cost if cost < _COST_MAX else _COST_MAX)
        except Misaddressed as rejection:
            if sibling := self._siblings.get(rejection.recipient):
                sibling._receive_from_a_sibling(plain, addr)
            else:
                self._reject(data, addr, rejection)
        except Rejected as rejection:
            self._reject(data, addr, rejection)
        except Exception:
            self._survive_bug()

    def _receive_from_a_sibling(self, plain: bytes, source: Address) -> None:
        try:
            self.core.receive(self._codec.decode(plain), monotonic())
            self._flush()
        except Rejected as rejection:
            self._reject(plain, source, rejection)
        except Exception:
            self._survive_bug()

    def _check_suspension(self, now: float) -> None:
        self._check_suspension_at = now + _SUSPENSION_CHECK_SECONDS
        seconds = seconds_suspended() - self._suspended
        self._suspended += max(seconds, 0.0)
        if self._seal and (self._clock_jumps.noticed(now) or seconds > _SUSPENSION_CHECK_SECONDS):
            self._seal.renew()  # this may be a restored snapshot, whose next nonces have been used
        if seconds > max(timing.STALL * self._context.period, _SUSPENSION_CHECK_SECONDS):
            self._log.info("the machine was suspended", seconds=round(seconds, 1))
            self.core.advance(now)
            self.core.links.gap_proof.on_stall()
            self.core.links.detector.excuse_everyone()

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
        if self._timer_due == -math.inf:
            return
        try:
            self._check_suspension(monotonic())
            self._read_what_waits()
            if self._timer_due != -math.inf:  # what it has just read may have ended it
                action(monotonic())
                self._flush()
        except Exception:
            self._survive_bug()

    def _read_what_waits(self) -> None:
        """Nothing may be judged overdue while its answer lies in the socket. A busy loop can run
        many timers for each datagram that it reads, and their repeats would make it busier."""
        for _ in range(_READS_BEFORE_A_TIMER):
            try:
                data, source = self._udp.recvfrom(2 * limits.DATAGRAM_BYTES)
            except OSError as error:
                if error.errno in _PASSING_READ_ERRORS:
                    continue
                return
            cast(Engine, self._transport.get_protocol()).datagram_received(data, source)
        self.core.shed(None, monotonic())

    def _flush(self) -> None:
        context = self._context
        while context.events:
            try:
                self._on_event(context.events.pop(0))
            except Exception:
                self._survive_bug()
        if outbox := context.outbox:
            context.outbox = []
            for address, recipient, message in outbox:
                try:
                    self._queue.post(self._send, self._codec.encode(recipient, message), address)
                except Exception:
                    self._survive_bug()
        if context.alarm != self._timer_due != -math.inf:
            self._set_timer(context.alarm)

    def _set_timer(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_due = None, due
        if due < math.inf:
            delay = max(due - monotonic(), _TIMER_RESOLUTION)
            self._timer = self._loop.call_later(delay, self._on_timer)

    def _send(self, data: bytes, address: Address) -> None:
        """Straight to the socket, whose buffer is bounded. A transport's own queue is not."""
        if self._seal and data is not UDP_TEST_REPLY:
            data = self._seal.seal(data)
        is_mapped = self._is_ipv6 and ":" not in address[0]
        try:
            self._udp.sendto(data, (f"::ffff:{address[0]}", address[1]) if is_mapped else address)
        except OSError as error:
            if not self._transport.is_closing():
                self._note_send_error(error, address)
        else:
            self._counters["datagrams_sent"] += 1

    def _note_send_error(self, error: OSError, address: Address) -> None:
        self._counters["send_errors"] += 1
        # A link with a detour is known to be dead, and is tested for as long as the two run.
        if not any(detour.peer.address == address for detour in self._context.detours.values()):
            cause = _SEND_ERRORS.get(type(error)) or str(error.strerror)
            self._log.recurring("a datagram could not be sent", cause, to=format_address(address))

    def _shed(self, envelope: Envelope | None, now: float) -> None:
        self._counters["queries_shed"] += 1
        self._log.recurring("queries are being dropped", "this peer is overloaded")
        self.core.shed(envelope, now)
        self._flush()

    def _reject(self, data: bytes, source: Address, rejection: Rejected) -> None:
        if data == UDP_TEST:
            self._send(UDP_TEST_REPLY, source)
            return
        if not self._seal and data.startswith(SEALED):
            rejection = WrongKey("the sender has a key, and this peer has none")
        self._counters[f"datagrams_{rejection.counter}"] += 1
        if not isinstance(rejection, Misaddressed | Replayed):  # both are normal on a network
            self._log.recurring(
                "a datagram was dropped", str(rejection), source=format_address(source)
            )

    def _survive_bug(self) -> None:
        self._counters["internal_errors"] += 1
        self._log.recurring("internal error", traceback.format_exc(limit=-3))
        self._loop.call_soon(self._on_event, InternalError())
