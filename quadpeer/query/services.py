"""What a peer says of each service that it offers."""

import re
from typing import NamedTuple, TypeAlias

from quadpeer.errors import InvalidInput

_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", re.ASCII | re.IGNORECASE)


class Offer(NamedTuple):
    port: int | None = None
    has_handler: bool = False


Services: TypeAlias = dict[str, Offer]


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


def services_size(services: Services) -> int:
    """An upper bound on their bytes in a message."""
    return 3 + sum(7 + len(name) for name in services)
