"""The client: a peer's queries and controls over TCP, without joining the overlay."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias
from weakref import WeakSet

from quadpeer import limits
from quadpeer.api.addresses import DEFAULT_ADDRESS, format_address, parse_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT, check_timeout
from quadpeer.api.asking import Asking, Requester
from quadpeer.api.key_file import read_keys
from quadpeer.api.off_loop import off_loop
from quadpeer.api.results import Json, PeerInfo, PeersResult, SearchResult, SendResult, Status
from quadpeer.client.connection import Connection
from quadpeer.errors import QueryTimeout, Refused, Unreachable
from quadpeer.geometry.notation import Position
from quadpeer.query.query import HERE, PositionLike, Query, to_place
from quadpeer.query.values import check_tags

if TYPE_CHECKING:  # loaded with the first stream, so that other commands start sooner
    from quadpeer.api.watching import Changes
    from quadpeer.client.requesting import RequestsThroughPeer
    from quadpeer.client.watching import RemoteEvents, Stream

# The peer gives up a little earlier than the client, so that its partial answer still arrives.
_PEERS_SHARE_OF_TIMEOUT = 0.9
_SAFE_TO_REPEAT = {"search", "nearest", "within", "peers", "status"}
_Novelties: TypeAlias = Callable[[int], list[str]]  # what a peer of some edition does not know


class Client(Asking):
    """Made by `connect`. Its methods are those of `Peer`, and may run concurrently.

    A connection that was lost or had gone idle is opened again by the next call.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        cluster: str | None = None,
        key_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._address = parse_address(address)
        self._timeout = check_timeout(timeout)
        self._cluster = cluster
        self._key_file = key_file
        self._connection: Connection | None = None
        self._connecting = asyncio.Lock()
        self._openings: set[asyncio.Timeout] = set()  # `close` makes them expire
        self._apart: set[Connection] = set()  # each serves one long query
        self._slots = asyncio.Semaphore(limits.REQUESTS_PER_CONNECTION // 2)
        self._requests: RequestsThroughPeer | None = None
        self._streams = 0
        self._watching: WeakSet[Changes] = WeakSet()
        self._is_closed = False
        self.address = format_address(self._address)
        self.space, self.dimensions = "", 0  # the peer's, once connected

    async def __aenter__(self) -> Self:
        await self._connected(self._timeout)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._is_closed = True
        while self._openings:
            self._openings.pop().reschedule(0)
        for changes in self._watching:
            changes.end()
        if self._requests:
            await self._requests.close()
        for connection in filter(None, [self._connection, *self._apart]):
            await connection.close()

    async def search(
        self, position: PositionLike, *, trace: bool = False, timeout: float | None = None
    ) -> SearchResult:
        place = to_place(position)
        json = await self._call(
            "search",
            timeout,
            lambda edition: [HERE] * (place == HERE and not edition),
            position=place,
            trace=trace,
        )
        return SearchResult.from_json(json)

    async def answer(self, query: Query, timeout: float | None = None) -> PeersResult:
        if _is_long(query):
            return PeersResult.from_json(await self._call_apart(query, self._seconds(timeout)))
        return PeersResult.from_json(
            await self._call(query.kind, timeout, query.newer_than, **query.to_json())
        )

    async def _deliver(
        self, query: Query, payload: bytes, id: str | None, timeout: float | None
    ) -> SendResult:
        json = await self._call(
            "send", timeout, query.newer_than, payload=payload, payload_id=id, **query.to_json()
        )
        return SendResult.from_json(json)

    async def status(self, *, timeout: float | None = None) -> Status:
        return Status.from_json(await self._call("status", timeout))

    async def status_at(self, address: str, *, through: str | None = None) -> Status:
        """The status of another peer, asked with this client's key: directly, or `through` a peer
        that has an edge to it, or lies close to it in the list."""
        keys = await self._keys(self._timeout)
        return await fetch_status(address, keys, self._cluster, self._timeout, through)

    async def update_tags(
        self, set: Mapping[str, str] | None = None, delete: Iterable[str] = ()
    ) -> dict[str, str]:
        keys = [delete] if isinstance(delete, str) else list(delete)
        return dict(
            (await self._call("tags", None, set=check_tags(set or {}), delete=keys))["tags"]
        )

    async def move(self, position: PositionLike, *, timeout: float | None = None) -> Position:
        """Move the peer. Returns when queries find it there, or where a later move has put it."""
        json = await self._call(
            "move", timeout, lambda edition: ["move"] * (not edition), position=to_place(position)
        )
        return tuple(json["position"])

    async def join(self, address: str, *, timeout: float | None = None) -> PeerInfo:
        parse_address(address)
        return PeerInfo.from_json((await self._call("join", timeout, address=address))["peer"])

    async def leave(self) -> None:
        """Make the peer leave the overlay and stop."""
        await self._call(
            "leave", min(self._timeout + limits.LEAVE_SECONDS, limits.TIMEOUT_SECONDS_MAX)
        )

    def events(self) -> "RemoteEvents":
        """The peer's events from the first iteration on. Ends when the peer leaves, or at `close`.

        If the peer vanishes, this yields `Disconnected`, keeps trying, and yields `Reconnected`.
        """
        from quadpeer.client.watching import RemoteEvents

        return RemoteEvents(self._stream("watch", lambda _: [], {}))

    def _changes_in(
        self, query: Query, margin: str, changes: "Changes"
    ) -> contextlib.AbstractAsyncContextManager[None]:
        from quadpeer.client.watching import following

        def newer_than(edition: int) -> list[str]:
            return query.newer_than(edition) if edition else ["watching a region"]

        self._watching.add(changes)
        arguments = query.to_json() | {"margin": margin}
        events = self._stream("watch_region", newer_than, arguments, polygon=_is_long(query))
        return following(events, changes)

    async def _stream(
        self, op: str, newer_than: _Novelties, arguments: Json, **hello: bool
    ) -> "Stream":
        """On a connection of its own, so that a slow consumer holds up no query."""
        from quadpeer.client.watching import stream

        async def subscribe(timeout: float) -> Connection:
            connection = await self._open(timeout, **hello)
            try:
                self._require(connection, newer_than)
                connection.request(op, **arguments)
            except BaseException:
                await connection.close()
                raise
            return connection

        events = stream(subscribe, self._timeout, lambda: not self._is_closed)
        self._streams += 1
        try:
            async with contextlib.aclosing(events):
                async for event in events:
                    yield event
        finally:
            self._streams -= 1

    def _requester(self) -> Requester:
        if self._requests is None:
            from quadpeer.client.requesting import RequestsThroughPeer

            self._requests = RequestsThroughPeer(self.address, partial(self._open, line=True))
        return self._requests

    async def _call(
        self,
        op: str,
        timeout: float | None,
        newer_than: _Novelties = lambda _: [],
        **arguments: Any,
    ) -> Json:
        timeout = self._seconds(timeout)
        deadline = asyncio.get_running_loop().time() + timeout
        connection = await self._connected(timeout)
        try:
            self._require(connection, newer_than)
            return await self._ask(connection, op, deadline, arguments)
        except Unreachable:
            if not connection.is_closed or op not in _SAFE_TO_REPEAT:
                raise
        connection = await self._connected(max(deadline - asyncio.get_running_loop().time(), 0.01))
        self._require(connection, newer_than)
        return await self._ask(connection, op, deadline, arguments)

    def _require(self, connection: Connection, newer_than: _Novelties) -> None:
        """An older peer ignores what it does not know, and would answer another question."""
        if unknown := newer_than(connection.hello.get("edition", 0)):
            raise Refused(
                f"the peer at {self.address} is too old for {' and '.join(unknown)}: "
                "upgrade it, or ask another"
            )

    async def _call_apart(self, query: Query, timeout: float) -> Json:
        deadline = asyncio.get_running_loop().time() + timeout
        connection = await self._open(timeout, polygon=True)
        self._apart.add(connection)
        try:
            self._require(connection, query.newer_than)
            return await self._ask(connection, query.kind, deadline, query.to_json())
        finally:
            self._apart.discard(connection)
            await connection.close()

    async def _ask(self, connection: Connection, op: str, deadline: float, arguments: Json) -> Json:
        try:
            async with asyncio.timeout_at(deadline), self._slots:
                left = (deadline - asyncio.get_running_loop().time()) * _PEERS_SHARE_OF_TIMEOUT
                return await connection.call(op, timeout=max(left, 0.001), **arguments)
        except QueryTimeout:
            raise
        except TimeoutError:
            raise QueryTimeout(f"{self.address} did not answer in time") from None

    async def _connected(self, timeout: float) -> Connection:
        if self._connection is None or self._connection.is_closed:
            try:
                async with asyncio.timeout(timeout + 0.1), self._connecting:
                    if self._connection is None or self._connection.is_closed:
                        self._connection = await self._open(timeout)
                        self._connection.start_reading(self._note_vanished)
            except TimeoutError:
                raise Unreachable(f"no peer at {self.address} (no answer)") from None
        return self._connection

    async def _open(self, timeout: float, **hello: Any) -> Connection:
        """A connection that is still being opened at `close` is closed too."""
        if not self._is_closed:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None) as opening:
                    self._openings.add(opening)
                    try:
                        connection = await self._dial(timeout, hello)
                    finally:
                        self._openings.discard(opening)
                if not self._is_closed:
                    return connection
                await connection.close()
        raise Unreachable("this client has been closed")

    async def _dial(self, timeout: float, hello: Json) -> Connection:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        keys = await self._keys(timeout)
        left = max(deadline - loop.time(), 0.001)
        connection = await Connection.open(self._address, keys, self._cluster, left, **hello)
        self.space, self.dimensions = connection.hello["space"], connection.hello["dimensions"]
        return connection

    async def _keys(self, timeout: float) -> tuple[bytes, ...]:
        """Read each time, to follow a rotation."""
        if (path := self._key_file) is None:
            return ()
        try:
            async with asyncio.timeout(timeout):
                return await off_loop(("keys", os.fspath(path)), lambda: read_keys(path))
        except TimeoutError:
            raise Unreachable(f"the key file {path} could not be read in time") from None

    def _note_vanished(self, loss: Unreachable) -> None:
        if not self._streams:  # a stream says so itself
            logging.getLogger("quadpeer").warning("%s: the next call opens a new one", loss)


def _is_long(query: Query) -> bool:
    """Then it needs a connection that asks for room."""
    return query.outline is not None and query.outline.size > limits.REQUEST_BYTES // 2


async def fetch_status(
    address: str,
    keys: Sequence[bytes],
    cluster: str | None,
    timeout: float = DEFAULT_TIMEOUT,
    through: str | None = None,
) -> Status:
    connection = await Connection.open(parse_address(through or address), keys, cluster, timeout)
    try:
        async with asyncio.timeout(timeout):
            if through:
                share = timeout * _PEERS_SHARE_OF_TIMEOUT
                json = await connection.call("edge_status", address=address, timeout=share)
                return Status.from_json(json)
            return Status.from_json(await connection.call("status"))
    except TimeoutError:
        raise QueryTimeout(f"{address} did not answer in time") from None
    finally:
        await connection.close()


def connect(
    address: str = DEFAULT_ADDRESS,
    *,
    timeout: float = DEFAULT_TIMEOUT,
    cluster: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
) -> Client:
    """`async with connect(address) as client:` gives a `Client` of the peer there.

    With `cluster`, a peer of any other cluster is refused.
    """
    return Client(address, timeout=timeout, cluster=cluster, key_file=key_file)
