"""The HTTP server, and the guards that keep other web pages from reading it."""

import contextlib
import traceback
from collections.abc import AsyncIterator, Callable, Iterable

from aiohttp import HttpVersion10, web
from aiohttp.typedefs import Handler, Middleware

from quadpeer import limits
from quadpeer.api.addresses import (
    DEFAULT_HTTP_PORT,
    format_address,
    is_wildcard,
    parse_http_address,
)
from quadpeer.client.crawler.roster import Roster
from quadpeer.errors import InvalidInput, ListenError, NoSuchService, QuadpeerError, QueryTimeout
from quadpeer.node.runtime.log import Log
from quadpeer.node.transport import sockets
from quadpeer.web import api, page
from quadpeer.web.api import Source
from quadpeer.web.feed import Feed
from quadpeer.web.hosts import KnownHosts
from quadpeer.web.listener import Listener
from quadpeer.web.scene import View

_STATUSES = {InvalidInput: 400, NoSuchService: 404, QueryTimeout: 504}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@contextlib.asynccontextmanager
async def serve(
    address: str | None,
    source: Callable[[], Source],
    hosts: Iterable[str] = (),
    view: View = "status",
    roster: Roster | None = None,
) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the URL. `source` is the peer to ask just now.

    With no address, it takes the default port on loopback, or a free one if that is taken.
    The map opens on `view`. A peer that serves HTTP itself shares its `roster`.
    """
    written = parse_http_address(address or str(DEFAULT_HTTP_PORT))
    known = KnownHosts([written[0], *hosts])
    host, port = await sockets.resolve_own(written, "serve HTTP on")
    log = Log()
    app = web.Application(
        middlewares=[_guard(known), _errors(log)], client_max_size=limits.REQUEST_BYTES
    )
    roster = roster or Roster()
    feed, listener = Feed(source, roster, log, view), Listener(log)
    app.add_routes([*api.routes(source, roster), *page.routes(feed)])
    app.on_response_prepare.extend([_add_headers, listener.on_response])
    runner = web.AppRunner(
        app,
        access_log=None,
        shutdown_timeout=0.25,
        lingering_time=0,
        handler_cancellation=True,
        keepalive_timeout=limits.HTTP_IDLE_SECONDS,
    )
    await runner.setup()
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(feed.close)
        stack.push_async_callback(runner.cleanup)
        assert runner.server
        try:
            listening = await listener.start(runner.server, (host, port))
        except ListenError:
            if address:
                raise
            listening = await listener.start(runner.server, (host, 0))
        stack.callback(listening.close)
        shown = "localhost" if is_wildcard(host) else host
        yield f"http://{format_address((shown, listening.sockets[0].getsockname()[1]))}/"


def _guard(known: KnownHosts) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        authority = request.headers.get("Host", "")
        # A health check in HTTP/1.0 may leave Host out, which no browser does.
        is_bare = request.version == HttpVersion10 and not authority
        if not is_bare and authority not in known:
            return _error(403, "this Host is not known here: add it with --http-host")
        own_origins = (None, f"http://{authority}", f"https://{authority}")
        from_elsewhere = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if request.headers.get("Origin") not in own_origins or (
            from_elsewhere and request.path != "/"
        ):
            return _error(403, "requests from other origins are refused")
        return await handler(request)

    return guard


def _errors(log: Log) -> Middleware:
    @web.middleware
    async def errors(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except QuadpeerError as error:
            return _error(_STATUSES.get(type(error), 503), str(error))
        except web.HTTPNotFound:
            return _error(404, "there is no such route")
        except web.HTTPException:
            raise
        except Exception:  # aiohttp's own log is silenced, because of junk requests
            log.recurring("internal error", traceback.format_exc(limit=-3))
            return _error(500, "the server met a bug, and its log says which")

    return errors


def _error(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
