"""DNS over UDP.

A client takes a reply only from the address that it asked. On a wildcard address the system would
choose the source by its routes, and asyncio's transports cannot say otherwise. So this reads the
socket itself, with each datagram's destination.
"""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.api.addresses import is_wildcard
from quadpeer.resolver.messages import Route
from quadpeer.resolver.zone import to_ip

Responder: TypeAlias = Callable[[bytes, Route], Awaitable[bytes | None]]

_READS_PER_TURN = 8  # then the peer's own work gets its turn
_WAITING_BYTES = 256 << 10  # a longer queue would hold queries whose clients have given up
_READ_BYTES = limits.DATAGRAM_BYTES + 1  # enough to tell that one is too long
_IP_PKTINFO = 8  # Linux's; Python names it from 3.12 on
_INFO_V4 = struct.Struct("=4x4s4x")  # of `struct in_pktinfo`, the local address
_INFO_V6 = struct.Struct("=16s4x")  # of `struct in6_pktinfo`, the same


class _Datagram(NamedTuple):
    wire: bytes
    client: Any  # a socket address
    server: str
    control: list[tuple[int, int, bytes]]  # makes `server` the source of the reply


class DatagramServer:
    def __init__(self, udp: socket.socket, respond: Responder) -> None:
        self._udp = udp
        self._respond = respond
        self._host: str = udp.getsockname()[0]
        self._learns_destinations = sys.platform == "linux" and is_wildcard(self._host)
        self._replies: set[asyncio.Task[None]] = set()

    def start(self) -> None:
        self._udp.setblocking(False)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _WAITING_BYTES)
        if self._learns_destinations and self._udp.family == socket.AF_INET6:
            self._udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif self._learns_destinations:
            self._udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        asyncio.get_running_loop().add_reader(self._udp, self._read)

    async def stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self._udp)
        for reply in self._replies:
            reply.cancel()
        await asyncio.gather(*self._replies, return_exceptions=True)

    def _read(self) -> None:
        with contextlib.suppress(OSError):  # above all, that there is no more
            for _ in range(_READS_PER_TURN):
                reply = asyncio.create_task(self._reply(self._receive()))
                self._replies.add(reply)
                reply.add_done_callback(self._replies.discard)

    def _receive(self) -> _Datagram:
        if not self._learns_destinations:
            return _Datagram(*self._udp.recvfrom(_READ_BYTES), self._host, [])
        wire, control, _, client = self._udp.recvmsg(_READ_BYTES, socket.CMSG_SPACE(_INFO_V6.size))
        if not control:
            return _Datagram(wire, client, self._host, [])
        level, kind, info = control[0]
        layout = _INFO_V6 if level == socket.IPPROTO_IPV6 else _INFO_V4
        (local,) = layout.unpack(info)
        server = socket.inet_ntop(self._udp.family, local)
        return _Datagram(wire, client, server, [(level, kind, layout.pack(local))])

    async def _reply(self, query: _Datagram) -> None:
        route = Route(to_ip(query.client[0]), to_ip(query.server), is_stream=False)
        if wire := await self._respond(query.wire, route):
            with contextlib.suppress(OSError):  # as if it were lost: the client asks again
                if query.control:
                    self._udp.sendmsg([wire], query.control, 0, query.client)
                else:
                    self._udp.sendto(wire, query.client)
