"""The services that one `Peer` offers. Only the healthy ones are shown to the overlay."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from quadpeer import limits
from quadpeer.errors import InvalidInput
from quadpeer.query.services import Offer, Services, check_port, check_service


@dataclass(slots=True)
class Offered:
    port: int | None
    handler: Any
    problem: str | None = None  # why it is not healthy


class Offers:
    """`check_fit` refuses services that would not fit in a datagram. `publish` shows them."""

    def __init__(
        self, check_fit: Callable[[Services], None], publish: Callable[[Services], None]
    ) -> None:
        self._check_fit = check_fit
        self._publish = publish
        self._offered: dict[str, Offered] = {}

    def get(self, name: str) -> Offered | None:
        return self._offered.get(name)

    def all(self) -> Services:
        return {name: Offer(o.port, o.handler is not None) for name, o in self._offered.items()}

    def healthy(self) -> Services:
        return {name: o for name, o in self.all().items() if not self._offered[name].problem}

    def add(self, name: object, handler: Any, port: object, problem: str | None = None) -> str:
        """Takes the place of an earlier offer of that name. Returns the name as it is compared."""
        service = check_service(name)
        offered = Offered(None if port is None else check_port(port), handler, problem)
        if service not in self._offered and len(self._offered) >= limits.SERVICES:
            raise InvalidInput(f"this peer already offers the limit of {limits.SERVICES} services")
        self._check_fit(self.all() | {service: Offer()})
        self._offered[service] = offered
        self._publish(self.healthy())
        return service

    def remove(self, name: object) -> None:
        if self._offered.pop(check_service(name), None):
            self._publish(self.healthy())

    def set_problem(self, name: str, problem: str | None) -> None:
        if (offered := self._offered.get(name)) and offered.problem != problem:
            offered.problem = problem
            self._publish(self.healthy())
