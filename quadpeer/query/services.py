"""What a peer says of each service that it offers."""

import re
from typing import NamedTuple, TypeAlias

from quadpeer import limits
from quadpeer.errors import InvalidInput

_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", re.ASCII | re.IGNORECASE)


class Endpoint(NamedTuple):
    """Where clients find one instance, and its share of its group's load."""

    host: str | None  # an IP address, or None for the peer's own
    port: int | None
    weight: int = 1

    @property
    def size(self) -> int:
        """An upper bound on its bytes in a message."""
        return 8 + (0 if self.host is None else 17 if ":" in self.host else 5)


class Offer(NamedTuple):
    """A peer's usable instances of one service. `port` is one on the peer's own host, and `weight`
    is that of this port and of the handler. Any other instances are `further`."""

    port: int | None = None
    has_handler: bool = False
    weight: int = 1
    further: tuple[Endpoint, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether 0.2.0 could have offered it."""
        return self.weight == 1 and not self.further

    @property
    def endpoints(self) -> tuple[Endpoint, ...]:
        """At least one. An offer with no port at all has one with no port."""
        if self.further and self.port is None:
            return self.further
        return Endpoint(None, self.port, self.weight), *self.further


Services: TypeAlias = dict[str, Offer]


def for_released_peers(services: Services) -> Services:
    """A released peer takes every service to be on its peer's host, and would give out that
    address. So it is not told of a service that is only on other hosts."""
    return {
        name: Offer(offer.port, offer.has_handler)
        for name, offer in services.items()
        if offer.port or not offer.further
    }


def check_service(name: object) -> str:
    """The name in lower case, as it is compared."""
    if not isinstance(name, str) or not _LABEL.fullmatch(name):
        raise InvalidInput(
            f"{name!r:.80} is no service's name: use 1 to 63 letters, digits and inner hyphens"
        )
    return name.lower()


def check_port(port: object) -> int:
    if type(port) is not int or not 1 <= port <= 65535:
        raise InvalidInput(f"a service's port must be from 1 to 65535, not {port!r:.40}")
    return port


def check_weight(weight: object) -> int:
    if type(weight) is not int or not 1 <= weight <= limits.WEIGHT:
        raise InvalidInput(f"a weight must be from 1 to {limits.WEIGHT}, not {weight!r:.40}")
    return weight


def services_size(services: Services) -> int:
    """An upper bound on their bytes in a message."""
    size = 3
    for name, offer in services.items():
        size += 7 + len(name)
        if not offer.is_plain:
            size += 7 + sum(endpoint.size for endpoint in offer.further)
    return size
