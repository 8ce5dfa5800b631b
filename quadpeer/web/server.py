"""The HTTP server, and the guards that keep other web pages from reading it."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from quadpeer import limits
from quadpeer.errors import InvalidInput, ListenError, QuadpeerError, QueryTimeout
from quadpeer.node import sockets
from quadpeer.node.addresses import (
    DEFAULT_HTTP_PORT,
    Address,
    format_address,
    is_ip,
    is_wildcard,
    parse_http_address,
)
from quadpeer.web import api, page
from quadpeer.web.api import Source
from quadpeer.web.feed import Feed

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@contextlib.asynccontextmanager
async def serve(
    address: str | None, source: Callable[[], Source], hosts: Iterable[str] = ()
) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the URL. `source` is the peer to ask just now.

    With no address, it takes the default port on loopback, or a free one if that is taken.
    """
    written = parse_http_address(address or str(DEFAULT_HTTP_PORT))
    host, port = await sockets.resolve_own(written, "serve HTTP on")
    names = {name.lower() for name in ("localhost", socket.gethostname(), written[0], *hosts)}
    app = web.Application(
        middlewares=[_guard(names), _errors], client_max_size=limits.REQUEST_BYTES
    )
    feed = Feed(source)
    app.add_routes([*api.routes(source), *page.routes(feed)])
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(
        app,
        access_log=None,
        shutdown_timeout=0.25,
        handler_cancellation=True,
        keepalive_timeout=limits.HTTP_IDLE_SECONDS,
    )
    await runner.setup()
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(feed.close)
        stack.push_async_callback(runner.cleanup)
        assert runner.server
        try:
            listener = await _listen(runner.server, (host, port))
        except ListenError:
            if address:
                raise
            listener = await _listen(runner.server, (host, 0))
        stack.callback(listener.close)
        shown = "localhost" if is_wildcard(host) else host
        yield f"http://{format_address((shown, listener.sockets[0].getsockname()[1]))}/"


async def _listen(server: web.Server, address: Address) -> asyncio.Server:
    def accept() -> web.RequestHandler:
        # The oldest give way, so that idle connections can never lock a health check out.
        held = [connection for connection in server.connections if connection.transport]
        for connection in held[: max(len(held) + 1 - limits.HTTP_CONNECTIONS, 0)]:
            connection.force_close()
        return server()

    try:
        return await asyncio.get_running_loop().create_server(accept, *address)
    except OSError as error:
        raise sockets.listen_error(address, error) from None


def _guard(names: set[str]) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        authority = request.headers.get("Host", "")
        try:
            host = urlsplit(f"//{authority}").hostname or ""
        except ValueError:
            host = ""
        # A page that rebinds its own DNS name to this address still sends that name.
        if not is_ip(host) and host.removesuffix(".") not in names:
            return _error(403, "this Host is not known here: add it with --http-host")
        own_origins = (None, f"http://{authority}", f"https://{authority}")
        from_elsewhere = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if request.headers.get("Origin") not in own_origins or (
            from_elsewhere and request.path != "/"
        ):
            return _error(403, "requests from other origins are refused")
        return await handler(request)

    return guard


@web.middleware
async def _errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except QuadpeerError as error:
        return _error({InvalidInput: 400, QueryTimeout: 504}.get(type(error), 503), str(error))
    except web.HTTPNotFound:
        return _error(404, "there is no such route")


def _error(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
