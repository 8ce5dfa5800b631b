"""Addresses as people write them, and name resolution that never holds up the event loop."""

import errno
import os
import re
import socket
from functools import lru_cache
from ipaddress import ip_address
from typing import TypeAlias

from quadpeer.api.off_loop import off_loop
from quadpeer.errors import InvalidInput, Unreachable

Address: TypeAlias = tuple[str, int]

DEFAULT_PORT = 7420
DEFAULT_HTTP_PORT = 8420
DEFAULT_ADDRESS = f"127.0.0.1:{DEFAULT_PORT}"

_CAUSES = {
    errno.ECONNREFUSED: "connection refused",
    errno.ECONNRESET: "connection reset by peer",
    errno.ETIMEDOUT: "connection timed out",
    errno.EHOSTUNREACH: "no route to host",
    errno.ENETUNREACH: "network is unreachable",
    errno.ENETDOWN: "network is down",
    errno.EADDRNOTAVAIL: "cannot assign requested address",
}

_FORM = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]+))(?::(?P<port>[0-9]{1,8}))?")


def parse_address(text: str, default_port: int = DEFAULT_PORT, *, listen: bool = False) -> Address:
    """`host`, `host:port`, `[::1]` or `[::1]:port`. A bare port means loopback. Only a listener
    may have port 0."""
    written = text.strip() if isinstance(text, str) else ""
    if re.fullmatch(r":?[0-9]+", written):
        written = f"127.0.0.1:{written.removeprefix(':')}"
    found = _FORM.fullmatch(f"[{written}]" if ":" in written and is_ip(written) else written)
    host = found and (found["v6"] or found["host"])
    looks_numeric = bool(found and host and (found["v6"] or host.replace(".", "").isdigit()))
    if not found or not host or (looks_numeric and not is_ip(host)):
        raise InvalidInput(
            f"{text!r:.80} is not an address: write host, host:port, [::1] or [::1]:port"
        )
    port = int(found["port"] or default_port)
    if port > 65535 or (port == 0 and not listen):
        raise InvalidInput(f"the port in {text!r:.80} must be from 1 to 65535")
    return (str(ip_address(host)) if looks_numeric else host), port


def parse_http_address(text: str) -> Address:
    return parse_address(text, DEFAULT_HTTP_PORT, listen=True)


def format_address(address: Address) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_ip(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    return is_ip(host) and ip_address(host).is_loopback


def means_loopback(host: str) -> bool:
    """Whether the host is written as loopback. A name that merely resolves to it does not count."""
    labels = host.lower().rstrip(".").split(".")
    return is_loopback(host) or "localhost" in (labels[0], labels[-1]) or labels[0][:4] == "ip6-"


def is_wildcard(host: str) -> bool:
    return is_ip(host) and ip_address(host).is_unspecified


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


async def resolve(address: Address) -> list[Address]:
    """Every IP address of a host, IPv4 first."""
    host, port = address
    if is_ip(host):
        return [address]

    def look_up() -> list[str]:
        records = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        return [str(record[4][0]) for record in records]

    try:
        hosts = await off_loop(("resolve", host), look_up)
    except (OSError, ValueError):
        hosts = []
    if not hosts:
        raise Unreachable(f"the name {host} does not resolve")
    return [(ip, port) for ip in sorted(dict.fromkeys(hosts), key=family_of)]


@lru_cache(maxsize=1024)
def can_send_from(source: str, to: str) -> bool:
    """Whether a packet for one host may leave from another, of this machine."""
    return family_of(source) == family_of(to) and is_loopback(source) == is_loopback(to)


def cause_of(error: OSError) -> str:
    """The system's own words for a socket's error, which asyncio replaces with its own."""
    if not error.errno:
        return str(error) or "the connection was lost"
    # On Windows, `os.strerror` knows none of the sockets' error numbers.
    return _CAUSES.get(error.errno) or os.strerror(error.errno).lower()
