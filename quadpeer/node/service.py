"""The operations that a peer offers over TCP. Each is one method, which calls a part of the node.

A request's arguments are whatever the caller sent. The part that uses one also checks it.
"""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from quadpeer.api.addresses import format_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT, check_timeout
from quadpeer.api.asking import check_delivery, check_lookup
from quadpeer.api.off_loop import off_loop
from quadpeer.api.offers import InstanceId, check_reason, check_wait, optional_service
from quadpeer.errors import InvalidInput, Overloaded, Refused
from quadpeer.node.node import Node
from quadpeer.node.runtime.access import PEER, Access, LoggedChange, may, name_of
from quadpeer.node.services.offering import Operator
from quadpeer.protocol.base.refs import EDITION
from quadpeer.query.query import Query, check_margin
from quadpeer.rpc.dispatch import Budget, Call, Operation, Router
from quadpeer.rpc.server import Caller
from quadpeer.wire import outlines
from quadpeer.wire.channel import Frame

if TYPE_CHECKING:  # loaded with the first request, so that an idle peer is no larger
    from quadpeer.geometry.polygons.outline import Outline
    from quadpeer.node.inspecting.scrambling import Scrambling
    from quadpeer.node.inspecting.tracing import Tracing
    from quadpeer.node.services.requests.serving import RequestOperations


class Asked(NamedTuple):
    """One request. `push` sends an item of a stream, ahead of the result."""

    head: Frame
    push: Callable[[Frame], Awaitable[None]]
    caller: Caller

    def given(self, argument: str, default: object = None) -> Any:
        return self.head.get(argument, default)

    @property
    def operator(self) -> Operator:
        seconds = check_timeout(self.given("timeout", DEFAULT_TIMEOUT))
        return Operator(name_of(self.caller), min(seconds, DEFAULT_TIMEOUT))


class PeerService:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._shared = node.shared
        self._request_operations: RequestOperations | None = None
        self._scrambling: Scrambling | None = None
        self._tracing: Tracing | None = None
        self._outlines = Budget()
        self._access = Access(node.shared.name, node.shared.log)

    def hello(self, caller: Caller) -> Frame:
        shared, wanted = self._shared, caller.hello.get("cluster")
        address, space = self._node.incarnations.current.address, shared.space
        if wanted not in (None, shared.cluster):
            raise Refused(
                f"{address} belongs to the cluster {shared.cluster!r}, not {wanted!r:.80}"
            )
        if "sender" in caller.hello or caller.hello.get("source"):  # only a peer sends these
            self._access.check(caller, {"op": "speaking as a peer"}, PEER)
        # Only a peer that wants to join asks for its source. A released one names no protocol, and
        # would not look at this one's.
        protocol = shared.protocol
        if caller.hello.get("source") and "protocol" not in caller.hello and protocol != "fast":
            raise Refused(f"{address} runs the protocol {protocol!r}, which this peer lacks")
        return {
            "cluster": shared.cluster,
            "space": space.name,
            "dimensions": space.dimensions,
            "address": address,
            "edition": EDITION,
            "protocol": protocol,
            **({"slack": space.slack} if space.slack else {}),
            **({"source": caller.source} if caller.hello.get("source") is True else {}),
        }

    def router(self, caller: Caller) -> Router:
        if caller.dialect.tracks_calls:
            from quadpeer.node.services.requests.serving import RequestOperations

            if self._request_operations is None:
                self._request_operations = RequestOperations(self._node.requests())
            find = self._request_operations.router(caller)
        else:
            find = self._plain_router(caller)

        def route(head: Frame) -> Operation:
            self._access.check(caller, head)
            return find(head)

        return route

    def _plain_router(self, caller: Caller) -> Router:
        plain = Operation(partial(self._run, caller))
        with_outline = Operation(plain.run, self._outlines, outlines.most_bytes())
        return lambda head: with_outline if head.get("outline") is True else plain

    async def finish(self, deadline: float) -> None:
        self._access.summarize()
        if self._tracing:
            self._tracing.close()
        await self._node.finish_requests(deadline)

    async def _run(self, caller: Caller, call: Call) -> list[Frame]:
        head = call.head
        if type(op := head.get("op")) is not str or op not in OPERATIONS:
            raise InvalidInput(f"this peer knows no request {op!r:.40}")
        if call.upload:
            head = head | {"outline": await _outline_from(call.body)}
        try:
            return [{"result": await OPERATIONS[op](self, Asked(head, call.send, caller))}]
        except Overloaded:
            call.dispatcher.note_refusal()
            raise

    def _seconds(self, asked: Asked) -> float:
        return self._shared.seconds(asked.given("timeout"))

    # Queries

    async def search(self, asked: Asked) -> Frame:
        position, trace = asked.given("position"), bool(asked.given("trace"))
        return (await self._node.queries.search(position, trace, self._seconds(asked))).to_json()

    async def query(self, asked: Asked) -> Frame:
        query = Query.of(asked.given("op"), asked.head)
        return (await self._node.queries.answer(query, self._seconds(asked))).to_json()

    async def send(self, asked: Asked) -> Frame:
        query, seconds = Query.of("send", asked.head), self._seconds(asked)
        payload, id = check_delivery(asked.given("payload"), asked.given("payload_id"))
        return (await self._node.queries.deliver(query, payload, id, seconds)).to_json()

    async def resolve(self, asked: Asked) -> Frame:
        given, seconds = asked.given, self._seconds(asked)
        name, spread, local = check_lookup(given("service"), given("spread"), given("local", False))
        return (await self._node.chooser.resolve(name, spread, seconds, local=local)).to_json()

    async def status(self, _: Asked) -> Frame:
        return self._node.status().to_json()

    async def edge_status(self, asked: Asked) -> Frame:
        """Only of a peer in its table, so that a client cannot make it connect where it likes."""
        address = asked.given("address")
        for peer in self._node.incarnations.active().core.table.known():
            if format_address(peer.address) == address:
                return (await self._node.status_at(address, self._seconds(asked))).to_json()
        raise InvalidInput(f"this peer has no edge to {address!r:.80}")

    # Streams

    async def watch(self, asked: Asked) -> Frame:
        # Taking the payloads that wait for a listener would be a change.
        events = self._shared.hub.subscribe(takes_payloads=may(asked.caller, "admin"))
        try:
            async for event in events:
                await asked.push(event.to_json())
        finally:
            events.close()
        return {}

    async def watch_region(self, asked: Asked) -> Frame:
        from quadpeer.api.watching import Watch
        from quadpeer.client.streams import WatchBegun

        query, margin = Query.of("watch", asked.head), check_margin(asked.given("margin"))
        async with Watch(partial(self._node.watchers().follow, query, margin)) as watch:
            await asked.push(WatchBegun().to_json())
            async for event in watch:
                await asked.push(event.to_json())
        return {}

    async def trace(self, asked: Asked) -> Frame:
        if self._tracing is None:
            from quadpeer.node.inspecting.tracing import Tracing

            self._tracing = Tracing(self._node.incarnations)
        await self._tracing.serve(asked.given("kinds"), asked.push)
        return {}

    # Changes

    def _changing(self, asked: Asked) -> AbstractContextManager[LoggedChange]:
        return self._access.changing(asked.caller, asked.head)

    async def tags(self, asked: Asked) -> Frame:
        to_set, delete = asked.given("set"), asked.given("delete") or ()
        with self._changing(asked) as change:
            change.is_news = bool(to_set or delete)
            return {"tags": self._node.update_tags(to_set, delete)}

    async def move(self, asked: Asked) -> Frame:
        position, timeout = asked.given("position"), asked.given("timeout")
        with self._changing(asked):
            return {"position": await self._node.mover.move(position, timeout)}

    async def join(self, asked: Asked) -> Frame:
        with self._changing(asked):
            other = await self._node.join(asked.given("address"), self._seconds(asked))
        return {"peer": other.to_json()}

    async def leave(self, asked: Asked) -> Frame:
        with self._changing(asked):
            self._node.incarnations.current.core.fast_for("leaves")
        await self._node.depart()
        return {}

    async def offer(self, asked: Asked) -> Frame:
        from quadpeer.node.services.offers_file import read_offer

        offering, operator = (
            self._node.offering,
            asked.operator._replace(seconds=self._seconds(asked)),
        )
        with self._changing(asked) as change:
            offered = read_offer(asked.head)
            if offered.health and not asked.caller.is_local:  # it makes this peer open connections
                raise Refused("a health check can be set only from the peer's own machine")
            change.is_news = not offering.only_renews(offered)
            return (await offering.offer(offered, operator)).to_json()

    async def withdraw(self, asked: Asked) -> Frame:
        with self._changing(asked):
            id = InstanceId.of(*map(asked.given, ("name", "host", "port")))
            return (await self._node.offering.withdraw(id, asked.operator)).to_json()

    async def drain(self, asked: Asked) -> Frame:
        with self._changing(asked):
            name, reason = (
                optional_service(asked.given("name")),
                check_reason(asked.given("reason")),
            )
            wait = check_timeout(asked.given("wait", self._seconds(asked)))
            warning = await self._node.offering.drain(name, reason, asked.operator)
        return (await self._node.drained(name, wait, warning)).to_json()

    async def resume(self, asked: Asked) -> Frame:
        with self._changing(asked):
            name, wait = optional_service(asked.given("name")), check_wait(asked.given("wait"))
            warning = await self._node.offering.resume(name, asked.operator)
        return (await self._node.resumed(name, wait, warning)).to_json()

    async def forget(self, asked: Asked) -> Frame:
        with self._changing(asked):
            peers = await self._node.forgetting().forget(asked.given("name"), self._seconds(asked))
        return {"peers": [peer.to_json() for peer in peers]}

    async def forgotten(self, asked: Asked) -> Frame:
        self._node.forgetting().take(asked.given("peers"))
        return {}

    async def scramble(self, asked: Asked) -> Frame:
        if self._scrambling is None:
            from quadpeer.node.inspecting.scrambling import Scrambling

            self._scrambling = Scrambling(self._shared, self._node.incarnations)
        with self._changing(asked):
            return self._scrambling.answer(asked.head)


OPERATIONS: dict[str, Callable[[PeerService, Asked], Awaitable[Frame]]] = {
    "search": PeerService.search,
    "nearest": PeerService.query,
    "within": PeerService.query,
    "peers": PeerService.query,
    "send": PeerService.send,
    "resolve": PeerService.resolve,
    "status": PeerService.status,
    "edge_status": PeerService.edge_status,
    "watch": PeerService.watch,
    "watch_region": PeerService.watch_region,
    "trace": PeerService.trace,
    "tags": PeerService.tags,
    "move": PeerService.move,
    "join": PeerService.join,
    "leave": PeerService.leave,
    "offer": PeerService.offer,
    "withdraw": PeerService.withdraw,
    "drain": PeerService.drain,
    "resume": PeerService.resume,
    "forget": PeerService.forget,
    "forgotten": PeerService.forgotten,
    "scramble": PeerService.scramble,
}


async def _outline_from(body: bytes) -> "Outline":
    """Indexing a long outline could hold up the event loop for a second, so a thread does it."""
    from quadpeer.geometry.polygons.outline import Outline

    return await off_loop(object(), lambda: Outline.unpack(outlines.from_body(body)))
