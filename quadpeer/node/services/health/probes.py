"""Running a health check once: a TCP connection, an HTTP GET, or a command.

A GET goes to the server itself, with no proxy and no redirect. The reason for a failure never
quotes the URL's path or what the server or command said, because `status` shows it to others.
"""

import asyncio
import contextlib
import re
import socket
import ssl
from functools import cache

from quadpeer import limits
from quadpeer.api.addresses import Address, cause_of, format_address, resolve
from quadpeer.api.off_loop import off_loop
from quadpeer.errors import Unreachable
from quadpeer.node.bootstrap.interfaces import Shortage, raise_if_shortage
from quadpeer.node.services.checks import HealthCheck, Page
from quadpeer.node.services.health.dialing import (
    dial,
    require_spare_descriptors,
    within,
)

_BODY_SECONDS = 0.05
_STATUS_LINE = re.compile(rb"HTTP/1\.\d (\d{3})\s")


async def probe(check: HealthCheck, host: str, seconds: float) -> str | None:
    """Why the check fails, or None if it passes. Raises `Shortage` if there is no telling.

    `host` is the one that clients are given."""
    if check.command:
        return await _run(check.command, seconds)
    address = check.page.address if check.page else (host, check.port or 0)
    try:
        reached = None
        if check.page:
            reached, status = await within(seconds, _get(check.page))
            if status not in check.page.statuses:
                return f"{format_address(address)} answered with HTTP status {status}"
        if check.port and (address := (host, check.port)) != reached:
            await within(seconds, _connect_and_close(address))
    except (Unreachable, OSError, ValueError, EOFError, asyncio.LimitOverrunError) as error:
        if isinstance(error, OSError):
            raise_if_shortage(error)
        require_spare_descriptors()
        return _describe(error, format_address(address), seconds)
    return None


async def _run(command: tuple[str, ...], seconds: float) -> str | None:
    from quadpeer.node.services.commands import failure_of

    try:
        return await within(seconds, failure_of(command))
    except TimeoutError:
        return f"the command did not end within {seconds:g} s"
    except OSError as error:  # a program that is missing is an exit status, and not this
        raise Shortage(f"the command cannot be started: {error.strerror}") from None


async def _connect_and_close(address: Address) -> None:
    (await _dial_any(await resolve(address)))[1].close()


async def _get(page: Page) -> tuple[Address, int]:
    """The address that answered, and its status."""
    tls = await off_loop("certificates", _tls_context) if page.tls_name else None
    address, connection = await _dial_any(await resolve(page.address))
    reader, writer = await asyncio.open_connection(
        sock=connection,
        ssl=tls,
        server_hostname=page.tls_name,
        limit=limits.HEALTH_ANSWER_BYTES,
    )
    try:
        writer.write(page.request)
        status = await _read_answer(reader)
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


async def _read_answer(reader: asyncio.StreamReader) -> int:
    """The status, once the body has come too, or as much of it as the limit allows."""
    status = 0
    while status < 200:  # interim answers come first
        if not (found := _STATUS_LINE.match(await reader.readline())):
            raise ValueError
        status, head = int(found[1]), b""
        while (line := await reader.readline()).strip() and len(head) < limits.HEALTH_ANSWER_BYTES:
            head += line
    length = re.search(rb"(?im)^content-length:[ \t]*(\d{1,18})\s*$", head)
    room = 0 if status in (204, 304) else limits.HEALTH_ANSWER_BYTES
    if re.search(rb"(?im)^transfer-encoding:.*chunked", head):
        while room > 0 and (size := int((await reader.readline()).partition(b";")[0], 16)):
            room -= len(await reader.readexactly(min(size + 2, room)))
    elif length:
        await reader.readexactly(min(int(length[1]), room))
    else:  # no length was promised, but a server that is cut off in mid-answer logs an error
        with contextlib.suppress(OSError, EOFError):
            async with asyncio.timeout(_BODY_SECONDS):
                await reader.readexactly(room)
    return status


def _describe(error: Exception, where: str, seconds: float) -> str:
    match error:
        case Unreachable():
            return str(error)
        case TimeoutError():
            return f"{where} did not answer within {seconds:g} s"
        case OSError():
            return f"{where}: {_cause(error)}"
        case EOFError():
            return f"{where} broke off its answer"
    return f"{where} gave no HTTP answer"


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not accepted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason}"
    return cause_of(error) if error.errno else "the connection was lost"
