"""What this machine's network looks like now. Nothing here sends a packet.

Each function needs a socket for a moment. If the process has run out of sockets, the function
raises `Shortage`, so that the caller does not conclude that an address has gone.
"""

import errno
import os
import socket
import struct
import sys
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from quadpeer.api.addresses import family_of, is_loopback, is_wildcard
from quadpeer.api.off_loop import off_loop
from quadpeer.node.transport.sockets import prefer_stable_source

_DISCARD_PORT = 9
_VIRTUAL = ("docker", "br-", "virbr", "cni", "flannel", "podman", "vEthernet")
_SIOCGIFFLAGS = 0x8913
_IFA_F_TEMPORARY = 0x01
_IFF_RUNNING = 0x40
_SHORTAGES = {
    *(errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM),
    *(errno.EADDRINUSE, errno.EAGAIN),  # no free local port
}


class Shortage(Exception):
    """This process or machine is short of something, which says nothing about the network."""


def raise_if_shortage(error: OSError) -> None:
    if error.errno and error.errno in _SHORTAGES:
        raise Shortage(os.strerror(error.errno).lower())


@dataclass(frozen=True, slots=True)
class Interface:
    """One address of one interface. An interface that is made anew has another `index`."""

    host: str
    index: int | None
    is_virtual: bool
    is_running: bool


async def list_interfaces() -> list[Interface]:
    return await off_loop("interfaces", _list_interfaces)


def is_own(host: str) -> bool:
    try:
        with socket.socket(family_of(host), socket.SOCK_DGRAM) as unsent:
            unsent.bind((host, 0))
            # Some systems allow a bind to any address, and only the connect shows that it is
            # foreign.
            unsent.connect((host, _DISCARD_PORT))
    except OSError as error:
        raise_if_shortage(error)
        return False
    return True


async def local_host(advertised: str, listening: str) -> str | None:
    """Return the local address at which this peer's packets arrive.

    Behind NAT that is not the advertised address, but the one that the NAT forwards to.
    """
    if is_own(advertised):
        return advertised
    if not is_wildcard(listening):
        return listening
    if routed := source_towards(advertised):
        return routed
    interfaces = sorted(await list_interfaces(), key=lambda i: (i.is_virtual, not i.is_running))
    hosts = (each.host for each in interfaces if family_of(each.host) == family_of(advertised))
    return next(filter(is_shareable, hosts), None)


def source_towards(remote: str) -> str | None:
    """The address that a packet for that host would come from, if others could use it."""
    try:
        with socket.socket(family_of(remote), socket.SOCK_DGRAM) as unsent:
            prefer_stable_source(unsent)
            unsent.connect((remote, _DISCARD_PORT))
            local: str = unsent.getsockname()[0]
    except OSError as error:
        raise_if_shortage(error)
        return None
    return local if is_shareable(local) else None


def is_shareable(host: str) -> bool:
    ip = ip_address(host)
    # An IPv6 link-local address means nothing without this machine's interface number.
    is_scoped = ip.version == 6 and ip.is_link_local
    return not (is_loopback(host) or is_scoped or ip.is_unspecified or ip.is_multicast)


def _list_interfaces() -> list[Interface]:
    # Importing ifaddr runs `ldconfig`, which is slow, so it is done only when needed.
    import ifaddr

    try:
        adapters = list(ifaddr.get_adapters())
    except OSError as error:
        raise_if_shortage(error)
        return []
    except (ValueError, AssertionError):  # ifaddr raises these for an odd name or netmask.
        return []
    temporary = _temporary_addresses()
    return [
        Interface(
            host=entry.ip if isinstance(entry.ip, str) else entry.ip[0],
            index=adapter.index,
            # On Windows, `name` is a GUID.
            is_virtual=adapter.nice_name.startswith(_VIRTUAL),
            is_running=_is_running(adapter.name),
        )
        for adapter in adapters
        for entry in adapter.ips
        if isinstance(entry.ip, str) or ip_address(entry.ip[0]).packed.hex() not in temporary
    ]


def _temporary_addresses() -> set[str]:
    """IPv6 privacy addresses, in hex. Only Linux says which they are."""
    try:
        rows = [
            line.split() for line in Path("/proc/thread-self/net/if_inet6").read_text().splitlines()
        ]
    except OSError:
        return set()
    return {row[0] for row in rows if int(row[4], 16) & _IFA_F_TEMPORARY}


def _is_running(name: str) -> bool:
    """ifaddr also lists interfaces that are down, and does not say which."""
    if sys.platform != "linux":
        return True
    import fcntl

    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as unsent:
            reply = fcntl.ioctl(unsent, _SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
    except OSError as error:
        raise_if_shortage(error)
        return True
    return bool(struct.unpack_from("16xH", reply)[0] & _IFF_RUNNING)
