"""`/v1/watch`: a region's events, as server-sent events."""

import asyncio
import contextlib
import json

from aiohttp import web

from quadpeer.api.watching import Watch
from quadpeer.errors import QuadpeerError

_HEARTBEAT_SECONDS = 3.0
_WRITE_SECONDS = 300.0


async def stream(request: web.Request, watch: Watch, hint: str | None) -> web.StreamResponse:
    response = web.StreamResponse(
        headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
    )
    async with watch:  # a mistake in the request is raised here, and gets its status
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            try:
                if hint:
                    await response.write(f": {json.dumps(hint)}\n\n".encode())
                while text := await _next(watch):
                    async with asyncio.timeout(_WRITE_SECONDS):
                        await response.write(text.encode())
            except TimeoutError:
                if request.transport:
                    request.transport.abort()  # closing would wait for a client that does not read
    return response


async def _next(watch: Watch) -> str | None:
    try:
        async with asyncio.timeout(_HEARTBEAT_SECONDS):
            event = await anext(watch)
    except TimeoutError:
        return ": alive\n\n"
    except (StopAsyncIteration, QuadpeerError):  # `stale` has been sent, and a browser reconnects
        return None
    return f"event: {event.kind}\ndata: {json.dumps(event.to_json())}\n\n"
