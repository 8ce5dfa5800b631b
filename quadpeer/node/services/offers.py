"""The instances that one `Peer` offers, and the state of each.

Every name is announced, but a query matches only an instance that is healthy and not drained.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeAlias

from quadpeer import limits
from quadpeer.api.offers import InstanceId
from quadpeer.errors import InvalidInput
from quadpeer.query.services import Endpoint, Offer, Services, check_weight

if TYPE_CHECKING:
    from quadpeer.api.requests import Request
    from quadpeer.node.services.checks import HealthCheck

Handler: TypeAlias = Callable[["Request"], Awaitable[bytes]]

_UNCHECKED = "its first health check has not ended yet"


@dataclass(frozen=True, slots=True)
class Offered:
    """One instance, as it was offered. Making one checks it."""

    id: InstanceId
    weight: int = 1
    health: "HealthCheck | None" = None
    handler: Handler | None = None
    capacity: int | None = None  # how many requests its handler takes at once

    def __post_init__(self) -> None:
        check_weight(self.weight)
        handler: object = self.handler
        if handler is not None and not callable(handler):
            hint = f"; for a port, write port={handler}" if type(handler) is int else ""
            raise InvalidInput(
                "a handler must be an async function that takes a Request, "
                f"not {handler!r:.60}{hint}"
            )
        if self.capacity is not None:
            check_capacity(self.capacity)
            if handler is None:
                raise InvalidInput("a capacity counts requests, so it needs a handler")

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.id.host, self.id.port, self.weight)


@dataclass(slots=True, eq=False)
class Check:
    """A health check under way. Until its first result, a healthy instance that it replaces is
    given out in its place: an edit then leaves no gap, and gives out no untested port."""

    health: "HealthCheck"
    stand_in: InstanceId | None
    problem: str | None = _UNCHECKED
    # Set while the check passes, and once it has ended, so that no one waits for it in vain.
    settled: asyncio.Event = field(default_factory=asyncio.Event)


def check_capacity(capacity: object) -> int:
    if type(capacity) is not int or not 1 <= capacity <= limits.SERVED_REQUESTS:
        raise InvalidInput(
            f"a capacity must be from 1 to {limits.SERVED_REQUESTS}, not {capacity!r:.40}"
        )
    return capacity


def as_services(instances: Iterable[Offered]) -> Services:
    """What the overlay is told of these instances."""
    by_name: dict[str, list[Offered]] = {}
    for each in instances:
        by_name.setdefault(each.id.name, []).append(each)
    if sum(map(len, by_name.values())) > limits.INSTANCES:
        raise InvalidInput(f"there are more instances than the limit of {limits.INSTANCES}")
    services = {}
    for name, group in by_name.items():
        with_port = [each for each in group if each.id.port]
        own = next((each for each in with_port if each.id.host is None), None)
        services[name] = Offer(
            own.id.port if own else None,
            any(each.handler for each in group),
            (own or next((each for each in group if each.handler), group[0])).weight,
            tuple(each.endpoint for each in with_port if each is not own),
        )
    return services


class Offers:
    """`on_change` is called whenever the instances, or which of them are usable, may differ."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.instances: dict[InstanceId, Offered] = {}
        self.checks: dict[InstanceId, Check] = {}
        self.drained: Mapping[str, str] = {}  # the reason, by the service's name
        self.names: frozenset[str] = frozenset()
        self.handlers: dict[str, Offered] = {}  # of the usable instances, by the service's name
        self.services: Services = {}

    def update(self, instances: dict[InstanceId, Offered], drained: Mapping[str, str]) -> None:
        """An unchanged check goes on, with its verdict."""
        healthy, earlier = [each.id for each in self._healthy()], self.checks
        self.instances, self.drained, self.checks = instances, drained, {}
        for id, offered in instances.items():
            if id in earlier and earlier[id].health == offered.health:
                self.checks[id] = earlier.pop(id)
            elif offered.health:
                replaced = (old for old in healthy if old[:2] == id[:2] and old not in instances)
                stand_in = id if id in healthy else next(replaced, None)
                self.checks[id] = Check(offered.health, stand_in)
        for ended in earlier.values():
            ended.settled.set()
        self._changed()

    def set_verdict(self, check: Check, problem: str | None) -> None:
        """The result of a check: None if the instance is healthy."""
        is_news = check.stand_in or bool(problem) != bool(check.problem)
        check.problem, check.stand_in = problem, None
        if is_news:
            self._changed()
        if problem:
            check.settled.clear()
        else:
            check.settled.set()

    def state_of(self, id: InstanceId) -> tuple[str, str | None]:
        """The instance's state, and the reason for it."""
        check = self.checks.get(id)
        problem = check.problem if check and check.stand_in != id else None
        if id.name in self.drained:
            reasons = self.drained[id.name], problem and f"also unhealthy: {problem}"
            return "draining", "; ".join(filter(None, reasons)) or None
        return "unhealthy" if problem else "healthy", problem

    def problems(self) -> dict[str, str]:
        """For each service that is not drained and has no healthy instance, one reason."""
        down = self.names - self.services.keys() - self.drained.keys()
        return {
            id.name: c.problem for id, c in self.checks.items() if id.name in down and c.problem
        }

    def _healthy(self) -> Iterator[Offered]:
        for id, offered in self.instances.items():
            check = self.checks.get(id)
            if check is None or not check.problem:
                yield offered
            elif check.stand_in:
                yield replace(offered, id=check.stand_in)

    def _changed(self) -> None:
        usable = {each.id: each for each in self._healthy() if each.id.name not in self.drained}
        self.names = frozenset(id.name for id in self.instances)
        self.handlers = {id.name: each for id, each in usable.items() if each.handler}
        self.services = as_services(usable.values())
        self._on_change()
