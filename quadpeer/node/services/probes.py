"""One health check: a TCP connection, or an HTTP GET that must give a status of 2xx.

It speaks to the server itself, so there is no proxy and no redirect. A problem never quotes the
URL's path or the server's words: `status` shows it to others.
"""

import asyncio
import contextlib
import os
import re
import ssl
from dataclasses import dataclass
from functools import cache
from urllib.parse import urlsplit

from quadpeer import limits
from quadpeer.api.addresses import Address, format_address, is_wildcard, parse_address, resolve
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import InvalidInput, Unreachable

_BODY_SECONDS = 0.05
_DEFAULT_PORTS = {"http": 80, "https": 443}
_STATUS_LINE = re.compile(rb"HTTP/1\.\d (\d{3})\s")


@dataclass(frozen=True, slots=True)
class Probe:
    address: Address
    http_request: bytes | None = None
    uses_tls: bool = False

    async def problem(self, seconds: float) -> str | None:
        """None if the check passes."""
        where = format_address(self.address)
        try:
            async with asyncio.timeout(seconds):
                reader, writer = await self._connect()
                try:
                    if self.http_request is None:
                        return None
                    writer.write(self.http_request)
                    status = await _read_status(reader)
                    await _skip_body(reader)
                finally:
                    writer.transport.abort()
        except TimeoutError:
            return f"{where} did not answer within {seconds:g} s"
        except Unreachable as error:
            return str(error)
        except OSError as error:
            return f"{where}: {_cause(error)}"
        except (ValueError, EOFError, asyncio.LimitOverrunError):
            return f"{where} gave no HTTP answer"
        return None if 200 <= status < 300 else f"{where} answered with HTTP status {status}"

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        tls = await off_loop("certificates", _tls_context) if self.uses_tls else None
        name = self.address[0] if tls else None
        errors = []
        for host, port in await resolve(self.address):
            try:
                return await asyncio.open_connection(
                    host, port, ssl=tls, server_hostname=name, limit=limits.HEALTH_ANSWER_BYTES
                )
            except OSError as error:
                errors.append(error)
        raise errors[0]


def parse_probe(health: object, port: int | None, listening: str = "127.0.0.1") -> Probe:
    """`port` is the service's, and `listening` the host that its peer listens on."""
    if isinstance(health, str) and health.lower() == "tcp":
        if port is None:
            raise InvalidInput("a tcp health check needs the service's port")
        loopback = "::1" if ":" in listening else "127.0.0.1"
        return Probe((loopback if is_wildcard(listening) else listening, port))
    if not isinstance(health, str) or not health.lower().startswith(("http://", "https://")):
        raise InvalidInput(
            f"{health!r:.80} is no health check: write tcp, or a URL with http:// or https://"
        )
    return _parse_url(health)


def _parse_url(text: str) -> Probe:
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
    return Probe(address, request.encode(), url.scheme == "https")


@cache
def _tls_context() -> ssl.SSLContext:
    return ssl.create_default_context()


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


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason}"
    return os.strerror(error.errno).lower() if error.errno else "the connection was lost"
