"""The services that one `Peer` offers. All are announced, but only the healthy ones match."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.services import Offer, Services

if TYPE_CHECKING:
    from quadpeer.api.requests import Request
    from quadpeer.node.services.checks import HealthCheck

Handler: TypeAlias = Callable[["Request"], Awaitable[bytes]]


_UNCHECKED = "its first health check has not ended yet"


@dataclass(frozen=True, slots=True)
class Check:
    """A health check, and the port that its verdict is about."""

    health: "HealthCheck"
    port: int | None
    # Set while the check passes, and once it has ended, so that no one waits for it in vain.
    settled: asyncio.Event = field(default_factory=asyncio.Event, compare=False)


@dataclass(slots=True)
class Offered:
    port: int | None  # the one that clients are given
    handler: Handler | None
    check: Check | None = None
    problem: str | None = None  # why it is not healthy
    capacity: int | None = None  # how many requests its handler takes at once


def check_capacity(capacity: object) -> int:
    if type(capacity) is not int or not 1 <= capacity <= limits.SERVED_REQUESTS:
        raise InvalidInput(
            f"a capacity must be from 1 to {limits.SERVED_REQUESTS}, not {capacity!r:.40}"
        )
    return capacity


class Offers:
    """`publish` is given the healthy services and the names of all, after each change."""

    def __init__(self, publish: Callable[[Services, frozenset[str]], None]) -> None:
        self._publish = publish
        self._offered: dict[str, Offered] = {}

    def get(self, name: str) -> Offered | None:
        return self._offered.get(name)

    def all(self) -> Services:
        return {name: Offer(o.port, o.handler is not None) for name, o in self._offered.items()}

    def healthy(self) -> Services:
        return {name: o for name, o in self.all().items() if not self._offered[name].problem}

    def problems(self) -> dict[str, str]:
        return {name: o.problem for name, o in self._offered.items() if o.problem}

    def put(self, name: str, offered: Offered) -> None:
        """An unchanged check goes on. Until a new one has its first result, a service that was
        healthy stays so at its old port: an edit leaves no gap, and gives out no untested port."""
        earlier = self._offered.get(name)
        if earlier and earlier.check and earlier.check == offered.check:
            offered.check, offered.port = earlier.check, earlier.port
            offered.problem = earlier.problem
        else:
            _end_check(earlier)
            if offered.check and earlier and not earlier.problem:
                offered.port = earlier.port
            elif offered.check:
                offered.problem = _UNCHECKED
        self._offered[name] = offered
        self._changed()

    def remove(self, name: str) -> None:
        if offered := self._offered.pop(name, None):
            _end_check(offered)
            self._changed()

    def set_verdict(self, name: str, problem: str | None) -> None:
        """The result of the service's check: None if it is healthy."""
        offered = self._offered[name]
        assert offered.check
        before = offered.port, not offered.problem
        offered.port, offered.problem = offered.check.port, problem
        if before != (offered.port, not problem):
            self._changed()
        if problem:
            offered.check.settled.clear()
        else:
            offered.check.settled.set()

    def _changed(self) -> None:
        self._publish(self.healthy(), frozenset(self._offered))


def _end_check(offered: Offered | None) -> None:
    if offered and offered.check:
        offered.check.settled.set()
