"""A health check as a value: what it tests, how often, and what counts as a pass."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict
from urllib.parse import urlsplit

from quadpeer import limits
from quadpeer.api.addresses import Address, parse_address
from quadpeer.api.arguments import check_seconds
from quadpeer.errors import InvalidInput

_DEFAULT_PORTS = {"http": 80, "https": 443}
_SUCCESSFUL = frozenset(range(200, 300))
_STATUS_RANGE = re.compile(r"([2-5][0-9]{2})(?:\s*-\s*([2-5][0-9]{2}))?|([2-5])xx", re.IGNORECASE)


class CheckOptions(TypedDict, total=False):
    """The settings of a check. One that is None has its default."""

    interval: float | str | None
    timeout: float | str | None
    status: int | str | Sequence[int | str] | None
    server_name: str | None
    rise: int | None
    fall: int | None


@dataclass(frozen=True, slots=True)
class Page:
    address: Address
    request: bytes
    tls_name: str | None  # which the certificate must be for; None for plain HTTP
    statuses: frozenset[int]


@dataclass(frozen=True, slots=True)
class HealthCheck:
    """It passes if each part that it has does: the page answers, the command exits with 0, and the
    port accepts a connection at the host that clients are given."""

    page: Page | None = None
    command: tuple[str, ...] | None = None
    port: int | None = None
    interval: float | None = None  # by default the peer's period
    timeout: float | None = None  # by default the interval
    rise: int = 1  # the passes in a row that make it healthy
    fall: int = 2


def parse_check(health: object, port: int | None, options: CheckOptions) -> HealthCheck | None:
    """`health` is "tcp", a URL, or a command as a list of words. `port` is the service's."""
    for name in options.keys() - CheckOptions.__annotations__.keys():
        raise TypeError(f"offer() got an unexpected keyword argument {name!r}")
    given = [name.replace("_", "-") for name, value in options.items() if value is not None]
    if health is None:
        if given:
            raise InvalidInput(f"{given[0]} is a setting of a health check, and there is none")
        return None
    pace = (
        _seconds(options.get("interval"), "interval"),
        _seconds(options.get("timeout"), "timeout"),
        _count(options.get("rise"), "rise") or 1,
        _count(options.get("fall"), "fall") or 2,
    )
    if isinstance(health, str) and health.lower().startswith(("http://", "https://")):
        page = _parse_page(health, options)
        # A server that is bound to loopback serves its page there, and refuses every client. If the
        # page has another port, the service's own may be for UDP, and cannot be tried.
        return HealthCheck(page, None, port if port == page.address[1] else None, *pace)
    if isinstance(health, list | tuple):
        from quadpeer.node.services.commands import check_command

        check = HealthCheck(None, check_command(health), None, *pace)
    elif not isinstance(health, str) or health.lower() != "tcp":
        raise InvalidInput(
            f"{health!r:.80} is no health check: write tcp, or a URL with http:// or https://; "
            "a command is a list of words, in the config file"
        )
    elif port is None:
        raise InvalidInput("a tcp health check needs the service's port")
    else:
        check = HealthCheck(None, None, port, *pace)
    for name in {"status", "server-name"}.intersection(given):
        raise InvalidInput(f"{name} is only for a health check that is a URL")
    return check


def _seconds(value: object, name: str) -> float | None:
    if value is None:
        return None
    what = f"a health check's {name}"
    return check_seconds(value, what, limits.HEALTH_SETTING_MIN, limits.HEALTH_SETTING_MAX)


def _count(value: object, name: str) -> int | None:
    if value is None or (type(value) is int and 1 <= value <= limits.HEALTH_RESULTS):
        return value
    raise InvalidInput(f"{name} must be from 1 to {limits.HEALTH_RESULTS}, not {value!r:.40}")


def _parse_page(text: str, options: CheckOptions) -> Page:
    if len(text) > limits.HEALTH_URL_BYTES:
        raise InvalidInput(
            f"a health check's URL is over the limit of {limits.HEALTH_URL_BYTES} bytes"
        )
    if not re.fullmatch(r"[!-~]+", text):
        raise InvalidInput("a health check's URL must be ASCII with no spaces: percent-encode it")
    try:
        url = urlsplit(text)
    except ValueError:
        raise InvalidInput(f"{text!r:.80} is not a URL") from None
    if "@" in url.netloc:
        raise InvalidInput("a health check's URL cannot hold a user or a password")
    address = parse_address(url.netloc, _DEFAULT_PORTS[url.scheme])
    authority, host = url.netloc, address[0].removesuffix(".")  # no certificate has the dot
    if (server_name := options.get("server_name")) is not None:
        authority, host = server_name, _host_of(server_name)
    target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    request = (
        f"GET {target} HTTP/1.1\r\nHost: {authority}\r\n"
        "User-Agent: quadpeer\r\nAccept: */*\r\nConnection: close\r\n\r\n"
    )
    statuses = _SUCCESSFUL if (status := options.get("status")) is None else _statuses(status)
    return Page(address, request.encode(), host if url.scheme == "https" else None, statuses)


def _host_of(server_name: object) -> str:
    """The name goes into a header, so nothing but a host and a port may be in it."""
    label = r"[A-Za-z0-9_-]{1,63}"
    pattern = rf"({label}(?:\.{label})*)\.?(?::[0-9]{{1,5}})?"
    found = isinstance(server_name, str) and re.fullmatch(pattern, server_name[:300])
    if not found or len(found[1]) > 253:
        raise InvalidInput(
            f"server-name must be a host name in ASCII, such as www.example.org, "
            f"not {server_name!r:.80}"
        )
    return found[1]


def _statuses(status: object) -> frozenset[int]:
    text = ",".join(map(str, status)) if isinstance(status, list | tuple) else str(status)
    accepted: set[int] = set()
    for part in text.split(","):
        codes = range(0)
        if found := _STATUS_RANGE.fullmatch(part.strip()):
            low, high, digit = found.groups()
            codes = range(int(low or f"{digit}00"), int(high or low or f"{digit}99") + 1)
        if not codes:
            raise InvalidInput(
                f"status must be HTTP statuses from 200 to 599, as in 200-399 or 200,204, "
                f"not {status!r:.80}"
            )
        accepted.update(codes)
    return frozenset(accepted)
