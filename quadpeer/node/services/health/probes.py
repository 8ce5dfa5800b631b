"""One health check: a TCP connection, or an HTTP GET that must give a status of 2xx.

It speaks to the server itself, so there is no proxy and no redirect. A problem never quotes the
URL's path or the server's words: `status` shows it to others.
"""

import asyncio
import contextlib
import os
import re
import socket
import ssl
from dataclasses import dataclass
from functools import cache
from urllib.parse import urlsplit

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address, parse_address, resolve
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import InvalidInput, Unreachable
from quadpeer.node.bootstrap.interfaces import raise_if_shortage
from quadpeer.node.services.health.dialing import (
    dial,
    require_spare_descriptors,
    within,
)

_BODY_SECONDS = 0.05
_DEFAULT_PORTS = {"http": 80, "https": 443}
_STATUS_LINE = re.compile(rb"HTTP/1\.\d (\d{3})\s")


@dataclass(frozen=True, slots=True)
class Page:
    address: Address
    request: bytes
    uses_tls: bool


@dataclass(frozen=True, slots=True)
class Probe:
    """The page must answer, and the port accept a connection at the host that clients are given."""

    page: Page | None
    port: int | None

    async def problem(self, host: str, seconds: float) -> str | None:
        """None if the check passes. Raises `Shortage` if there is no telling."""
        address = self.page.address if self.page else (host, self.port or 0)
        try:
            reached = None
            if self.page:
                reached, status = await within(seconds, _get(self.page))
                if not 200 <= status < 300:
                    return f"{format_address(address)} answered with HTTP status {status}"
            if self.port and (address := (host, self.port)) != reached:
                await within(seconds, _connect_and_close(address))
        except (Unreachable, OSError, ValueError, EOFError, asyncio.LimitOverrunError) as error:
            if isinstance(error, OSError):
                raise_if_shortage(error)
            require_spare_descriptors()
            return _describe(error, format_address(address), seconds)
        return None


def parse_probe(health: object, port: int | None) -> Probe:
    """`port` is the service's."""
    if isinstance(health, str) and health.lower() == "tcp":
        if port is None:
            raise InvalidInput("a tcp health check needs the service's port")
        return Probe(None, port)
    if not isinstance(health, str) or not health.lower().startswith(("http://", "https://")):
        raise InvalidInput(
            f"{health!r:.80} is no health check: write tcp, or a URL with http:// or https://"
        )
    page = _parse_url(health)
    # A server that is bound to loopback serves its page there, and refuses every client. If the
    # page has another port, the service's own may be for UDP, and cannot be tried.
    return Probe(page, port if port == page.address[1] else None)


def _parse_url(text: str) -> Page:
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
    target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    request = (
        f"GET {target} HTTP/1.1\r\nHost: {url.netloc}\r\n"
        "User-Agent: quadpeer\r\nAccept: */*\r\nConnection: close\r\n\r\n"
    )
    return Page(address, request.encode(), url.scheme == "https")


async def _connect_and_close(address: Address) -> None:
    (await dial(address)).close()


async def _get(page: Page) -> tuple[Address, int]:
    """The address that answered, and its status."""
    tls = await off_loop("certificates", _tls_context) if page.uses_tls else None
    address, connection = await _dial_any(await resolve(page.address))
    reader, writer = await asyncio.open_connection(
        sock=connection,
        ssl=tls,
        server_hostname=page.address[0] if tls else None,
        limit=limits.HEALTH_ANSWER_BYTES,
    )
    try:
        writer.write(page.request)
        status = await _read_status(reader)
        await _skip_body(reader)
    finally:
        writer.transport.abort()
    return address, status


async def _dial_any(addresses: list[Address]) -> tuple[Address, socket.socket]:
    errors = []
    for address in addresses:
        try:
            return address, await dial(address)
        except OSError as error:
            errors.append(error)
    raise errors[0]


@cache
def _tls_context() -> ssl.SSLContext:
    require_spare_descriptors()  # or a context with no authorities would be cached
    context = ssl.create_default_context()
    # The default flags differ between versions of Python. From 3.13 they refuse an authority that
    # plain `openssl req -x509` made, and before it they refuse an intermediate one as the anchor.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


async def _read_status(reader: asyncio.StreamReader) -> int:
    while found := _STATUS_LINE.match(await reader.readline()):
        if (status := int(found[1])) >= 200:
            return status
        while (await reader.readline()).strip():  # the headers of an interim answer
            pass
    raise ValueError


async def _skip_body(reader: asyncio.StreamReader) -> None:
    """A server that is cut off in the middle of its answer logs an error."""
    with contextlib.suppress(OSError, EOFError):
        async with asyncio.timeout(_BODY_SECONDS):
            await reader.readexactly(limits.HEALTH_ANSWER_BYTES)


def _describe(error: Exception, where: str, seconds: float) -> str:
    match error:
        case Unreachable():
            return str(error)
        case TimeoutError():
            return f"{where} did not answer within {seconds:g} s"
        case OSError():
            return f"{where}: {_cause(error)}"
    return f"{where} gave no HTTP answer"


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason}"
    return os.strerror(error.errno).lower() if error.errno else "the connection was lost"
