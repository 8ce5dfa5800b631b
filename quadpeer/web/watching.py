"""`/v1/watch`: a region's events, as server-sent events."""

import asyncio
import contextlib
import json
from collections.abc import Callable
from typing import TypeAlias

from aiohttp import web

from quadpeer.api.events import Event
from quadpeer.api.watching import Stale, Watch
from quadpeer.errors import QuadpeerError, QueryTimeout, Unreachable

_Begin: TypeAlias = Callable[[], tuple[Watch, str]]

_HEARTBEAT = ": alive\n\n"
_HEARTBEAT_SECONDS = 3.0
_RETRY_SECONDS = 1.0
_WRITE_SECONDS = 300.0


async def stream(request: web.Request, begin: _Begin) -> web.StreamResponse:
    """`begin` gives a watch that has not started, and a hint for the user, which may be empty.

    A browser never retries a stream that got an error status. So while the peer is away, the
    answer is 200 and `stale`, and the watch starts when the peer is back.
    """
    response = web.StreamResponse(
        headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
    )

    async def write(text: str) -> None:
        await response.prepare(request)
        async with asyncio.timeout(_WRITE_SECONDS):
            await response.write(text.encode())

    try:
        async with contextlib.AsyncExitStack() as stack:
            while not (begun := await _start(begin, stack)):
                await write(_HEARTBEAT if response.prepared else _format(Stale()))
                await asyncio.sleep(_RETRY_SECONDS)
            watch, hint = begun
            await write(f": {json.dumps(hint)}\n\n" if hint else "")
            while text := await _next(watch):
                await write(text)
    except QuadpeerError:
        if not response.prepared:  # otherwise the stream ends, and the next request gets the status
            raise
    except (ConnectionError, TimeoutError):
        if request.transport:
            request.transport.abort()  # closing would wait for a client that does not read
    return response


async def _start(begin: _Begin, stack: contextlib.AsyncExitStack) -> tuple[Watch, str] | None:
    """None if the peer is away."""
    try:
        watch, hint = begin()
        return await stack.enter_async_context(watch), hint
    except (Unreachable, QueryTimeout):
        return None


async def _next(watch: Watch) -> str | None:
    try:
        async with asyncio.timeout(_HEARTBEAT_SECONDS):
            event = await anext(watch)
    except TimeoutError:
        return _HEARTBEAT
    except (StopAsyncIteration, QuadpeerError):  # `stale` has been sent, and a browser reconnects
        return None
    return _format(event)


def _format(event: Event) -> str:
    return f"event: {event.kind}\ndata: {json.dumps(event.to_json())}\n\n"
