"""The operations that a peer offers over TCP. Each query or control is one method of the peer."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from quadpeer.api.addresses import format_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT, check_timeout
from quadpeer.api.events import EventStream
from quadpeer.api.off_loop import off_loop
from quadpeer.api.offers import InstanceId, check_reason, optional_service
from quadpeer.api.results import (
    Instance,
    OffersResult,
    PeerInfo,
    PeersResult,
    SearchResult,
    SendResult,
    Status,
)
from quadpeer.errors import InvalidInput, Overloaded, Refused
from quadpeer.geometry.notation import Position
from quadpeer.node.node import Node
from quadpeer.protocol.base.refs import EDITION
from quadpeer.query.query import Query
from quadpeer.rpc.dispatch import Budget, Call, Operation, Router
from quadpeer.rpc.server import Caller
from quadpeer.wire import outlines
from quadpeer.wire.channel import Frame

if TYPE_CHECKING:  # loaded with the first request, so that an idle peer is no larger
    from quadpeer.api.watching import Watch
    from quadpeer.geometry.polygons.outline import Outline
    from quadpeer.node.inspecting.scrambling import Scrambling
    from quadpeer.node.inspecting.tracing import Tracing
    from quadpeer.node.services.requests.serving import RequestOperations


class Served(Protocol):
    """What a client may use of a `Peer`, which checks every argument whoever calls it."""

    cluster: str
    space: str
    slack: float

    @property
    def address(self) -> str: ...
    @property
    def position(self) -> Position: ...
    async def search(self, position: Any, *, trace: Any, timeout: Any) -> SearchResult: ...
    async def answer(self, query: Query, timeout: Any) -> PeersResult: ...
    async def deliver(self, query: Query, payload: Any, id: Any, timeout: Any) -> SendResult: ...
    async def resolve(self, service: Any, spread: Any, local: Any, *, timeout: Any) -> Instance: ...
    async def move(self, position: Any, *, timeout: Any) -> Position: ...
    async def status(self) -> Status: ...
    async def status_at(self, address: str, *, timeout: Any) -> Status: ...
    async def update_tags(self, set: Any, delete: Any) -> dict[str, str]: ...
    async def join(self, address: Any, *, timeout: Any) -> PeerInfo: ...
    def follow(self, query: Query, margin: Any) -> "Watch": ...
    def events(self) -> EventStream: ...


class PeerService:
    def __init__(self, peer: Served, node: Node) -> None:
        self._peer = peer
        self._node = node
        self._request_operations: RequestOperations | None = None
        self._scrambling: Scrambling | None = None
        self._tracing: Tracing | None = None
        self._outlines = Budget()

    def hello(self, caller: Caller) -> Frame:
        peer, wanted = self._peer, caller.hello.get("cluster")
        if wanted not in (None, peer.cluster):
            raise Refused(
                f"{peer.address} belongs to the cluster {peer.cluster!r}, not {wanted!r:.80}"
            )
        protocol = self._node.shared.protocol
        # Only a peer that wants to join asks for its source. A released one names no protocol, and
        # would not look at this one's.
        if caller.hello.get("source") and "protocol" not in caller.hello and protocol != "fast":
            raise Refused(f"{peer.address} runs the protocol {protocol!r}, which this peer lacks")
        return {
            "cluster": peer.cluster,
            "space": peer.space,
            "dimensions": len(peer.position),
            "address": peer.address,
            "edition": EDITION,
            "protocol": protocol,
            **({"slack": peer.slack} if peer.slack else {}),
            **({"source": caller.source} if caller.hello.get("source") is True else {}),
        }

    def router(self, caller: Caller) -> Router:
        if caller.dialect.tracks_calls:
            from quadpeer.node.services.requests.serving import RequestOperations

            if self._request_operations is None:
                self._request_operations = RequestOperations(self._node.requests())
            return self._request_operations.router(caller.hello)
        plain = Operation(partial(self._run, caller))
        with_outline = Operation(plain.run, self._outlines, outlines.most_bytes())

        def route(head: Frame) -> Operation:
            return with_outline if head.get("outline") is True else plain

        return route

    async def finish(self, deadline: float) -> None:
        if self._tracing:
            self._tracing.close()
        await self._node.finish_requests(deadline)

    async def _run(self, caller: Caller, call: Call) -> list[Frame]:
        request = call.head
        if call.upload:
            request = request | {"outline": await _outline_from(call.body)}
        try:
            return [{"result": await self.answer(request, call.send, caller)}]
        except Overloaded:
            call.dispatcher.note_refusal()
            raise

    async def answer(
        self, request: Frame, push: Callable[[Frame], Awaitable[None]], caller: Caller
    ) -> Frame:
        """The result of a query or a control. `push` sends an item of a stream ahead of it."""
        peer, op, timeout = self._peer, request.get("op"), request.get("timeout")
        given: Callable[[str], Any] = request.get
        match op:
            case "search":
                found = await peer.search(given("position"), trace=given("trace"), timeout=timeout)
                return found.to_json()
            case "nearest" | "within" | "peers":
                return (await peer.answer(Query.of(op, request), timeout)).to_json()
            case "send":
                query, payload = Query.of(op, request), given("payload")
                return (await peer.deliver(query, payload, given("payload_id"), timeout)).to_json()
            case "resolve":
                asked = given("service"), given("spread"), request.get("local", False)
                return (await peer.resolve(*asked, timeout=timeout)).to_json()
            case "status":
                return (await peer.status()).to_json()
            case "tags":
                return {"tags": await peer.update_tags(given("set"), given("delete") or ())}
            case "move":
                return {"position": await peer.move(given("position"), timeout=timeout)}
            case "join":
                return {"peer": (await peer.join(given("address"), timeout=timeout)).to_json()}
            case "offer" | "withdraw" | "drain" | "resume":
                return (await self._change_offers(op, request, caller)).to_json()
            case "edge_status":
                return (await self._status_of_an_edge(given("address"), timeout)).to_json()
            case "leave":
                await self._node.depart()
                return {}
            case "watch":
                await self._watch(push)
                return {}
            case "watch_region":
                await _relay(peer.follow(Query.of("watch", request), given("margin")), push)
                return {}
            case "trace":
                await self._trace(given("kinds"), push)
                return {}
            case "scramble":
                return self._scramble(request)
        raise InvalidInput(f"this peer knows no request {op!r:.40}")

    async def _trace(self, kinds: object, push: Callable[[Frame], Awaitable[None]]) -> None:
        if self._tracing is None:
            from quadpeer.node.inspecting.tracing import Tracing

            self._tracing = Tracing(self._node.incarnations)
        await self._tracing.serve(kinds, push)

    def _scramble(self, request: Frame) -> Frame:
        if self._scrambling is None:
            from quadpeer.node.inspecting.scrambling import Scrambling

            self._scrambling = Scrambling(self._node.shared, self._node.incarnations)
        return self._scrambling.answer(request)

    async def _change_offers(self, op: str, request: Frame, caller: Caller) -> OffersResult:
        from quadpeer.node.services.offers_file import read_offer

        node, given = self._node, request.get
        seconds = check_timeout(given("timeout", DEFAULT_TIMEOUT))
        if op == "offer":
            entry = read_offer(request)
            if entry.offered.health and not caller.is_local:  # it makes this peer open connections
                raise Refused("a health check can be set only from the peer's own machine")
            return await node.offering.offer_for_a_client(entry, seconds)
        if op == "withdraw":
            id = InstanceId.of(given("name"), given("host"), given("port"))
            return await node.offering.withdraw(id, seconds)
        name = optional_service(given("name"))
        if op == "resume":
            return await node.resume(name, seconds)
        reason, wait = check_reason(given("reason")), check_timeout(given("wait", seconds))
        return await node.drain(name, reason, wait, min(seconds, DEFAULT_TIMEOUT))

    async def _status_of_an_edge(self, address: object, timeout: float | None) -> Status:
        """Only of a peer in its table, so that a client cannot make it connect where it likes."""
        for peer in self._node.incarnations.active().core.table.known():
            if (known := format_address(peer.address)) == address:
                return await self._peer.status_at(known, timeout=timeout)
        raise InvalidInput(f"this peer has no edge to {address!r:.80}")

    async def _watch(self, push: Callable[[Frame], Awaitable[None]]) -> None:
        events = self._peer.events()
        try:
            async for event in events:
                await push(event.to_json())
        finally:
            events.close()


async def _relay(watch: "Watch", push: Callable[[Frame], Awaitable[None]]) -> None:
    from quadpeer.client.streams import WatchBegun

    async with watch:
        await push(WatchBegun().to_json())
        async for event in watch:
            await push(event.to_json())


async def _outline_from(body: bytes) -> "Outline":
    """Indexing a long outline could hold up the event loop for a second, so a thread does it."""
    from quadpeer.geometry.polygons.outline import Outline

    return await off_loop(object(), lambda: Outline.unpack(outlines.from_body(body)))
