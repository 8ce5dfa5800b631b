"""Making the TCP connection. If that fails, a UDP test tells a firewall from a missing peer."""

import asyncio
import socket
from collections.abc import Callable
from typing import TypeVar

from quadpeer.api.addresses import (
    Address,
    can_send_from,
    cause_of,
    family_of,
    format_address,
    resolve,
)
from quadpeer.errors import Unreachable
from quadpeer.rpc.errors import TcpBlocked
from quadpeer.wire import UDP_TEST, UDP_TEST_REPLY

_P = TypeVar("_P", bound=asyncio.Protocol)

_UDP_TEST_SECONDS_MIN = 0.25
_UDP_TEST_ROUND_TRIPS = 3


async def dial(
    address: Address, new_protocol: Callable[[], _P], timeout: float, source: str | None = None
) -> _P:
    """Connect to the first of the host's IP addresses that accepts, from `source` if it can."""
    name, loop = format_address(address), asyncio.get_running_loop()
    deadline = loop.time() + timeout
    try:
        async with asyncio.timeout_at(deadline):
            candidates = await resolve(address)
    except TimeoutError:
        raise Unreachable(f"the name {address[0]} did not resolve in time") from None
    udp_test = _UdpTest(candidates[0])
    # If TCP stays silent, the test runs beside it, so that each has time for a long round trip.
    halfway = loop.call_at((loop.time() + deadline) / 2, udp_test.start)
    try:
        for index, candidate in enumerate(candidates):
            began = loop.time()
            try:
                async with asyncio.timeout((deadline - began) / (len(candidates) - index)):
                    own = _binding(source, candidate)
                    return (await loop.create_connection(new_protocol, *candidate, local_addr=own))[
                        1
                    ]
            except OSError as error:
                cause = "no answer" if isinstance(error, TimeoutError) else cause_of(error)
        # The last attempt, if it was refused, has measured one round trip.
        patience = max(_UDP_TEST_SECONDS_MIN, _UDP_TEST_ROUND_TRIPS * (loop.time() - began))
        if await udp_test.passes_within(min(patience, deadline - loop.time())):
            raise TcpBlocked(f"{name} answers on UDP, but TCP does not get through ({cause})")
        raise Unreachable(f"no peer at {name} ({cause})")
    finally:
        halfway.cancel()
        udp_test.cancel()


def _binding(source: str | None, to: Address) -> Address | None:
    """None if the system picks that source anyway, as a bound socket uses up a port of its own."""
    if source is None or not can_send_from(source, to[0]):
        return None
    with socket.socket(family_of(source), socket.SOCK_DGRAM) as unsent:
        unsent.connect(to)
        return None if unsent.getsockname()[0] == source else (source, 0)


class _UdpTest:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._task: asyncio.Task[bool] | None = None

    def start(self) -> asyncio.Task[bool]:
        self._task = self._task or asyncio.create_task(self._ask())
        return self._task

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()

    async def passes_within(self, seconds: float) -> bool:
        task = self.start()
        await asyncio.wait([task], timeout=max(seconds, 0))
        return task.done() and task.result()

    async def _ask(self) -> bool:
        try:
            with socket.socket(family_of(self._address[0]), socket.SOCK_DGRAM) as udp:
                udp.setblocking(False)
                udp.connect(self._address)
                udp.send(UDP_TEST)
                return await asyncio.get_running_loop().sock_recv(udp, 16) == UDP_TEST_REPLY
        except OSError:
            return False
