"""The services that one `Peer` offers. Only the healthy ones are shown to the overlay."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import monotonic
from typing import TYPE_CHECKING, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.services import Offer, Services

if TYPE_CHECKING:
    from quadpeer.api.requests import Request

Handler: TypeAlias = Callable[["Request"], Awaitable[bytes]]

_TIMER_RESOLUTION = 0.001


@dataclass(slots=True)
class Offered:
    port: int | None
    handler: Handler | None
    health: str | None = None  # how it is checked
    problem: str | None = None  # why it is not healthy
    capacity: int | None = None  # how many requests its handler takes at once


def check_capacity(capacity: object) -> int:
    if type(capacity) is not int or not 1 <= capacity <= limits.SERVED_REQUESTS:
        raise InvalidInput(
            f"a capacity must be from 1 to {limits.SERVED_REQUESTS}, not {capacity!r:.40}"
        )
    return capacity


class Offers:
    """`publish` is given the healthy services, after each change to them."""

    def __init__(self, publish: Callable[[Services], None]) -> None:
        self._publish = publish
        self._offered: dict[str, Offered] = {}
        self._has_had_a_handler = False

    def get(self, name: str) -> Offered | None:
        return self._offered.get(name)

    def all(self) -> Services:
        return {name: Offer(o.port, o.handler is not None) for name, o in self._offered.items()}

    def healthy(self) -> Services:
        return {name: o for name, o in self.all().items() if not self._offered[name].problem}

    def problems(self) -> dict[str, str]:
        return {name: o.problem for name, o in self._offered.items() if o.problem}

    async def outlast_lookups(self) -> None:
        """After a change to what queries find. See `requests_finding`."""
        until = monotonic() + limits.LOOKUP_SECONDS
        while self._has_had_a_handler and (left := until - monotonic()) > 0:
            await asyncio.sleep(max(left, _TIMER_RESOLUTION))

    def put(self, name: str, offered: Offered) -> None:
        self._offered[name] = offered
        self._has_had_a_handler |= offered.handler is not None
        self._publish(self.healthy())

    def remove(self, name: str) -> None:
        if self._offered.pop(name, None):
            self._publish(self.healthy())

    def set_problem(self, name: str, problem: str | None) -> None:
        if offered := self._offered.get(name):
            was_healthy, offered.problem = not offered.problem, problem
            if was_healthy != (not problem):
                self._publish(self.healthy())
