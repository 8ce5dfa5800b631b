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
from functools import partial
from typing import Any, TypeAlias

from quadpeer import limits
from quadpeer.api.addresses import is_wildcard
from quadpeer.resolver.responder import Responder, Route

_Address: TypeAlias = Any  # of a socket
_Control: TypeAlias = list[tuple[int, int, bytes]]  # ancillary data

_READS_PER_TURN = 32  # then the peer's own work gets its turn
_WAITING_BYTES = 256 << 10  # a longer queue would hold queries whose clients have given up
_READ_BYTES = limits.DATAGRAM_BYTES + 1  # enough to tell that one is too long
_IP_PKTINFO = 8  # Linux's; Python names it from 3.12 on
_INFO_V4 = struct.Struct("=4x4s4x")  # of `struct in_pktinfo`, the local address
_INFO_V6 = struct.Struct("=16s4x")  # of `struct in6_pktinfo`, the same


class DatagramServer:
    def __init__(self, udp: socket.socket, responder: Responder) -> None:
        self._udp = udp
        self._respond = responder.respond
        self._host: str = udp.getsockname()[0]
        self._learns_destinations = sys.platform == "linux" and is_wildcard(self._host)

    def start(self) -> None:
        self._udp.setblocking(False)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _WAITING_BYTES)
        if self._learns_destinations and self._udp.family == socket.AF_INET6:
            self._udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif self._learns_destinations:
            self._udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        asyncio.get_running_loop().add_reader(self._udp, self._read)

    def stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self._udp)

    def _read(self) -> None:
        with contextlib.suppress(OSError):  # above all, that there is no more
            for _ in range(_READS_PER_TURN):
                wire, client, server, control = self._receive()
                reply = self._respond(wire, Route(client[0], server, False))
                if isinstance(reply, bytes):
                    self._send(reply, client, control)
                elif reply is not None:
                    reply.add_done_callback(partial(self._send_result, client, control))

    def _receive(self) -> tuple[bytes, _Address, str, _Control]:
        """A query, its source, its destination, and what makes that the source of the reply."""
        if not self._learns_destinations:
            wire, client = self._udp.recvfrom(_READ_BYTES)
            return wire, client, self._host, []
        wire, control, _, client = self._udp.recvmsg(_READ_BYTES, socket.CMSG_SPACE(_INFO_V6.size))
        if not control:
            return wire, client, self._host, []
        level, kind, info = control[0]
        layout = _INFO_V6 if level == socket.IPPROTO_IPV6 else _INFO_V4
        (local,) = layout.unpack(info)
        server = socket.inet_ntop(self._udp.family, local)
        return wire, client, server, [(level, kind, layout.pack(local))]

    def _send_result(
        self, client: _Address, control: _Control, reply: asyncio.Future[bytes]
    ) -> None:
        if not reply.cancelled():  # as it is when the server stops
            self._send(reply.result(), client, control)

    def _send(self, wire: bytes, client: _Address, control: _Control) -> None:
        try:
            if control:
                self._udp.sendmsg([wire], control, 0, client)
            else:
                self._udp.sendto(wire, client)
        except OSError:
            pass  # as if it were lost: the client asks again
