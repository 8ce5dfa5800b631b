"""The address that a peer gives to others: chosen at the start, and checked for as long as it runs.

An address that works is kept, even if a better one appears, as a change costs a rejoin. A change
counts when two checks in a row agree on it, so a lease that is renewed in two steps costs nothing.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Iterable
from ipaddress import ip_address
from itertools import count
from typing import Protocol

from quadpeer.api.addresses import (
    Address,
    family_of,
    format_address,
    is_ip,
    is_loopback,
    is_wildcard,
    means_loopback,
    resolve,
)
from quadpeer.errors import InvalidInput, ListenError, Unreachable
from quadpeer.node.bootstrap.interfaces import (
    Shortage,
    is_own,
    is_shareable,
    list_interfaces,
    source_towards,
)
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport.sockets import resolve_all_own

_SEED_LOOKUP_SECONDS = 2.0  # slower seeds are taken into account by a later check
_CHECK_SECONDS = (0.1, 2.0)  # a period, within these bounds
_CHECKS_PER_LOOKUP = 5
# These addresses are reserved for documentation, so the route to them is the default route. Nothing
# is sent to them.
_ANYWHERE = {socket.AF_INET: "198.51.100.1", socket.AF_INET6: "2001:db8::1"}


class Contacts(Protocol):
    def has_remote_peers(self) -> bool: ...
    def hosts_to_reach(self) -> list[str]: ...


def check_interval(period: float) -> float:
    shortest, longest = _CHECK_SECONDS
    return min(max(period, shortest), longest)


class OwnAddress:
    """Chooses the advertised address, and follows it as the machine's addresses change.

    `listen` and `advertise` are as the user wrote them. `problem` is set while the address is known
    not to work.
    """

    def __init__(self, listen: str, bound: Address, advertise: Address | None, log: Log) -> None:
        self._listen = listen
        self._bound = bound[0]
        self._advertise = advertise and advertise[0]
        self._families = [family_of(self._bound)]
        if self._bound == "::":
            self._families.append(socket.AF_INET)
        self._log = log
        self._named: list[str] = []  # what `advertise` last resolved to
        self._listen_problem: str | None = None
        self._host = ""
        # This is the advertised host if it has been seen on this machine. A NAT's address never is,
        # so its absence is no fault.
        self._seen_here: str | None = None
        self._port = (advertise and advertise[1]) or bound[1]
        self.problem: str | None = None

    @property
    def address(self) -> Address:
        return self._host, self._port

    def source(self) -> str | None:
        """The address of this machine that the user has named for the peer, if there is one.
        Otherwise the system chooses, by its routes."""
        if self.problem:
            return None
        if not is_wildcard(self._bound):
            return self._bound
        return self._host if self._host == self._seen_here else None

    @property
    def can_change(self) -> bool:
        names = self._listen, self._advertise or self._listen
        return not all(map(means_loopback, names))

    async def choose(self, seeds: list[Address]) -> None:
        try:
            await self._choose(seeds)
        except Shortage as error:
            raise ListenError(f"cannot find this machine's address: {error}") from None

    async def _choose(self, seeds: list[Address]) -> None:
        if self._advertise:
            found = await resolve_all_own((self._advertise, self._port), "advertise")
            self._named = [host for host, _ in found]
        host = self._named_host()
        is_open = not is_loopback(self._bound)
        needs_seeds = (is_open and is_loopback(host)) if host else is_wildcard(self._bound)
        seed_hosts = await _hosts_of(seeds) if needs_seeds else []
        host = host or await self._machines_host(seed_hosts)
        if host is None:
            mapped = f"{self._advertise} resolves to loopback, and " if self._advertise else ""
            raise ListenError(
                f"{mapped}this machine has no address but loopback to give to others: "
                "use --advertise"
            )
        _check_advertisable(host)
        if is_loopback(host) and (far := next((h for h in seed_hosts if not is_own(h)), None)):
            raise InvalidInput(
                f"cannot advertise {host}: it is loopback, so the seed at {far} could not answer"
            )
        self._host = host
        self._seen_here = host if host in self._named and is_own(host) else None
        self._warn_of_loopback()

    async def follow(
        self, period: float, contacts: Contacts, move: Callable[[Address], None]
    ) -> None:
        """Call `move` each time that `address` has changed."""
        last_wanted: str | None = self._host
        while True:
            await asyncio.sleep(check_interval(period))
            try:
                wanted = await self._wanted_host(contacts)
            except Shortage:
                continue
            if wanted == last_wanted:
                self._note_problem(is_gone=wanted is None, is_moving=wanted != self._host)
                if wanted and wanted != self._host:
                    old, self._host = format_address(self.address), wanted
                    new = format_address(self.address)
                    self._log.warning("the address has changed: rejoining", old=old, new=new)
                    move(self.address)
            last_wanted = wanted

    async def follow_names(self, period: float) -> None:
        """Resolve the names in `listen` and `advertise` again from time to time.

        This is a job of its own, so that a resolver that hangs cannot hold up `follow`.
        """
        names = [n for n in (self._advertise, self._listen) if n and not is_ip(n)]
        for turn in count() if names else ():
            await asyncio.sleep(check_interval(period) * _CHECKS_PER_LOOKUP / len(names))
            name = names[turn % len(names)]
            # If the name does not resolve now, its last known addresses stay in use.
            with contextlib.suppress(Unreachable):
                hosts = [host for host, _ in await resolve((name, self._port))]
                if name == self._advertise and (usable := [*filter(_is_advertisable, hosts)]):
                    self._named = usable
                if name == self._listen:
                    self._note_listen_name(hosts)

    async def _wanted_host(self, contacts: Contacts) -> str | None:
        if named := self._named_host():
            if is_own(named):
                self._seen_here = named
            elif named == self._seen_here:
                return None
            return named if is_wildcard(self._bound) or is_own(self._bound) else None
        if not is_wildcard(self._bound):
            return self._bound if is_own(self._bound) else None
        is_there = is_own(self._host)
        if is_there and contacts.has_remote_peers():
            return self._host
        remotes = [host for host in contacts.hosts_to_reach() if host != self._host]
        return await self._machines_host(remotes) or (self._host if is_there else None)

    def _named_host(self) -> str | None:
        hosts = self._named
        if not is_loopback(self._bound) and not means_loopback(self._advertise or ""):
            # Debian maps a machine's own name to 127.0.1.1.
            hosts = [host for host in hosts if not is_loopback(host)]
        # A name with several addresses returns them in any order, so keep the one in use.
        if self._host in hosts:
            return self._host
        return min(hosts, key=lambda host: family_of(host) not in self._families, default=None)

    async def _machines_host(self, remotes: Iterable[str]) -> str | None:
        """Return the bound host. If that is a wildcard, return the local address that has a route
        to other peers, or else the one that has the default route.
        """
        if not is_wildcard(self._bound):
            return self._bound
        for remote in [*remotes, *(_ANYWHERE[family] for family in self._families)]:
            if family_of(remote) in self._families and (local := source_towards(remote)):
                return local
        candidates = [
            interface
            for interface in await list_interfaces()
            if family_of(interface.host) in self._families
            and is_shareable(interface.host)
            # A container bridge may do to start with, but is no reason to move.
            and not (self._host and interface.is_virtual)
        ]
        candidates.sort(
            key=lambda interface: (
                interface.is_virtual,
                not interface.is_running,
                ip_address(interface.host).is_link_local,
                interface.host != self._host,
            )
        )
        return candidates[0].host if candidates else None

    def _note_problem(self, *, is_gone: bool, is_moving: bool) -> None:
        host = self._host if is_wildcard(self._bound) else self._bound
        problem = f"this machine no longer has the address {host}" if is_gone else None
        if problem and not self.problem:
            is_free = is_wildcard(self._bound) and not self._named_host()
            remedy = "any other" if is_free else "a change of --listen or --advertise"
            self._log.warning("the address is gone", address=host, waiting_for=f"it, or {remedy}")
        elif self.problem and not is_moving:
            self._log.info("the address is back", address=host)
        self.problem = problem

    def _note_listen_name(self, hosts: list[str]) -> None:
        problem = None if self._bound in hosts else f"{self._listen} now resolves to {hosts[0]}"
        if problem and not self._listen_problem:
            self._log.warning("listening there needs a restart", cause=problem)
        self._listen_problem = problem

    def _warn_of_loopback(self) -> None:
        name = self._advertise or self._listen
        if self._named and self._host not in self._named:
            cause = f"{name} resolves to loopback ({self._named[0]})"
            self._log.warning("advertising another address", cause=cause, advertise=self._host)
        elif is_loopback(self._host) and not means_loopback(name):
            cause = f"{name} resolves to loopback ({self._host})"
            self._log.warning("other machines cannot reach this peer", cause=cause)
        elif is_loopback(self._host) and not is_loopback(self._bound):
            cause = f"it advertises loopback ({self._host})"
            self._log.warning("other machines cannot reach this peer", cause=cause)


def _is_advertisable(host: str) -> bool:
    return not (is_wildcard(host) or ip_address(host).is_multicast or "%" in host)


def _check_advertisable(host: str) -> None:
    if not _is_advertisable(host):
        raise InvalidInput(f"cannot advertise {host}: others must be able to send to the address")


async def _hosts_of(seeds: list[Address]) -> list[str]:
    async def look_up(seed: Address) -> list[Address]:
        with contextlib.suppress(Unreachable, TimeoutError):
            async with asyncio.timeout(_SEED_LOOKUP_SECONDS):
                return await resolve(seed)
        return []

    return [host for found in await asyncio.gather(*map(look_up, seeds)) for host, _ in found]
