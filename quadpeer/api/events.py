"""The events that users get, and the queues that keep a slow consumer from stalling the peer."""

import asyncio
import dataclasses
from collections import deque
from dataclasses import dataclass
from typing import ClassVar, Self
from weakref import WeakSet

from quadpeer import limits
from quadpeer.api.results import Json, PeerInfo, Position


@dataclass(frozen=True, slots=True)
class Event:
    kind: ClassVar[str]

    def to_json(self) -> Json:
        """As JSON, except that a payload stays bytes."""
        json: Json = {"event": self.kind}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            json[field.name] = value.to_json() if isinstance(value, PeerInfo) else value
        return json


@dataclass(frozen=True, slots=True)
class Received(Event):
    kind: ClassVar[str] = "received"
    sender: PeerInfo
    payload: bytes


@dataclass(frozen=True, slots=True)
class NeighbourGained(Event):
    """`role` is left, right or quad."""

    kind: ClassVar[str] = "neighbour_gained"
    peer: PeerInfo
    role: str


@dataclass(frozen=True, slots=True)
class NeighbourLost(Event):
    kind: ClassVar[str] = "neighbour_lost"
    peer: PeerInfo
    role: str


@dataclass(frozen=True, slots=True)
class AreaChanged(Event):
    kind: ClassVar[str] = "area_changed"
    low: Position
    high: Position


@dataclass(frozen=True, slots=True)
class Missed(Event):
    """The consumer fell behind, and this many older events were dropped, `payloads` among them."""

    kind: ClassVar[str] = "missed"
    count: int
    payloads: int


@dataclass(frozen=True, slots=True)
class Disconnected(Event):
    """A client has lost its peer. Events are missing from a little before this until
    `Reconnected`, and no one can count them."""

    kind: ClassVar[str] = "disconnected"
    cause: str


@dataclass(frozen=True, slots=True)
class Reconnected(Event):
    """Events flow again, `seconds` after the loss was noticed. The peer may have restarted."""

    kind: ClassVar[str] = "reconnected"
    seconds: float


class EventStream:
    """One consumer's events, as an async iterator that ends when the peer stops."""

    def __init__(self) -> None:
        self._backlog: deque[Event] = deque()
        self._missed = self._missed_payloads = 0
        self._changed = asyncio.Event()
        self.is_closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._backlog:
            if self.is_closed:
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        if self._missed:
            missed = Missed(self._missed, self._missed_payloads)
            self._missed = self._missed_payloads = 0
            return missed
        return self._backlog.popleft()

    def put(self, event: Event) -> None:
        if len(self._backlog) >= limits.EVENT_BACKLOG:
            self._missed += 1
            self._missed_payloads += isinstance(self._backlog.popleft(), Received)
        self._backlog.append(event)
        self._changed.set()

    def close(self) -> None:
        self.is_closed = True
        self._changed.set()

    async def aclose(self) -> None:
        self.close()


class EventHub:
    """Hands each event to every stream. With no stream open, payloads are kept for the next one,
    because their senders have had an acknowledgement. Other events are dropped."""

    def __init__(self) -> None:
        self._streams: WeakSet[EventStream] = WeakSet()
        self._onlookers: WeakSet[EventStream] = WeakSet()
        self._unclaimed = EventStream()

    def subscribe(self, *, takes_payloads: bool = True) -> EventStream:
        """A stream that does not take payloads is shown them, but they are still kept."""
        stream = EventStream()
        if self._unclaimed.is_closed:
            stream.close()
        if takes_payloads:
            stream, self._unclaimed = self._unclaimed, stream
        (self._streams if takes_payloads else self._onlookers).add(stream)
        return stream

    def publish(self, event: Event) -> None:
        streams = [stream for stream in self._streams if not stream.is_closed]
        if not streams and isinstance(event, Received):
            streams = [self._unclaimed]
        for stream in (*streams, *(each for each in self._onlookers if not each.is_closed)):
            stream.put(event)

    def close(self) -> None:
        for stream in (*self._streams, *self._onlookers, self._unclaimed):
            stream.close()
