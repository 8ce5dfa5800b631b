"""Offering and withdrawing services, while a peer runs."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

from quadpeer.errors import InvalidInput
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.offers import Check, Handler, Offered, Offers, check_capacity
from quadpeer.protocol.base import timing
from quadpeer.query.services import Services, check_port, check_service

if TYPE_CHECKING:
    from quadpeer.node.services.checks import HealthCheck


class Offering:
    """`check_room` raises unless the peer's description has room for the services."""

    def __init__(
        self,
        shared: Shared,
        incarnations: Incarnations,
        check_room: Callable[[Iterable[str]], None],
    ) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._check_room = check_room
        self._monitors = shared.supervisor()  # of health checks, by the service's name
        self.offers = Offers(self._publish)

    async def offer(
        self,
        name: str,
        handler: Handler | None,
        port: int | None,
        health: "HealthCheck | None",
        capacity: int | None,
    ) -> None:
        name = check_service(name)
        offered = self.begin_offer(name, handler, port, health, capacity)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timing.SERVICE_SPREADING * self._shared.period):
                await self._announce(name)
                if offered.check:
                    await offered.check.settled.wait()

    def begin_offer(
        self,
        name: str,
        handler: Handler | None,
        port: int | None,
        health: "HealthCheck | None",
        capacity: int | None,
    ) -> Offered:
        """`offer` without its wait."""
        offered = _checked_offer(handler, port, health, capacity)
        self._incarnations.active()
        self._check_room({*self.offers.all(), name})
        earlier = self.offers.get(name)
        self.offers.put(name, offered)
        if offered.check is not (earlier and earlier.check):
            self._monitors.cancel(name)
            if offered.check:
                from quadpeer.node.services.health.monitor import monitor

                arguments = name, offered.check, self._address, self.offers, self._shared
                self._monitors.keep(name, partial(monitor, *arguments))
        return offered

    def withdraw(self, name: str) -> None:
        name = check_service(name)
        self._incarnations.active()
        self._monitors.cancel(name)
        self.offers.remove(name)

    async def stop(self) -> None:
        await self._monitors.stop()

    def _address(self) -> str:
        return self._incarnations.current.address

    def _publish(self, services: Services, names: Iterable[str]) -> None:
        for core in self._incarnations.cores():
            core.context.offer(services, names)

    async def _announce(self, name: str) -> None:
        """Return when every peer's index has the name."""
        has_spread = asyncio.Event()
        with self._incarnations.active() as core:
            core.announcements.announce(name, has_spread.set)
        await has_spread.wait()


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
