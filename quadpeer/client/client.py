"""The client: a peer's queries and controls over TCP, without joining the overlay."""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias
from weakref import WeakSet

import msgpack

from quadpeer import limits
from quadpeer.api.addresses import DEFAULT_ADDRESS, parse_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT, check_timeout
from quadpeer.api.asking import Requester
from quadpeer.api.hosting import uninterrupted
from quadpeer.api.offers import InstanceId, check_reason, check_ttl, check_wait, optional_service
from quadpeer.api.results import (
    Instance,
    Json,
    OffersResult,
    PeerInfo,
    PeersResult,
    SearchResult,
    SendResult,
    Status,
)
from quadpeer.client.calls import fetch_status, result_of
from quadpeer.client.crawler.crawling import Crawling
from quadpeer.client.dialer import Dialer, require_edition
from quadpeer.errors import InvalidInput, QueryTimeout, Unreachable
from quadpeer.geometry.notation import Position
from quadpeer.query.query import HERE, PositionLike, Query, to_place
from quadpeer.query.services import check_weight
from quadpeer.query.values import check_name, check_tags
from quadpeer.rpc.connection import Connection, Credentials
from quadpeer.rpc.dialects import FOR_REQUESTS, LONG_FRAMES
from quadpeer.rpc.errors import Lost
from quadpeer.rpc.pool import Pool
from quadpeer.wire import outlines

if TYPE_CHECKING:  # loaded with the first stream, so that other commands start sooner
    from quadpeer.api.watching import Changes
    from quadpeer.client.requesting import RequestsThroughPeer
    from quadpeer.client.streams import RemoteEvents, Stream, Subscription
    from quadpeer.client.tracing import Trace

_SAFE_TO_REPEAT = {"search", "nearest", "within", "peers", "resolve", "status"}
# Every other operation acts on the peer itself, and so must not fail over to another.
_FOR_ANY_PEER = {*_SAFE_TO_REPEAT, "send", "forget"}
_RETRY_SECONDS = 0.25
_DRAIN_MARGIN = 20.0  # for the disk, and for DNS to forget the instances
_LONGEST_DRAIN = limits.TIMEOUT_SECONDS_MAX - _DRAIN_MARGIN
_Novelties: TypeAlias = Callable[[int], list[str]]  # the options that an edition does not know


class Client(Crawling):
    """Made by `connect`. Its methods are those of `Peer`, and may run concurrently.

    A connection that was lost or had gone idle is opened again by the next call, also under
    another event loop.
    """

    def __init__(
        self,
        address: str | Iterable[str] = DEFAULT_ADDRESS,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        cluster: str | None = None,
        key_file: str | os.PathLike[str] | None = None,
        discover: bool = False,
    ) -> None:
        self._dialer = Dialer(address, cluster, key_file, discover, self._renew_connections)
        self._peers = self._dialer.peers
        self._timeout = check_timeout(timeout)
        self._pool = Pool(self._open_shared)
        self._uploads = Pool(self._open_shared)  # so that a long polygon holds up no other call
        self._apart: set[Connection] = set()  # each carries one long polygon to a peer of 0.2.0
        self._requests: RequestsThroughPeer | None = None
        self._streams = 0
        self._watching: WeakSet[Changes] = WeakSet()

    @property
    def address(self) -> str:
        """The peer that is asked. Of several, it is the one that answered last."""
        return self._peers.current

    @property
    def space(self) -> str:
        """The peer's, once connected, as `dimensions` is."""
        return str(self._dialer.hello["space"])

    @property
    def dimensions(self) -> int:
        return int(self._dialer.hello["dimensions"])

    async def __aenter__(self) -> Self:
        try:
            await self._pool.get(self._peers.name, self._deadline(None))
        except asyncio.CancelledError:
            # No `close` will follow.
            await uninterrupted(self._pool.drop("its start was cancelled"))
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Calls under way raise `Unreachable`. It finishes even if it is cancelled."""
        await uninterrupted(self._close())

    async def _close(self) -> None:
        await self._dialer.close()
        for changes in self._watching:
            changes.end()
        if self._requests:
            await self._requests.close()
        for connection in list(self._apart):
            connection.close()
        for pool in (self._pool, self._uploads):
            await pool.close("this client has been closed")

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
            return PeersResult.from_json(await self._call_long(query, timeout))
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

    async def _resolve(
        self, service: str, spread: float | str, local: bool, seconds: float
    ) -> Instance:
        asked: Json = {"service": service, "spread": spread, "local": local}
        return Instance.from_json(await self._call("resolve", seconds, _new("resolve"), **asked))

    async def status(self, *, timeout: float | None = None) -> Status:
        return Status.from_json(await self._call("status", timeout))

    async def status_at(
        self, address: str, *, through: str | None = None, timeout: float | None = None
    ) -> Status:
        """The status of another peer, asked with this client's key: directly, or `through` a peer
        that has an edge to it, or lies close to it in the list."""
        keys = await self._dialer.keys(seconds := self._seconds(timeout))
        return await fetch_status(
            address, Credentials(keys, self._dialer.cluster), seconds, through
        )

    async def call_at(self, address: str, request: Json, *, timeout: float | None = None) -> Json:
        """The result of one operation, such as a step of `scramble`, at any peer of the overlay.

        The request is sent once, with this client's key. A peer older than 0.4.0 is `Refused`.
        """
        deadline = self._deadline(timeout)

        def ask(connection: Connection) -> Awaitable[Json]:
            require_edition(connection, _new(request["op"])(connection.edition))
            return result_of(connection, request, deadline)

        is_the_only_peer = address == self.address and not self._peers.has_choice
        if is_the_only_peer and len(msgpack.packb(request)) < limits.REQUEST_BYTES // 2:
            return await self._pool.run(self._peers.name, deadline, ask)
        connection = await self._dialer.open(self._seconds(timeout), address, **LONG_FRAMES)
        try:
            return await ask(connection)
        finally:
            connection.close()

    @contextlib.asynccontextmanager
    async def trace_at(self, address: str, kinds: Sequence[str] = ()) -> AsyncIterator["Trace"]:
        """The trace of any peer of the overlay."""
        from quadpeer.client.tracing import Trace

        connection = await self._dialer.open(self._timeout, address)
        try:
            require_edition(connection, _new("trace")(connection.edition))
            items = connection.stream({"op": "trace", "kinds": list(kinds)})
            yield Trace((await anext(items))["name"], items)
        finally:
            connection.close()

    async def update_tags(
        self, set: Mapping[str, str] | None = None, delete: Iterable[str] = ()
    ) -> dict[str, str]:
        keys = [delete] if isinstance(delete, str) else list(delete)
        if not set and not keys:
            return dict((await self.status()).peer.tags or {})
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

    async def offer(
        self,
        name: str,
        handler: None = None,
        *,
        port: int | None = None,
        host: str | None = None,
        weight: int = 1,
        health: str | None = None,
        ttl: float | str | None = None,
        interval: float | str | None = None,
        timeout: float | str | None = None,
        status: int | str | Sequence[int | str] | None = None,
        server_name: str | None = None,
        rise: int | None = None,
        fall: int | None = None,
    ) -> OffersResult:
        """As `Peer.offer`, beside any other instances of the name. `timeout` is the check's.

        A client can give no handler and no command, and a check only on the peer's own machine.
        """
        if handler is not None:
            raise InvalidInput("a client cannot install a handler: offer it from a Peer")
        settings = {"interval": interval, "timeout": timeout, "status": status}
        settings |= {"health": health, "server_name": server_name, "rise": rise, "fall": fall}
        return await self._change_offers(
            "offer",
            None,
            [key for key in ("rise", "fall") if settings[key] is not None],
            **InstanceId.of(name, host, port)._asdict(),
            weight=check_weight(weight),
            ttl=check_ttl(ttl),
            check={key: value for key, value in settings.items() if value is not None},
        )

    async def withdraw(
        self, name: str, *, port: int | None = None, host: str | None = None
    ) -> OffersResult:
        """As `Peer.withdraw`, but it raises `InvalidInput` if the peer has no such instance."""
        id = InstanceId.of(name, host, port)
        return await self._change_offers("withdraw", None, **id._asdict())

    async def drain(
        self, name: str | None = None, *, reason: str | None = None, timeout: float | None = None
    ) -> OffersResult:
        """As `Peer.drain`."""
        given = {"name": optional_service(name), "reason": check_reason(reason)}
        wait = _LONGEST_DRAIN if timeout is None else min(check_timeout(timeout), _LONGEST_DRAIN)
        self._peers.require_one("drain")
        await self._pool.get(self._peers.name, self._deadline(timeout))  # so a dead peer fails soon
        return await self._change_offers("drain", wait + _DRAIN_MARGIN, wait=wait, **given)

    async def resume(
        self, name: str | None = None, *, wait: float | str | None = None
    ) -> OffersResult:
        """As `Peer.resume`. With `wait`, it also waits for a peer that is still starting."""
        name, seconds = optional_service(name), check_wait(wait)
        if seconds is None:
            return await self._change_offers("resume", None, name=name)
        deadline = (loop := asyncio.get_running_loop()).time() + seconds
        while True:
            # One call may take only so long, so a longer wait takes several.
            part = min(max(deadline - loop.time(), _RETRY_SECONDS), _LONGEST_DRAIN)
            try:
                await self._pool.get(self._peers.name, self._deadline(None))
                timeout = part + _DRAIN_MARGIN
                return await self._change_offers("resume", timeout, ["wait"], name=name, wait=part)
            except (Unreachable, QueryTimeout):
                if loop.time() + _RETRY_SECONDS >= deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)

    async def forget(self, name: str, *, timeout: float | None = None) -> list[PeerInfo]:
        """As `Peer.forget`."""
        json = await self._call("forget", timeout, _new("forget"), name=check_name(name))
        return [PeerInfo.from_json(each) for each in json["peers"]]

    def events(self) -> "RemoteEvents":
        """The peer's events from the first iteration on. Ends when the peer leaves, or at `close`.

        If the peer vanishes, this yields `Disconnected`, keeps trying, and yields `Reconnected`.
        """
        from quadpeer.client.streams import RemoteEvents

        return RemoteEvents(self._stream({"op": "watch"}, lambda _: [], is_of_one_peer=True))

    def _changes_in(
        self, query: Query, margin: str, changes: "Changes"
    ) -> contextlib.AbstractAsyncContextManager[None]:
        from quadpeer.client.streams import following

        def newer_than(edition: int) -> list[str]:
            return query.newer_than(edition) if edition else ["watching a region"]

        self._watching.add(changes)
        head = {"op": "watch_region", **query.to_json(), "margin": margin}
        is_of_one_peer = query.position == HERE or bool(query.filter.others)
        return following(self._stream(head, newer_than, is_of_one_peer, _is_long(query)), changes)

    async def _stream(
        self, head: Json, newer_than: _Novelties, is_of_one_peer: bool, is_long: bool = False
    ) -> "Stream":
        """Opens a stream on a connection of its own, so that a slow consumer holds up no query.

        One that `is_of_one_peer` would change its meaning at another, and stays with the first.
        """
        from quadpeer.client.streams import stream

        only: str | None = None

        async def subscribe(timeout: float) -> "Subscription":
            nonlocal only
            connection = await self._dialer.open(timeout, only, **(LONG_FRAMES if is_long else {}))
            only = connection.name if is_of_one_peer else None
            try:
                require_edition(connection, newer_than(connection.edition))
                if is_long and connection.edition >= outlines.EDITION:
                    return connection, connection.stream(*_with_outline_as_body(head))
                return connection, connection.stream(head)
            except BaseException:
                connection.close()
                raise

        fails_over = self._peers.has_choice and not is_of_one_peer
        events = stream(subscribe, self._timeout, lambda: not self._dialer.is_closed, fails_over)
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

            self._requests = RequestsThroughPeer(
                self._peers, partial(self._dialer.open, **FOR_REQUESTS)
            )
        return self._requests

    async def _call(
        self,
        op: str,
        timeout: float | None,
        newer_than: _Novelties = lambda _: [],
        **arguments: Any,
    ) -> Json:
        if op not in _FOR_ANY_PEER:
            self._peers.require_one(op)
        deadline, head = self._deadline(timeout), {"op": op, **arguments}

        def ask(connection: Connection) -> Awaitable[Json]:
            require_edition(connection, newer_than(connection.edition))
            return result_of(connection, head, deadline)

        return await self._run(self._pool, op, deadline, ask)

    async def _change_offers(
        self, op: str, timeout: float | None, new_options: Sequence[str] = (), /, **given: Any
    ) -> OffersResult:
        def newer_than(edition: int) -> list[str]:
            return [op] if edition < 2 else _new(*new_options)(edition)

        return OffersResult.from_json(await self._call(op, timeout, newer_than, **given))

    async def _call_long(self, query: Query, timeout: float | None) -> Json:
        """Runs a query whose polygon does not fit in an ordinary frame."""
        deadline, head = self._deadline(timeout), {"op": query.kind, **query.to_json()}

        async def ask(connection: Connection) -> Json:
            require_edition(connection, query.newer_than(connection.edition))
            if connection.edition >= outlines.EDITION:
                short_head, body = _with_outline_as_body(head)
                return await result_of(connection, short_head, deadline, body)
            left = deadline - asyncio.get_running_loop().time()
            self._apart.add(apart := await self._dialer.open(left, connection.name, **LONG_FRAMES))
            try:
                return await result_of(apart, head, deadline)
            finally:
                self._apart.discard(apart)
                apart.close()

        return await self._run(self._uploads, query.kind, deadline, ask)

    async def _run(
        self, pool: Pool, op: str, deadline: float, ask: Callable[[Connection], Awaitable[Json]]
    ) -> Json:
        """An operation that changes nothing is repeated once if its connection is lost."""
        call = partial(pool.run, self._peers.name, deadline, ask)
        is_repeatable = op in _SAFE_TO_REPEAT
        try:
            return await self._peers.run(call, deadline, is_repeatable=is_repeatable)
        except Lost:
            if not is_repeatable:
                raise
        return await call()

    def _renew_connections(self) -> None:
        self._pool.renew()
        self._uploads.renew()
        if self._requests:
            self._requests.renew()

    def _deadline(self, timeout: float | None) -> float:
        return asyncio.get_running_loop().time() + self._seconds(timeout)

    async def _open_shared(self, _address: str, timeout: float) -> Connection:
        connection = await self._dialer.open(timeout)

        def note_if_vanished(loss: str) -> None:
            if connection.has_vanished and not self._streams:  # a stream reports the loss itself
                logging.getLogger("quadpeer").warning("%s: the next call opens a new one", loss)

        connection.on_close.append(note_if_vanished)
        return connection


def _new(*options: str) -> _Novelties:
    """For options that came with 0.4.0."""
    return lambda edition: [*options] if edition < 3 else []


def _is_long(query: Query) -> bool:
    return query.outline is not None and query.outline.size > limits.REQUEST_BYTES // 2


def _with_outline_as_body(head: Json) -> tuple[Json, bytes]:
    return head | {"outline": True}, outlines.to_body(head["outline"])


def connect(
    address: str | Iterable[str] = DEFAULT_ADDRESS,
    *,
    timeout: float = DEFAULT_TIMEOUT,
    cluster: str | None = None,
    key_file: str | os.PathLike[str] | None = None,
    discover: bool = False,
) -> Client:
    """`async with connect(address) as client:` gives a `Client` of the peer there.

    Of several addresses, the first that answers is asked. `discover` adds the cluster's peers that
    mDNS finds. With `cluster`, a peer of any other cluster is refused.
    """
    return Client(address, timeout=timeout, cluster=cluster, key_file=key_file, discover=discover)
