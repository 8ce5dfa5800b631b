"""An accepted TCP connection: it limits each read, and ends when the far host has vanished.

An event loop hands a plain protocol all that has arrived, so an unknown client could choose how
much memory its connection takes. A buffered protocol sets the size of a read itself.

A host is judged by its TCP acknowledgements. That asks nothing of the client, so it holds for every
release and for browsers, and it spares a client that is merely slow to read.
"""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import struct
import sys
from collections.abc import Callable
from typing import cast

from quadpeer import limits
from quadpeer.api.addresses import format_address

_CHECKS_PER_SILENCE = 6
# Of Linux's `struct tcp_info`: retransmits, probes, last_data_recv and last_ack_recv.
_TCP_INFO = struct.Struct("=2xBB48xII")
_NO_ANSWER = (errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.ENETUNREACH)


class SocketReader(asyncio.BufferedProtocol):
    """Wraps the protocol `inner`. `on_vanished` gets the address of a client that is given up."""

    def __init__(self, inner: asyncio.Protocol, on_vanished: Callable[[str], None]) -> None:
        self.read_bytes = limits.GREETING_BYTES
        self._inner = inner
        self._on_vanished = on_vanished
        self._interval = limits.SILENCE_SECONDS / _CHECKS_PER_SILENCE
        self._scratch = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.source = format_address(transport.get_extra_info("peername") or ("unknown", 0))
        self._socket = transport.get_extra_info("socket")
        # A small buffer makes a flood wait at its sender. It is not set on the listening socket,
        # where it would also fix TCP's window scale and slow down long bodies for good.
        self._buffer(2 * limits.REQUEST_BYTES)
        self._keep_alive()
        self._check_later()
        self._inner.connection_made(transport)

    @property
    def is_local(self) -> bool:
        """Whether the client is on this machine: it uses loopback, or the address it called."""
        far, near = (self.transport.get_extra_info(end) for end in ("peername", "sockname"))
        if not far or not near:
            return False
        return far[0] == near[0] or ipaddress.ip_address(far[0].removeprefix("::ffff:")).is_loopback

    def widen(self, read_bytes: int) -> None:
        """Allow larger reads, for a client that has proved any key."""
        if read_bytes > self.read_bytes:
            self.read_bytes = read_bytes
            if read_bytes > limits.REQUEST_BYTES:
                self._buffer(4 * read_bytes)

    def _buffer(self, size: int) -> None:
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)

    def get_buffer(self, sizehint: int) -> bytearray:
        if len(self._scratch) != self.read_bytes:
            self._scratch = bytearray(self.read_bytes)
        return self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.pass_on(bytes(self._scratch[:nbytes]))

    def pass_on(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._next_check.cancel()
        if isinstance(exc, OSError) and exc.errno in _NO_ANSWER:
            self._on_vanished(self.source)
        self._inner.connection_lost(exc)

    def _keep_alive(self) -> None:
        seconds = max(round(self._interval), 1)
        options = {
            "TCP_KEEPIDLE": 2 * seconds,
            "TCP_KEEPALIVE": 2 * seconds,  # macOS's name for the same
            "TCP_KEEPINTVL": seconds,
            "TCP_KEEPCNT": _CHECKS_PER_SILENCE - 1,
        }
        with contextlib.suppress(OSError):  # the connection may be over already
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in options.items():
                if hasattr(socket, name):
                    self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def _check_later(self) -> None:
        self._next_check = asyncio.get_running_loop().call_later(self._interval, self._check)

    def _check(self) -> None:
        # Keep-alive pauses while data is unacknowledged, and TCP_USER_TIMEOUT would also end a
        # connection whose live client has stopped reading.
        if sys.platform != "linux":
            return
        try:
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            retransmits, probes, *milliseconds_since = _TCP_INFO.unpack(info)
        except (OSError, struct.error):
            return
        is_silent = min(milliseconds_since) / 1000 >= limits.SILENCE_SECONDS - self._interval
        if is_silent and (retransmits or probes > 1):
            self._on_vanished(self.source)
            self.transport.abort()
        else:
            self._check_later()
