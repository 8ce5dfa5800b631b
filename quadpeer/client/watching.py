"""A client's stream of events, carried on over new connections when one is lost."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable
from time import monotonic
from typing import TypeAlias

from quadpeer import limits
from quadpeer.api.events import Disconnected, Event, Reconnected, event_from_json
from quadpeer.client.connection import Connection
from quadpeer.errors import Overloaded, Unreachable

Opener: TypeAlias = Callable[[float], Awaitable[Connection]]

_PAUSE_SECONDS = 0.5


async def watch(
    open_connection: Opener, timeout: float, is_wanted: Callable[[], bool]
) -> AsyncGenerator[Event, None]:
    """A peer that vanished is awaited for as long as `is_wanted`. One whose host closed the
    connection is known to have died, and gets only `timeout` to start again."""
    began = monotonic()
    connection = await open_connection(timeout)
    # TCP repeats a SYN ever more slowly, so short attempts find a returning host sooner.
    attempt = max(min(timeout, limits.SILENCE_SECONDS / 3), 2 * (monotonic() - began))

    async def reopen(after: Unreachable) -> Connection:
        while is_wanted():
            with contextlib.suppress(Unreachable, Overloaded):
                return await open_connection(attempt)
            await asyncio.sleep(_PAUSE_SECONDS)
        raise after

    try:
        connection.request("watch")
        while True:
            try:
                frame = await connection.next_frame()
            except Unreachable as error:
                loss, lost_at = error, monotonic()
            else:
                if "event" not in frame:
                    return
                if event := event_from_json(frame):
                    yield event
                continue
            await connection.close()
            if connection.has_vanished:
                yield Disconnected(str(loss))
                connection = await reopen(loss)
            else:
                try:
                    async with asyncio.timeout(timeout):
                        connection = await reopen(loss)
                except TimeoutError:
                    raise loss from None
                yield Disconnected(str(loss))
            connection.request("watch")
            yield Reconnected(round(monotonic() - lost_at, 1))
    finally:
        await connection.close()
