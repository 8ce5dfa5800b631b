"""Where join requests go: to seeds, whose names are resolved each time, and to remembered,
discovered and former peers."""

import asyncio
import socket
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from quadpeer import limits
from quadpeer.api.addresses import (
    Address,
    family_of,
    format_address,
    is_loopback,
    is_wildcard,
    means_loopback,
    resolve,
)
from quadpeer.errors import Unreachable
from quadpeer.node.bootstrap.interfaces import Shortage, is_own
from quadpeer.node.incarnation import Incarnation
from quadpeer.node.runtime.shared import Shared
from quadpeer.protocol.base.context import Context
from quadpeer.protocol.base.events import State

REQUESTS_AT_ONCE = 8


class Seeds:
    """The addresses through which this peer can join.

    `names` holds the seeds that the user gave. `learned` holds addresses from mDNS and from the
    state file, and `remembered` holds the state file's alone. `former` holds the neighbours from
    before a change of address, and is empty once the peer has rejoined. `out_of_reach` says why
    some address cannot be reached from here.
    """

    def __init__(self, shared: Shared, current: Callable[[], Incarnation]) -> None:
        self._current = current
        self._shared = shared
        self.names: deque[Address] = deque(maxlen=limits.SEEDS)
        self.learned: deque[Address] = deque(maxlen=limits.SEEDS)
        self.remembered: Sequence[Address] = ()
        self.former: deque[Address] = deque(maxlen=limits.SEEDS)
        self.is_rejoining = False
        self.out_of_reach: str | None = None
        self._resolved: dict[Address, list[Address]] = {}

    @property
    def _context(self) -> Context:
        return self._current().core.context

    @property
    def is_outside(self) -> bool:
        return self._context.state in (State.JOINING, State.ISOLATED)

    def prepare_to_rejoin(self, acquaintances: list[Address], *, was_member: bool) -> None:
        """Note whom to rejoin through, just before the peer's address changes.

        A peer that was a member of an overlay must find that overlay again. So it may not found a
        new one, even if it is its own seed.
        """
        former = [*dict.fromkeys([*acquaintances, *self.former])][: limits.SEEDS]
        self.former = deque(former, maxlen=limits.SEEDS)
        self.is_rejoining |= was_member
        self.out_of_reach = None

    def resolved(self) -> list[Address]:
        """The addresses of the seeds, as last resolved."""
        return [each for name in self.names for each in self._resolved.get(name, [])]

    def last_resolved(self, name: Address) -> list[Address]:
        return self._resolved.get(name, [])

    def addresses(self) -> list[Address]:
        """Return a few addresses of each seed, as last resolved, and those of former neighbours."""
        seeds = (each for name in self.names for each in self._resolved.get(name, [])[:2])
        return [*seeds, *self.former]

    def some_of(self, addresses: list[Address]) -> list[Address]:
        """Pick a random few of `addresses` for one round of join requests.

        If one of them is this peer's own, it is always included, because the peer's answer to
        itself is what lets a seed found an overlay.
        """
        own = [*filter(self.is_this_peer, addresses)] if self.is_outside else []
        others = [address for address in addresses if address not in own]
        chosen = self._context.rng.sample(others, min(len(others), REQUESTS_AT_ONCE))
        return chosen if self.is_rejoining else own[:1] + chosen

    def is_this_peer(self, address: Address) -> bool:
        listening, port = self._shared.listening
        return address in (self._context.me.address, self._shared.listening) or (
            is_wildcard(listening) and address[1] == port and is_here(address[0], or_else=False)
        )

    def request_join(self, addresses: list[Address], asker: Incarnation | None = None) -> None:
        """The answers go to the incarnation that asks, which is the current one by default."""
        asker = asker or self._current()
        if not asker.core.context.is_leaving:
            with asker as core:
                for address in addresses:
                    core.joining.request_join(address)

    async def resolve(self, name: Address, timeout: float | None) -> list[Address]:
        """The addresses of that name which this peer could reach. Raises if there are none."""
        try:
            async with asyncio.timeout(timeout):
                found = await resolve(name)
        except TimeoutError:
            raise Unreachable(f"the name {name[0]} did not resolve in time") from None
        listening, written = self._shared.listening[0], format_address(name)
        addresses = [
            each
            for each in found
            if listening == "::" or family_of(each[0]) == family_of(listening)
        ]
        if not addresses:
            raise Unreachable(f"{written} and {listening} differ in their IP version")
        is_near = is_loopback if is_loopback(listening) else partial(is_here, or_else=True)
        if is_loopback(self._context.me.address[0]) and not any(is_near(h) for h, _ in addresses):
            option = "--listen" if is_loopback(listening) else "another --advertise"
            self.out_of_reach = f"{written} cannot be reached from loopback: use {option}"
            raise Unreachable(self.out_of_reach)
        if name in self.names:
            if name not in self._resolved:
                self._warn_if_mapped_to_loopback(name[0], addresses)
            self._resolved[name] = addresses
        return addresses

    def _warn_if_mapped_to_loopback(self, name: str, addresses: list[Address]) -> None:
        """Warn of a seed whose name `/etc/hosts` maps to loopback.

        The peer would take itself for that seed, and silently found an overlay of its own.
        """
        is_own_name = (
            name.partition(".")[0].lower() == socket.gethostname().partition(".")[0].lower()
        )
        is_meant = is_own_name or means_loopback(name) or is_loopback(self._shared.listening[0])
        if not is_meant and all(is_loopback(host) for host, _ in addresses):
            cause = f"{name} resolves to loopback ({addresses[0][0]})"
            self._shared.log.warning("a seed is taken to be on this machine", cause=cause)


def is_here(host: str, *, or_else: bool) -> bool:
    """Whether this machine has that address, or `or_else` if there is no socket to find out."""
    try:
        return is_own(host)
    except Shortage:
        return or_else
