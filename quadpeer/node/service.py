"""What a client's requests mean: each is one method of the peer."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

from quadpeer.errors import InvalidInput, Refused
from quadpeer.node.results import Status
from quadpeer.wire.channel import Frame

if TYPE_CHECKING:
    from quadpeer.node.peer import Peer

# The peer checks every argument, whoever calls it.
_QUERIES = {
    "search": ("position", "trace"),
    "nearest": ("position", "k", "tags"),
    "within": ("position", "radius", "box", "tags"),
    "peers": ("tags",),
    "send": ("position", "payload", "radius", "tags"),
    "status": (),
}
_DEFAULTS: Frame = {"k": 1, "trace": False}


class PeerService:
    def __init__(self, peer: "Peer", depart: Callable[[], Awaitable[None]]) -> None:
        self._peer = peer
        self._depart = depart

    def hello(self, request: Frame) -> Frame:
        peer, wanted = self._peer, request.get("cluster")
        if wanted not in (None, peer.cluster):
            raise Refused(
                f"{peer.address} belongs to the cluster {peer.cluster!r}, not {wanted!r:.80}"
            )
        return {
            "cluster": peer.cluster,
            "space": peer.space,
            "dimensions": len(peer.position),
            "address": peer.address,
        }

    async def answer(self, request: Frame, push: Callable[[Frame], Awaitable[None]]) -> Frame:
        peer, op, timeout = self._peer, request.get("op"), request.get("timeout")
        given: Callable[[str], Any] = request.get
        if isinstance(op, str) and op in _QUERIES:
            arguments = {name: request.get(name, _DEFAULTS.get(name)) for name in _QUERIES[op]}
            if op == "send":
                arguments["id"] = given("payload_id")
            return dict((await getattr(peer, op)(**arguments, timeout=timeout)).to_json())
        match op:
            case "tags":
                return {"tags": await peer.update_tags(given("set"), given("delete") or ())}
            case "join":
                return {"peer": (await peer.join(given("address"), timeout=timeout)).to_json()}
            case "edge_status":
                return (await self._status_of_an_edge(given("address"), timeout)).to_json()
            case "leave":
                await self._depart()
                return {}
            case "watch":
                await self._watch(push)
                return {}
        raise InvalidInput(f"this peer knows no request {op!r:.40}")

    async def _status_of_an_edge(self, address: object, timeout: float | None) -> Status:
        """Only of an edge, so that a client cannot make this peer connect wherever it likes."""
        own = await self._peer.status()
        for edge in filter(None, (own.left, own.right, *own.quad)):
            if edge.address == address:
                return await self._peer.status_at(edge.address, timeout=timeout)
        raise InvalidInput(f"this peer has no edge to {address!r:.80}")

    async def _watch(self, push: Callable[[Frame], Awaitable[None]]) -> None:
        events = self._peer.events()
        try:
            async for event in events:
                await push(event.to_json())
        finally:
            events.close()
