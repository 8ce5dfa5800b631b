"""Binding a peer's two sockets."""

import asyncio
import contextlib
import errno
import os
import socket
import sys

from quadpeer import limits
from quadpeer.api.addresses import Address, family_of, format_address, resolve
from quadpeer.api.hosting import close_in_children
from quadpeer.errors import InvalidInput, ListenError, Unreachable

_RECEIVE_BUFFER_BYTES = 1 << 20
_PORT_ATTEMPTS = 32
_FIRST_UNPRIVILEGED_PORT = 1024
_OWN_LOOKUP_SECONDS = 30.0  # longer than a resolver takes to try each of its servers
# IPV6_ADDR_PREFERENCES with IPV6_PREFER_SRC_PUBLIC, and IPV6_PREFER_TEMPADDR turned off.
_STABLE_SOURCE = {"linux": (72, 2), "darwin": (63, 0)}
_SIO_UDP_CONNRESET, _SIO_UDP_NETRESET = 0x9800000C, 0x9800000F


def bind(address: Address) -> tuple[socket.socket, socket.socket]:
    """A UDP socket and a listening TCP socket on one port."""
    for attempts_left in reversed(range(_PORT_ATTEMPTS)):
        try:
            return _bind_pair(address)
        except OSError as error:
            # A free port that the system picked for TCP may be taken for UDP.
            if address[1] or error.errno != errno.EADDRINUSE or not attempts_left:
                raise listen_error(address, error) from None
    raise AssertionError("unreachable")


class PrivilegedPort(ListenError, InvalidInput):
    """A port that needs privileges. It counts as bad input, so that systemd does not retry."""


def listen_error(address: Address, error: OSError) -> ListenError:
    if error.errno == errno.EACCES and 0 < address[1] < _FIRST_UNPRIVILEGED_PORT:
        return PrivilegedPort(
            f"cannot listen on {format_address(address)}: a port below {_FIRST_UNPRIVILEGED_PORT} "
            "needs root, or the capability CAP_NET_BIND_SERVICE"
        )
    cause = {
        errno.EADDRINUSE: "the port is already in use",
        errno.EADDRNOTAVAIL: "this machine has no such address",
    }.get(error.errno or 0, error.strerror)
    return ListenError(f"cannot listen on {format_address(address)}: {cause}")


def _bind_pair(address: Address) -> tuple[socket.socket, socket.socket]:
    host, port = address
    family = family_of(host)
    with contextlib.ExitStack() as on_failure:
        tcp = on_failure.enter_context(socket.socket(family, socket.SOCK_STREAM))
        udp = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        if family == socket.AF_INET6:
            for either in (tcp, udp):
                either.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if os.name == "posix":
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        _ignore_icmp_errors(udp)
        prefer_stable_source(udp)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, limits.SEND_QUEUE_BYTES)
        tcp.bind((host, port))
        udp.bind((host, tcp.getsockname()[1]))
        tcp.listen()
        on_failure.pop_all()
    for either in (tcp, udp):
        close_in_children(either)
    return udp, tcp


def prefer_stable_source(udp: socket.socket) -> None:
    """A system with IPv6 privacy addresses sends from a temporary one, which soon expires."""
    if udp.family == socket.AF_INET6 and (option := _STABLE_SOURCE.get(sys.platform)):
        with contextlib.suppress(OSError):
            udp.setsockopt(socket.IPPROTO_IPV6, *option)


def _ignore_icmp_errors(udp: socket.socket) -> None:
    """Stop Windows from reporting ICMP errors on a UDP socket.

    Windows fails the next read when a datagram has met a closed port, and its event loop may then
    never read the socket again. `socket.ioctl` does not know these codes, so this uses ctypes.
    """
    if sys.platform == "win32":
        import ctypes
        from ctypes import wintypes

        off, returned = wintypes.BOOL(False), wintypes.DWORD()
        for code in (_SIO_UDP_CONNRESET, _SIO_UDP_NETRESET):
            handle, given = ctypes.c_size_t(udp.fileno()), (ctypes.byref(off), ctypes.sizeof(off))
            ctypes.windll.ws2_32.WSAIoctl(
                handle, wintypes.DWORD(code), *given, None, 0, ctypes.byref(returned), None, None
            )


async def resolve_own(address: Address, purpose: str) -> Address:
    return (await resolve_all_own(address, purpose))[0]


async def resolve_all_own(address: Address, purpose: str) -> list[Address]:
    try:
        async with asyncio.timeout(_OWN_LOOKUP_SECONDS):
            return await resolve(address)
    except (Unreachable, TimeoutError) as error:
        cause = str(error) or "the resolver does not answer"
        raise InvalidInput(f"cannot {purpose} {format_address(address)}: {cause}") from None
