"""Offering and withdrawing services, while a peer runs."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Unpack

from quadpeer.errors import InvalidInput
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.node.services.offers import Check, Handler, Offered, Offers, check_capacity
from quadpeer.node.transport.engine import Engine
from quadpeer.protocol.base import timing
from quadpeer.query.services import check_port, check_service

if TYPE_CHECKING:
    from quadpeer.node.services.checks import CheckOptions, HealthCheck


class Offering(ABC):
    """The part of `Peer` that offers services."""

    address: str
    _offers: Offers
    _tags: dict[str, str]
    _shared: Shared
    _monitors: Supervisor  # of health checks, by the service's name

    async def offer(
        self,
        name: str,
        handler: Handler | None = None,
        *,
        port: int | None = None,
        health: str | Sequence[str] | None = None,
        capacity: int | None = None,
        **options: Unpack["CheckOptions"],
    ) -> None:
        """Offer a service, with a handler for requests, a port of this machine, both or neither.

        `health` is "tcp", a URL, or a command as a list of words: the service is then found only
        while that check passes. `interval`, `timeout`, `status` and `server_name` adjust it.
        The handler takes `capacity` requests at once, and further ones go to the next instance.
        This takes the place of an earlier offer of the name.

        On a peer that has joined, it returns when every peer can find the service, or after two
        periods.
        """
        name = check_service(name)
        check = None
        if health is not None or options:
            from quadpeer.node.services.checks import parse_check

            check = parse_check(health, port, options)
        offered = self._begin_offer(name, handler, port, check, capacity)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timing.SERVICE_SPREADING * self._shared.period):
                await self._announce(name)
                if offered.check:
                    await offered.check.settled.wait()

    async def withdraw(self, name: str) -> None:
        """From now on no query finds the service here. Requests that it has begun go on."""
        name = check_service(name)
        self._running()
        self._monitors.cancel(name)
        self._offers.remove(name)

    @abstractmethod
    def check_fit(self, tags: Mapping[str, str], services: Iterable[str]) -> None: ...

    @abstractmethod
    def _running(self) -> Engine: ...

    @abstractmethod
    async def _announce(self, name: str) -> None: ...

    def _begin_offer(
        self,
        name: str,
        handler: Handler | None,
        port: int | None,
        health: "HealthCheck | None",
        capacity: int | None,
    ) -> Offered:
        """`offer` without its wait."""
        offered = _checked_offer(handler, port, health, capacity)
        self._running()
        self.check_fit(self._tags, {*self._offers.all(), name})
        earlier = self._offers.get(name)
        self._offers.put(name, offered)
        if offered.check is not (earlier and earlier.check):
            self._monitors.cancel(name)
            if offered.check:
                from quadpeer.node.services.health.monitor import monitor

                arguments = name, offered.check, lambda: self.address, self._offers, self._shared
                self._monitors.keep(name, partial(monitor, *arguments))
        return offered


def _checked_offer(
    handler: Handler | None, port: int | None, health: "HealthCheck | None", capacity: int | None
) -> Offered:
    if handler is not None and not callable(handler):
        hint = f"; for a port, write port={handler}" if type(handler) is int else ""
        raise InvalidInput(
            f"a handler must be an async function that takes a Request, not {handler!r:.60}{hint}"
        )
    offered = Offered(None if port is None else check_port(port), handler)
    if capacity is not None:
        offered.capacity = check_capacity(capacity)
        if handler is None:
            raise InvalidInput("a capacity counts requests, so it needs a handler")
    if health is not None:
        offered.check = Check(health, port)
    return offered
