"""`Watch`: a region's members and its events, as `Peer` and `Client` hand them to a consumer."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeAlias

from quadpeer import limits
from quadpeer.api.events import Event
from quadpeer.api.results import PeerInfo
from quadpeer.errors import QuadpeerError

_View: TypeAlias = dict[tuple[str, str], PeerInfo]  # by name and address


@dataclass(frozen=True, slots=True)
class Entered(Event):
    kind: ClassVar[str] = "enter"
    peer: PeerInfo


@dataclass(frozen=True, slots=True)
class Updated(Event):
    """A member of the region has another position, or other tags or services."""

    kind: ClassVar[str] = "update"
    peer: PeerInfo


@dataclass(frozen=True, slots=True)
class Exited(Event):
    """`reason` is moved, filtered, left or lost."""

    kind: ClassVar[str] = "exit"
    peer: PeerInfo
    reason: str


@dataclass(frozen=True, slots=True)
class Synced(Event):
    """The events so far make up a complete view."""

    kind: ClassVar[str] = "synced"


@dataclass(frozen=True, slots=True)
class Stale(Event):
    """The view may be wrong until the next `Synced`."""

    kind: ClassVar[str] = "stale"


class Changes:
    """The buffer between a watch, which never waits, and a consumer that may be slow.

    When too many events are waiting they are dropped. The consumer then gets `Stale`, and the
    differences between the view that it last saw and the present one.
    """

    def __init__(self) -> None:
        self.present: _View = {}
        self.is_synced: bool | None = None  # None until the first `Synced` or `Stale`
        self._told: _View = {}
        self._was_told_stale = False
        self._backlog: deque[Event] = deque()
        self._exits: dict[tuple[str, str], Exited] = {}  # each peer's latest, until it is consumed
        self._is_behind = self._has_ended = False
        self._unconfirmed: set[tuple[str, str]] = set()
        self._failure: Exception | None = None
        self._changed = asyncio.Event()

    def put(self, event: Event) -> None:
        match event:
            case Entered(peer) | Updated(peer):
                self._unconfirmed.discard(key := _identity(peer))
                known, self.present[key] = self.present.get(key), peer
                if not known or _differ(known, peer):
                    self._queue(Updated(peer) if known else Entered(peer))
            case Exited(peer) if self.present.pop(key := _identity(peer), None):
                self._unconfirmed.discard(key)
                if key in self._told or not self._is_behind:
                    self._exits[key] = event
                self._queue(event)
            case Synced() if not self.is_synced:
                for key in sorted(self._unconfirmed):
                    self.put(Exited(self.present[key], "lost"))
                self.is_synced = True
                self._queue(event)
            case Stale() if self.is_synced is not False:
                self.is_synced = False
                self._queue(event)

    def interrupt(self) -> None:
        """Marks the view as stale. A member that is not reported again by the next `Synced` is
        lost."""
        self.put(Stale())
        self._unconfirmed = set(self.present)

    def end(self, failure: Exception | None = None) -> None:
        if not self._has_ended:
            self._has_ended, self._failure = True, failure
            self._changed.set()

    def discard(self) -> None:
        self._backlog.clear()
        self._is_behind = False
        self.end()

    async def next(self) -> Event:
        while not self._backlog:
            if self._is_behind:
                self._catch_up()
            elif self._has_ended:
                raise self._failure or StopAsyncIteration
            else:
                self._changed.clear()
                await self._changed.wait()
        match event := self._backlog.popleft():
            case Entered(peer) | Updated(peer):
                self._told[_identity(peer)] = peer
            case Exited(peer):
                del self._told[key := _identity(peer)]
                if self._exits.get(key) is event:
                    del self._exits[key]
            case _:
                self._was_told_stale = isinstance(event, Stale)
        return event

    def _queue(self, event: Event) -> None:
        if len(self._backlog) >= limits.EVENT_BACKLOG + len(self.present) + len(self._told):
            self._backlog.clear()
            self._exits = {key: gone for key, gone in self._exits.items() if key in self._told}
            self._is_behind = True
        if not self._is_behind and not self._has_ended:
            self._backlog.append(event)
        self._changed.set()

    def _catch_up(self) -> None:
        told, backlog, self._is_behind = self._told, self._backlog, False
        backlog += [] if self._was_told_stale else [Stale()]
        for key in sorted(told.keys() - self.present.keys()):
            backlog.append(self._exits[key])
        for key, peer in sorted(self.present.items()):
            if key not in told or _differ(told[key], peer):
                backlog.append(Updated(peer) if key in told else Entered(peer))
        backlog += [Synced()] if self.is_synced else []


Source: TypeAlias = Callable[[Changes], AbstractAsyncContextManager[None]]


class Watch:
    """Made by `watch`. It runs for the length of an `async with` block, and iterates over events.

    The iteration ends when the watch is closed, or its peer leaves.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._changes = Changes()
        self._running: AsyncExitStack | None = None

    async def __aenter__(self) -> Self:
        if self._running:
            raise QuadpeerError("a Watch runs once: call watch() again")
        self._running = AsyncExitStack()
        await self._running.enter_async_context(self._source(self._changes))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def __aiter__(self) -> AsyncIterator[Event]:
        return self if self._running else self._for_one_loop()

    async def __anext__(self) -> Event:
        if not self._running:
            raise QuadpeerError("this watch is not running: start it with `async with`")
        return await self._changes.next()

    @property
    def peers(self) -> list[PeerInfo]:
        """The present view, which may be ahead of the events taken so far. Ordered as `within`."""
        members = self._changes.present.values()
        return sorted(members, key=lambda peer: (peer.distance or 0.0, peer.name))

    @property
    def synced(self) -> bool:
        """Whether `peers` is known to be complete."""
        return bool(self._changes.is_synced)

    async def aclose(self) -> None:
        self._changes.discard()
        if self._running:
            await self._running.aclose()

    async def _for_one_loop(self) -> AsyncIterator[Event]:
        async with self:
            async for event in self:
                yield event


def _identity(peer: PeerInfo) -> tuple[str, str]:
    return peer.name, peer.address


def _differ(old: PeerInfo, new: PeerInfo) -> bool:
    return replace(old, distance=new.distance) != new
