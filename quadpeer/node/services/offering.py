"""Offering and withdrawing services, while a peer runs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import partial

from quadpeer.errors import InvalidInput
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.runtime.supervisor import Supervisor
from quadpeer.node.services.offers import Handler, Offered, Offers, check_capacity
from quadpeer.node.transport.engine import Engine
from quadpeer.query.services import check_port, check_service

_UNCHECKED = "its first health check has not ended yet"


class Offering(ABC):
    """The part of `Peer` that offers services."""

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
        health: str | None = None,
        capacity: int | None = None,
    ) -> None:
        """Offer a service, with a handler for requests, a port of this machine, both or neither.

        `health` is "tcp" or a URL: the service is then found only while that check passes.
        The handler takes `capacity` requests at once, and further ones go to the next instance.
        This takes the place of an earlier offer of the name.
        """
        name = check_service(name)
        if handler is not None and not callable(handler):
            hint = f"; for a port, write port={handler}" if type(handler) is int else ""
            raise InvalidInput(
                f"a handler must be an async function that takes a Request, not {handler!r:.60}"
                + hint
            )
        offered = Offered(None if port is None else check_port(port), handler, health)
        if capacity is not None:
            offered.capacity = check_capacity(capacity)
            if handler is None:
                raise InvalidInput("a capacity counts requests, so it needs a handler")
        self._running()
        self.check_fit(self._tags, {*self._offers.all(), name})
        earlier = self._offers.get(name)
        if earlier and (earlier.port, earlier.health) == (port, health):
            offered.problem = earlier.problem  # its check goes on
        else:
            self._replace_check(name, offered)
        self._offers.put(name, offered)
        await self._offers.outlast_lookups()

    async def withdraw(self, name: str) -> None:
        """From now on no query finds the service here. Requests that it has begun go on."""
        name = check_service(name)
        self._running()
        self._monitors.cancel(name)
        self._offers.remove(name)
        await self._offers.outlast_lookups()

    @abstractmethod
    def check_fit(self, tags: Mapping[str, str], services: Iterable[str]) -> None: ...

    @abstractmethod
    def _running(self) -> Engine: ...

    def _replace_check(self, name: str, offered: Offered) -> None:
        if offered.health is None:
            return self._monitors.cancel(name)
        from quadpeer.node.services.health import monitor
        from quadpeer.node.services.probes import parse_probe

        probe = parse_probe(offered.health, offered.port, self._shared.listening[0])
        offered.problem = _UNCHECKED
        self._monitors.cancel(name)
        self._monitors.keep(name, partial(monitor, name, probe, self._offers, self._shared))
