"""The HTTP port, and what a connection to it may cost.

aiohttp 3.10 bounds neither the number of headers, nor pipelined requests, nor the wait for a first
request, and later versions allow a megabyte of headers. So it is handed one bounded request head at
a time, and never a body, which no route takes.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from typing import TypeAlias

from aiohttp import web

from quadpeer import limits
from quadpeer.api.addresses import Address, family_of
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport.sockets import listen_error
from quadpeer.rpc.inbound import SocketReader

_Gates: TypeAlias = "dict[asyncio.BaseTransport, _Gate]"  # oldest first

_TOO_LARGE = (
    b"HTTP/1.1 431 Request Header Fields Too Large\r\n"
    b"Content-Type: application/json\r\nConnection: close\r\n\r\n"
    b'{"error": "the request\'s headers are too large"}'
)


class Listener:
    """`on_response` must be among the application's `on_response_prepare` signals."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._gates: _Gates = {}

    async def start(self, server: web.Server, address: Address) -> asyncio.Server:
        try:
            tcp = _bind(address)
        except OSError as error:
            raise listen_error(address, error) from None
        return await asyncio.get_running_loop().create_server(
            lambda: _Gate(server(), self._gates, self._note_vanished),
            sock=tcp,
            backlog=limits.HTTP_CONNECTIONS,
        )

    async def on_response(self, request: web.Request, response: web.StreamResponse) -> None:
        if request.body_exists:
            response.force_close()
            response.headers["Connection"] = "close"
        elif request.transport and (gate := self._gates.get(request.transport)):
            gate.admit_next()

    def _note_vanished(self, source: str) -> None:
        self._log.recurring(
            "an HTTP connection was closed", "the client has vanished", source=source
        )


class _Gate(SocketReader):
    def __init__(
        self, inner: asyncio.Protocol, gates: _Gates, on_vanished: Callable[[str], None]
    ) -> None:
        super().__init__(inner, on_vanished)
        self._gates = gates
        self._held = b""
        self._awaits_response = False
        self._head_bytes = self._head_lines = 0
        self._head_is_ascii = True
        self._line_has_text = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.transport.set_write_buffer_limits(limits.HTTP_HEAD_BYTES)
        self._first_request_due = asyncio.get_running_loop().call_later(
            limits.HTTP_IDLE_SECONDS, self.transport.abort
        )
        # The oldest give way, so that idle connections can never lock a health check out.
        if len(self._gates) >= limits.HTTP_CONNECTIONS:
            self._gates.pop(next(iter(self._gates))).transport.abort()
        self._gates[transport] = self

    def connection_lost(self, exc: Exception | None) -> None:
        self._first_request_due.cancel()
        self._gates.pop(self.transport, None)
        super().connection_lost(exc)

    def pass_on(self, data: bytes) -> None:
        self._held += data
        admitted = b""
        while self._held and not self._awaits_response:
            admitted += self._take_line()
            if self._is_head_too_large():
                self.transport.write(_TOO_LARGE)
                return self.transport.close()
        if admitted:
            super().pass_on(admitted)
        if len(self._held) > self.read_bytes:
            self.transport.pause_reading()

    def admit_next(self) -> None:
        if self._awaits_response and not self.transport.is_closing():
            self._awaits_response = False
            self._head_bytes = self._head_lines = 0
            self._head_is_ascii = True
            self.transport.resume_reading()
            self.pass_on(b"")

    def _is_head_too_large(self) -> bool:
        # Decoded, one wide character makes every other in its header take four bytes.
        most = limits.HTTP_HEAD_BYTES // (1 if self._head_is_ascii else 3)
        return self._head_bytes > most or self._head_lines > limits.HTTP_HEAD_LINES

    def _take_line(self) -> bytes:
        """The next line, or as much of it as has come. An empty line after others ends a head."""
        text, newline, self._held = self._held.partition(b"\n")
        self._head_bytes += len(text) + len(newline)
        self._head_is_ascii &= text.isascii()
        self._line_has_text |= bool(text.strip(b"\r"))
        if newline:
            self._awaits_response = self._head_lines > 0 and not self._line_has_text
            self._head_lines += self._line_has_text
            self._line_has_text = False
        if self._awaits_response:
            self._first_request_due.cancel()
        return text + newline


def _bind(address: Address) -> socket.socket:
    """Not left to the event loop, which would make [::] IPv6 only."""
    with contextlib.ExitStack() as on_failure:
        tcp = on_failure.enter_context(socket.socket(family_of(address[0]), socket.SOCK_STREAM))
        if tcp.family == socket.AF_INET6:
            tcp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if os.name == "posix":
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, limits.HTTP_HEAD_BYTES)
        # For a numeric host this looks nothing up. It keeps the zone of a link-local address.
        tcp.bind(socket.getaddrinfo(*address, tcp.family, flags=socket.AI_NUMERICHOST)[0][4])
        tcp.listen()
        on_failure.pop_all()
    return tcp
