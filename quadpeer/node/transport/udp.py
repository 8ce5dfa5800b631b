"""A peer's UDP socket: it seals and sends datagrams, and opens and hands on those that arrive.

A peer that moves has several incarnations on the one socket. The current one is offered each
datagram first, as nearly all are for it.
"""

import asyncio
import errno
import socket
import sys
from collections.abc import Sequence
from functools import cache
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol, cast

from quadpeer import limits
from quadpeer.api.addresses import Address, can_send_from, format_address, is_wildcard
from quadpeer.node.runtime.clocks import ClockJumps, seconds_suspended
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.transport.nat import NatDetector
from quadpeer.protocol.base import timing
from quadpeer.wire import (
    SEALED,
    UDP_TEST,
    UDP_TEST_REPLY,
    Misaddressed,
    Rejected,
    Replayed,
    WrongKey,
)

if TYPE_CHECKING:
    from quadpeer.wire.seal import DatagramSeal

_IP_PKTINFO = 8  # Python names it only from 3.12
_READS_BEFORE_A_TIMER = 1024
_SUSPENSION_CHECK_SECONDS = 0.01
# On Windows these errors concern one datagram, and more may wait behind it. 10040 is WSAEMSGSIZE.
_PASSING_READ_ERRORS = (errno.ECONNRESET, errno.ENETRESET, errno.EMSGSIZE, 10040)
_SEND_ERRORS: dict[type[OSError], str] = {
    BlockingIOError: "the send queue is full",
    socket.gaierror: "the address is of the other IP version",
}


class Receiver(Protocol):
    """What the socket needs of an incarnation."""

    def receive(self, plain: bytes, source: Address, now: float) -> None: ...
    def has_detour_to(self, address: Address) -> bool: ...
    def on_suspension(self, now: float) -> None: ...
    def survive_bug(self) -> None: ...


def _seal_with(keys: Sequence[bytes]) -> "DatagramSeal":
    # `cryptography` takes much memory, so it is imported only by a peer that has a key.
    from quadpeer.wire import seal

    return seal.DatagramSeal(keys)


def _from_host(source: str | None, to: str, is_ipv6: bool) -> tuple[int, int, bytes] | None:
    """The control message that makes a datagram leave from `source`, if it can."""
    return _packet_info(source, is_ipv6) if source and can_send_from(source, to) else None


@cache
def _packet_info(host: str, is_ipv6: bool) -> tuple[int, int, bytes]:
    if is_ipv6:
        packed = socket.inet_pton(socket.AF_INET6, host if ":" in host else f"::ffff:{host}")
        return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, packed + bytes(4)
    return socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + socket.inet_aton(host) + bytes(4)


class UdpSocket(asyncio.DatagramProtocol):
    current: Receiver

    def __init__(self, udp: socket.socket, shared: Shared, keys: Sequence[bytes]) -> None:
        self._udp = udp
        self._is_ipv6 = udp.family == socket.AF_INET6
        # A socket that listens on every address must name its source in each datagram.
        is_free = is_wildcard(shared.listening[0]) and sys.platform == "linux"
        self._source = shared.source if is_free else None
        self._counters = shared.counters
        self._log = shared.log
        self._period = shared.period
        self._seal = _seal_with(keys) if keys else None
        self._transport: asyncio.DatagramTransport | None = None
        self._closed = asyncio.get_running_loop().create_future()
        self._suspended = seconds_suspended()
        self._clock_jumps = ClockJumps(timing.ABSENCE * shared.period)
        self._check_suspension_at = 0.0
        self.receivers: dict[int, Receiver] = {}  # by incarnation number
        self.nat_detector = NatDetector(shared.log)

    async def start(self) -> None:
        self._udp.setblocking(False)
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=self._udp)

    async def stop(self) -> None:
        if self._transport:
            self._transport.close()
            await asyncio.shield(self._closed)
        self._udp.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed.set_result(None)

    def use_keys(self, keys: Sequence[bytes]) -> None:
        if self._seal:
            self._seal.use(keys)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        now = monotonic()
        self._counters["datagrams_received"] += 1
        try:
            if now > self._check_suspension_at:
                self.check_suspension(now)
            plain = self._seal.open(data) if self._seal else data
            try:
                self.current.receive(plain, addr, now)
            except Misaddressed as rejection:
                if (other := self.receivers.get(rejection.recipient)) is None:
                    raise
                other.receive(plain, addr, now)
        except Rejected as rejection:
            self._reject(data, addr, rejection)
        except Exception:
            self.current.survive_bug()

    def read_what_waits(self) -> bool:
        """Empty the socket's buffer. False if datagrams arrive faster than they can be read."""
        for _ in range(_READS_BEFORE_A_TIMER):
            try:
                data, source = self._udp.recvfrom(2 * limits.DATAGRAM_BYTES)
            except OSError as error:
                if error.errno in _PASSING_READ_ERRORS:
                    continue
                return True
            self.datagram_received(data, source)
        return False

    def check_suspension(self, now: float) -> None:
        """Notice that the machine has slept, which the monotonic clock does not show."""
        if now <= self._check_suspension_at:
            return
        self._check_suspension_at = now + _SUSPENSION_CHECK_SECONDS
        seconds = seconds_suspended() - self._suspended
        self._suspended += max(seconds, 0.0)
        if self._seal and (self._clock_jumps.noticed(now) or seconds > _SUSPENSION_CHECK_SECONDS):
            # The machine may have been restored from a snapshot, and would then reuse nonces. A new
            # session key prevents that.
            self._seal.renew()
        if seconds > max(timing.STALL * self._period, _SUSPENSION_CHECK_SECONDS):
            self._log.info("the machine was suspended", seconds=round(seconds, 1))
            for receiver in self.receivers.values():
                receiver.on_suspension(now)

    def send(self, data: bytes, address: Address) -> None:
        """Write to the socket itself, because an asyncio transport would queue without bound."""
        if self._seal and data is not UDP_TEST_REPLY:
            data = self._seal.seal(data)
        is_mapped = self._is_ipv6 and ":" not in address[0]
        to = (f"::ffff:{address[0]}", address[1]) if is_mapped else address
        try:
            if self._source and (option := _from_host(self._source(), address[0], self._is_ipv6)):
                self._udp.sendmsg([data], [option], 0, to)
            else:
                self._udp.sendto(data, to)
        except OSError as error:
            if self._transport and not self._transport.is_closing():
                self._note_send_error(error, address)
        else:
            self._counters["datagrams_sent"] += 1

    def _note_send_error(self, error: OSError, address: Address) -> None:
        self._counters["send_errors"] += 1
        # If messages to this address already go by way of another peer, the link is known to be
        # broken. It is still probed for as long as both ends run, so do not log each failure.
        if not any(each.has_detour_to(address) for each in self.receivers.values()):
            cause = _SEND_ERRORS.get(type(error)) or str(error.strerror)
            self._log.recurring("a datagram could not be sent", cause, to=format_address(address))

    def _reject(self, data: bytes, source: Address, rejection: Rejected) -> None:
        if data == UDP_TEST:
            self.send(UDP_TEST_REPLY, source)
            return
        if not self._seal and data.startswith(SEALED):
            rejection = WrongKey("the sender has a key, and this peer has none")
        self._counters[f"datagrams_{rejection.counter}"] += 1
        # A late datagram for an earlier incarnation and a duplicate are both normal on a network.
        if not isinstance(rejection, Misaddressed | Replayed):
            self._log.recurring(
                "a datagram was dropped", str(rejection), source=format_address(source)
            )
