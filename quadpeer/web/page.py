"""The routes of the live map: its files, and the stream of scenes."""

import asyncio
import contextlib
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from quadpeer.api.off_loop import off_loop
from quadpeer.errors import Overloaded
from quadpeer.web.feed import Feed

# Not the system's table of types, which on some machines calls a script text/plain.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
}
_HEARTBEAT_SECONDS = 3.0
_WRITE_SECONDS = 30.0


def routes(feed: Feed) -> list[web.RouteDef]:
    async def scenes(request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            try:
                with feed.viewer():
                    await _stream(feed, response)
            except TimeoutError:
                if request.transport:
                    request.transport.abort()  # closing would wait for a viewer that does not read
            except Overloaded as error:
                # A browser hides the body of a failed stream, so the cause goes as an event.
                await response.write(f'data: {{"error":"{error}"}}\n\n'.encode())
        return response

    names = [file.name for file in (files(__package__) / "static").iterdir()]
    return [
        _file("/", "index.html"),
        *(_file(f"/static/{name}", name) for name in names if PurePath(name).suffix in _TYPES),
        web.get("/v1/map", scenes, allow_head=False),
    ]


def _file(path: str, name: str) -> web.RouteDef:
    async def handle(_request: web.Request) -> web.Response:
        body = await off_loop(("static", name), (files(__package__) / "static" / name).read_bytes)
        return web.Response(body=body, content_type=_TYPES[PurePath(name).suffix], charset="utf-8")

    return web.get(path, handle)


async def _stream(feed: Feed, response: web.StreamResponse) -> None:
    seen = b""
    while True:
        try:
            async with asyncio.timeout(_HEARTBEAT_SECONDS):
                seen = await feed.other_than(seen)
            event = b"data: " + seen
        except TimeoutError:
            event = b"event: alive\ndata:"
        async with asyncio.timeout(_WRITE_SECONDS):
            await response.write(event + b"\n\n")
