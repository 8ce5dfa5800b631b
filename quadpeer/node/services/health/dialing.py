"""How a health check connects, and how it tells the peer's own trouble from the server's."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Coroutine
from typing import Any, TypeVar

from quadpeer.api.addresses import Address, family_of, is_loopback
from quadpeer.node.bootstrap.interfaces import Shortage, is_own, raise_if_shortage, source_towards

T = TypeVar("T")

_LOOPBACK = {socket.AF_INET: "127.0.0.1", socket.AF_INET6: "::1"}
_LOOPBACK_SECONDS = 0.1  # within one machine, a connection is made or refused at once
_TIMEOUT_STEPS = 10
_SPARE_DESCRIPTORS = 4  # a socket, and the files that a resolver or OpenSSL reads beside it


async def dial(address: Address) -> socket.socket:
    """A connected socket. To a server on this machine, it comes from loopback if that works.

    MariaDB and MySQL block any other source address after 100 connections that say nothing, and
    with it every local program that uses that address.
    """
    host = address[0]
    if not is_loopback(host) and is_own(host):
        # Loopback gets no answer from a port that is forwarded to a container, as by Docker.
        with contextlib.suppress(OSError):
            return await _connect(address, _LOOPBACK[family_of(host)])
    try:
        return await _connect(address, None)
    except OSError as error:
        # This error also means that the machine has no address of that IP version.
        if error.errno == errno.EADDRNOTAVAIL and (is_own(host) or source_towards(host)):
            raise Shortage("no local port is free") from None
        raise_if_shortage(error)
        raise


async def within(seconds: float, work: Coroutine[Any, Any, T]) -> T:
    """The work's result, or TimeoutError.

    The time is counted in steps, so a stall of this process uses up one step however long it lasts,
    and an answer that came meanwhile is still read.
    """
    task = asyncio.create_task(work)
    try:
        for _ in range(_TIMEOUT_STEPS):
            await asyncio.wait([task], timeout=seconds / _TIMEOUT_STEPS)
            if task.done():
                return task.result()
        raise TimeoutError
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


def require_spare_descriptors() -> None:
    """Without them a resolver finds no name and OpenSSL no authority, and neither says why."""
    try:
        with contextlib.ExitStack() as spares:
            for _ in range(_SPARE_DESCRIPTORS):
                spares.enter_context(socket.socket())
    except OSError as error:
        raise_if_shortage(error)


async def _connect(address: Address, loopback: str | None) -> socket.socket:
    with contextlib.ExitStack() as on_failure:
        connection = on_failure.enter_context(socket.socket(family_of(address[0])))
        connection.setblocking(False)
        if loopback:
            connection.bind((loopback, 0))
        connecting = asyncio.get_running_loop().sock_connect(connection, address)
        await (within(_LOOPBACK_SECONDS, connecting) if loopback else connecting)
        on_failure.pop_all()
    return connection
