"""Binding a peer's two sockets, and choosing the address that it gives to others."""

import asyncio
import contextlib
import errno
import os
import socket
from ipaddress import ip_address

from quadpeer import limits
from quadpeer.errors import InvalidInput, ListenError, Unreachable
from quadpeer.node.addresses import (
    Address,
    family_of,
    format_address,
    is_loopback,
    is_wildcard,
    resolve,
)

_RECEIVE_BUFFER_BYTES = 1 << 20
_PORT_ATTEMPTS = 32
_SEED_LOOKUP_SECONDS = 2.0
# Reserved for documentation, so they take the default route. Nothing is sent to them.
_ANYWHERE = {socket.AF_INET: "198.51.100.1", socket.AF_INET6: "2001:db8::1"}
_VIRTUAL_INTERFACES = ("docker", "br-", "virbr", "cni", "flannel", "podman")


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


def listen_error(address: Address, error: OSError) -> ListenError:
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
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, limits.SEND_QUEUE_BYTES)
        # Requests are small. Past this, a flood waits at its sender and not in this peer's memory.
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * limits.REQUEST_BYTES)
        tcp.bind((host, port))
        udp.bind((host, tcp.getsockname()[1]))
        tcp.listen()
        on_failure.pop_all()
    return udp, tcp


async def resolve_own(address: Address, purpose: str) -> Address:
    try:
        return (await resolve(address))[0]
    except Unreachable as error:
        raise InvalidInput(f"cannot {purpose} {format_address(address)}: {error}") from None


def check_advertisable(host: str) -> None:
    if is_wildcard(host) or ip_address(host).is_multicast or "%" in host:
        raise InvalidInput(f"cannot advertise {host}: others must be able to send to the address")


async def host_to_advertise(listening: str, seeds: list[Address]) -> str:
    """The bound host. For a wildcard: the address that routes to a seed, or to the world."""
    if not is_wildcard(listening):
        check_advertisable(listening)
        return listening
    families = [socket.AF_INET6, socket.AF_INET] if ":" in listening else [socket.AF_INET]
    for remote in [*await _seed_hosts(seeds), *(_ANYWHERE[family] for family in families)]:
        if family_of(remote) in families and (local := _source_towards(remote)):
            return local
    import ifaddr

    adapters = sorted(ifaddr.get_adapters(), key=lambda a: a.name.startswith(_VIRTUAL_INTERFACES))
    for entry in (entry for adapter in adapters for entry in adapter.ips):
        host = entry.ip if isinstance(entry.ip, str) else entry.ip[0]
        if family_of(host) in families and _is_shareable(host):
            return host
    raise ListenError("this machine has no address but loopback to give to others: use --advertise")


async def _seed_hosts(seeds: list[Address]) -> list[str]:
    hosts = []
    for seed in seeds:
        with contextlib.suppress(Unreachable, TimeoutError):
            async with asyncio.timeout(_SEED_LOOKUP_SECONDS):
                hosts += [host for host, _ in await resolve(seed)]
    return hosts


def _source_towards(remote: str) -> str | None:
    try:
        with socket.socket(family_of(remote), socket.SOCK_DGRAM) as unsent:
            unsent.connect((remote, 9))
            local: str = unsent.getsockname()[0]
    except OSError:
        return None
    return local if _is_shareable(local) else None


def _is_shareable(host: str) -> bool:
    # An IPv6 link-local address means nothing without this machine's interface number.
    return not is_loopback(host) and not (":" in host and ip_address(host).is_link_local)
