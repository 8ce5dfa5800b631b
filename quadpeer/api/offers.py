"""What names one instance of a service, and the checks of an offer that peer and client share."""

import re
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple, Self

from quadpeer import limits
from quadpeer.api.addresses import format_address, is_loopback, means_loopback
from quadpeer.api.arguments import check_seconds
from quadpeer.errors import InvalidInput
from quadpeer.query.services import check_port, check_service
from quadpeer.query.values import inert

_ENDPOINT = re.compile(r"(?:(?:\[(?P<v6>[^\]]*)\]|(?P<host>[^:\[\]]*)):)?(?P<port>[^:\[\].]*)")


class InstanceId(NamedTuple):
    """A peer has at most one instance for each of these. No `host` means the peer's own."""

    name: str
    host: str | None = None
    port: int | None = None

    def __str__(self) -> str:
        if self.port is None:
            return self.name
        return f"{self.name}={format_address((self.host, self.port)) if self.host else self.port}"

    @classmethod
    def of(cls, name: object, host: object = None, port: object = None) -> Self:
        if host is not None and port is None:
            raise InvalidInput("an instance on another host needs a port")
        return cls(
            check_service(name),
            None if host is None else _check_host(host),
            None if port is None else check_port(port),
        )

    @classmethod
    def parse(cls, text: str) -> Self:
        """From NAME, NAME=PORT or NAME=HOST:PORT."""
        name, equals, endpoint = (part.strip() for part in text.partition("="))
        if not equals:
            return cls.of(name)
        if not (found := _ENDPOINT.fullmatch(endpoint)):
            raise InvalidInput(
                f"{endpoint!r:.80} is no endpoint: write PORT, HOST:PORT or [::1]:PORT"
            )
        return cls.of(name, found["v6"] or found["host"] or None, whole_number(found["port"]))

    def covers(self, other: "InstanceId") -> bool:
        """An id with no port stands for every instance of its name."""
        return self in (other, InstanceId(other.name))

    def at_peer(self, own_host: str) -> Self:
        """The id under which a peer that advertises this host keeps the instance."""
        if self.host == own_host:
            return self._replace(host=None)
        if self.host and is_loopback(self.host) and not means_loopback(own_host):
            raise InvalidInput(
                f"other machines cannot reach {self.host}: leave the host out to give them "
                "this peer's address"
            )
        return self


def whole_number(text: str) -> int | str:
    """The text itself if it is no whole number, so that the error can quote it."""
    return int(text) if re.fullmatch(r"[0-9]{1,8}", text) else text


def _check_host(host: object) -> str:
    try:
        ip = ip_address(host.strip("[]") if isinstance(host, str) and "%" not in host else "")
    except ValueError:
        raise InvalidInput(
            f"an instance's host must be an IP address, as DNS gives it out, not {host!r:.80}"
        ) from None
    ip = (isinstance(ip, IPv6Address) and ip.ipv4_mapped) or ip
    if ip.is_unspecified or ip.is_multicast:
        raise InvalidInput(f"{ip} is no address that a client can connect to")
    return str(ip)


def check_count(instances: int) -> None:
    if instances > limits.INSTANCES:
        raise InvalidInput(f"there are more instances than the limit of {limits.INSTANCES}")


def check_ttl(ttl: object) -> float | None:
    if ttl is None:
        return None
    return check_seconds(ttl, "the ttl", limits.TTL_SECONDS_MIN, limits.TTL_SECONDS_MAX)


def check_wait(wait: object) -> float | None:
    if wait is None:
        return None
    return check_seconds(wait, "the wait", 0.001, limits.RESUME_WAIT_SECONDS)


def check_reason(reason: object) -> str:
    if reason is None:
        return ""
    if not isinstance(reason, str) or inert(reason) != reason:
        raise InvalidInput("a reason must be one line of printable text")
    if len(reason.encode()) > limits.REASON_BYTES:
        raise InvalidInput(f"the reason is over the limit of {limits.REASON_BYTES} bytes")
    return reason


def optional_service(name: object) -> str | None:
    """The name of the service to drain, resume or list. None stands for all."""
    if isinstance(name, str) and "=" in name:
        raise InvalidInput(f"give the service's name alone, not {name!r:.80}")
    return None if name is None else check_service(name)
