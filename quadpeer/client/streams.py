"""A client's streams of events, carried on over new connections when one is lost."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, fields
from time import monotonic
from typing import Any, ClassVar, Self, TypeAlias

from quadpeer import limits
from quadpeer.api.events import (
    AreaChanged,
    Disconnected,
    Event,
    Missed,
    NeighbourGained,
    NeighbourLost,
    Received,
    Reconnected,
)
from quadpeer.api.results import Json, PeerInfo
from quadpeer.api.watching import Changes, Entered, Exited, Stale, Synced, Updated
from quadpeer.errors import Overloaded, Unreachable
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.errors import Lost, NotSent
from quadpeer.wire.channel import Frame

Subscription: TypeAlias = tuple[Connection, AsyncIterator[Frame]]
Subscriber: TypeAlias = Callable[[float], Awaitable[Subscription]]
Stream: TypeAlias = AsyncGenerator[Event, None]

_PAUSE_SECONDS = 0.5


@dataclass(frozen=True, slots=True)
class WatchBegun(Event):
    """The peer has begun to watch a region. Users never see this."""

    kind: ClassVar[str] = "accepted"


_KINDS = {
    cls.kind: cls
    for cls in (
        *(Received, NeighbourGained, NeighbourLost, AreaChanged, Missed),
        *(Entered, Updated, Exited, Synced, Stale),
    )
}


def _event_from_json(json: Json) -> Event | None:
    """None for a kind that a later version added."""

    def revive(value: Any) -> Any:
        if isinstance(value, dict):
            return PeerInfo.from_json(value)
        return tuple(value) if isinstance(value, list) else value

    if cls := _KINDS.get(json["event"]):
        return cls(*(revive(json[field.name]) for field in fields(cls)))
    return None


async def stream(
    subscribe: Subscriber, timeout: float, is_wanted: Callable[[], bool], fails_over: bool
) -> Stream:
    """Yields a subscription's events, and subscribes again when the connection is lost.

    If the peer went silent, this retries for as long as `is_wanted`. If its host closed the
    connection, the peer is known to have died, and gets only `timeout` to start again.
    A stream ends when its peer leaves, unless it `fails_over` to another.
    """
    began = monotonic()
    connection, items = await subscribe(timeout)
    # TCP backs off between SYNs, so several short attempts find a returning host sooner.
    attempt = max(min(timeout, limits.SILENCE_SECONDS / 3), 2 * (monotonic() - began))

    async def reopen(after: Unreachable) -> Subscription:
        while is_wanted():
            with contextlib.suppress(Unreachable, Overloaded):
                return await subscribe(attempt)
            await asyncio.sleep(_PAUSE_SECONDS)
        raise after

    is_region = False
    try:
        while True:
            try:
                async for item in items:
                    is_region |= (is_accepted := item["event"] == WatchBegun.kind)
                    if event := WatchBegun() if is_accepted else _event_from_json(item):
                        yield event
                if not fails_over:
                    return
                raise Lost(f"the peer at {connection.name} has left")
            except Unreachable as error:
                loss, lost_at = error, monotonic()
            connection.close()
            if not isinstance(loss, NotSent | Lost):  # the peer has said that it is not running
                if not fails_over:
                    raise loss
                await asyncio.sleep(_PAUSE_SECONDS)
            # A region's watcher must learn at once that its view is stale. Other consumers get
            # `Disconnected` for a dead peer only if it restarts, and otherwise get the error.
            if says_so_first := connection.has_vanished or is_region:
                yield Disconnected(str(loss))
            try:
                async with asyncio.timeout(None if connection.has_vanished else timeout):
                    connection, items = await reopen(loss)
            except TimeoutError:
                raise loss from None
            if not says_so_first:
                yield Disconnected(str(loss))
            yield Reconnected(round(monotonic() - lost_at, 1))
    finally:
        connection.close()


@contextlib.asynccontextmanager
async def following(events: Stream, changes: Changes) -> AsyncIterator[None]:
    """Reads events into `changes` in a task, so the view stays current under a slow consumer."""

    async def read() -> None:
        try:
            async for event in events:
                if isinstance(event, Disconnected):
                    changes.interrupt()
                else:
                    changes.put(event)
        except Exception as error:  # raised to the consumer
            changes.end(error)
        finally:
            changes.put(Stale())
            changes.end()

    async with contextlib.aclosing(events):
        await anext(events, None)  # waits for `WatchBegun`, or raises the refusal
        reading = asyncio.create_task(read())
        try:
            yield
        finally:
            reading.cancel()
            await asyncio.wait([reading])


class RemoteEvents:
    """What `Client.events` returns. Like `Peer.events`, it can be closed from any task."""

    _closing: ClassVar[set[asyncio.Future[None]]] = set()

    def __init__(self, events: Stream) -> None:
        self._events = events
        self._next: asyncio.Future[Event] | None = None
        self.is_closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        if self.is_closed:
            raise StopAsyncIteration
        self._next = asyncio.ensure_future(anext(self._events))
        try:
            return await self._next
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if self.is_closed and task and not task.cancelling():
                raise StopAsyncIteration from None
            raise

    def close(self) -> None:
        if not self.is_closed and self._next:
            self._closing.add(closing := self._next.get_loop().create_task(self.aclose()))
            closing.add_done_callback(self._closing.discard)
        self.is_closed = True

    async def aclose(self) -> None:
        self.is_closed = True
        if self._next and self._next.cancel():
            await asyncio.wait([self._next])
        with contextlib.suppress(RuntimeError):  # another call is closing it
            await self._events.aclose()
