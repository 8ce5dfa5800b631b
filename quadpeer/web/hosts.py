"""The names that a request's `Host` may have.

A web page can rebind its own DNS name to this server's address, but the browser still sends that
name. So only names that no stranger can own are answered.
"""

import re
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from quadpeer.api.addresses import is_ip
from quadpeer.errors import InvalidInput

# Peers answer for this zone, and no one can register a name under `internal`.
_ALWAYS = ("localhost", "*.quadpeer.internal")
_PATTERN = re.compile(r"(\*\.)?[\w-]+(\.[\w-]+)*")


class KnownHosts:
    """Each pattern is a name, or `*.NAME` for all the names below that one."""

    def __init__(self, patterns: Iterable[str]) -> None:
        given = (part for text in patterns for part in text.replace(",", " ").split())
        hosts = {_check(pattern) for pattern in (*_ALWAYS, *given)}
        self._names = {*hosts, _host_of(socket.gethostname())}
        self._suffixes = tuple(host[1:] for host in hosts if host.startswith("*."))

    def __contains__(self, authority: str) -> bool:
        host = _host_of(authority)
        return bool(host) and (
            is_ip(host)
            or host in self._names
            or host.endswith(self._suffixes)
            or host == _host_of(socket.gethostname())  # the machine may have been renamed
        )


def _check(pattern: str) -> str:
    host = pattern if is_ip(pattern) else _host_of(pattern)
    if not is_ip(host) and not _PATTERN.fullmatch(host):
        raise InvalidInput(f"--http-host takes a name or *.NAME, not {pattern!r:.80}")
    return host


def _host_of(authority: str) -> str:
    """As browsers send it, less the port and the final dot. Empty if there is none."""
    try:
        host = urlsplit(authority if "://" in authority else f"//{authority}").hostname or ""
        return (host if host.isascii() else host.encode("idna").decode()).removesuffix(".")
    except ValueError:
        return ""
