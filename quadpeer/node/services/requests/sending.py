"""One attempt of a request: over TCP to another peer, or straight to this peer's handler."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Protocol

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.requests import Order, Reply, Request
from quadpeer.api.results import PeerInfo
from quadpeer.errors import Overloaded, QueryTimeout
from quadpeer.node.choosing import Candidate
from quadpeer.node.services.requests.handling import Handlers
from quadpeer.node.transport.engine import Engine
from quadpeer.protocol.core import FastCore
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.dialects import FOR_REQUESTS
from quadpeer.rpc.pool import Pool
from quadpeer.wire.channel import Frame


class Origin(Protocol):
    """What sending needs of its `Peer`."""

    name: str
    address: str
    cluster: str
    _keys: tuple[bytes, ...]
    _engine: Engine | None

    def _running(self) -> Engine: ...


class Sender:
    def __init__(self, host: Origin, handlers: Handlers) -> None:
        self._host = host
        self._handlers = handlers
        self._loop = asyncio.get_running_loop()
        self._last_core: FastCore | None = None
        self._pool = Pool(self._connect)
        self._pool_is_for: tuple[str, Sequence[bytes]] | None = None

    def knows(self, address: str) -> bool:
        return address == self._host.address or address in self._pool

    async def reaches(self, address: str, deadline: float, patience: float) -> bool:
        """Whether a request could go there now. A connection that is slow goes on opening."""
        if address == self._host.address:
            return True
        return await self._connections().reaches(address, deadline, patience)

    async def ask(
        self, order: Order, candidate: Candidate, ticket: int | None, deadline: float
    ) -> Reply:
        peer, recipient = candidate.peer, _recipient(candidate)
        if peer.address == self._host.address:
            request = Request(order.payload, self._me(), order.service)
            return Reply(await self._ask_itself(request, recipient, ticket, deadline), peer)
        head: dict[str, object] = {"op": "handle", "service": order.service, "to": recipient}
        if ticket is not None:
            head["ticket"] = ticket
        core = self._core()
        if core.moving.has_moved:  # its hello may say where it used to be
            head["from"] = core.context.whereabouts
        items = await self._connections().run(
            peer.address,
            deadline,
            lambda connection: connection.call(head, deadline, order.payload),
        )
        return Reply(items[-1].get("payload", b""), peer)

    async def reserve(
        self, service: str, candidate: Candidate, ticket: int, on_held: Callable[[float], None]
    ) -> None:
        """`on_held` is called once a slot is held, with the time that a request will need."""
        address, recipient = candidate.peer.address, _recipient(candidate)
        if address == self._host.address:
            return await self._handlers.reserve(service, recipient, ticket, on_held)
        head = {"op": "reserve", "service": service, "to": recipient, "ticket": ticket}
        deadline = self._loop.time() + limits.TIMEOUT_SECONDS_MAX

        async def hold(connection: Connection) -> None:
            def on_item(item: Frame) -> None:
                if type(needed := item.get("held")) is float:
                    on_held(needed + connection.round_trip)

            await connection.call(head, deadline, b"", on_item=on_item)

        await self._connections().run(address, deadline, hold)

    async def close(self) -> None:
        await self._pool.close("this peer has left the overlay")

    def _core(self) -> FastCore:
        """Requests under way outlast a leave, and then go by the core that ran last."""
        if self._host._engine or self._last_core is None:
            self._last_core = self._host._running().core
        return self._last_core

    def _connections(self) -> Pool:
        """The pool, renewed if this peer's address or keys have changed since it was last used."""
        host = self._host
        if self._pool_is_for != (host.address, host._keys):
            self._pool_is_for = host.address, host._keys
            self._pool.renew()
        return self._pool

    async def _ask_itself(
        self, request: Request, recipient: object, ticket: int | None, deadline: float
    ) -> bytes:
        """In a task of its own, so that a handler that will not stop cannot hold its caller."""
        running = self._handlers.running
        if len(running) >= limits.PENDING_REQUESTS + 3 * limits.SERVED_REQUESTS:
            raise Overloaded(f"{len(running)} handlers are still running on this peer")
        task = self._loop.create_task(self._handlers.run(request, recipient, ticket))
        running.add(task)
        task.add_done_callback(self._forget)
        try:
            await asyncio.wait([task], timeout=max(deadline - self._loop.time(), 0))
        finally:
            is_late = task.cancel()
        if is_late:
            raise QueryTimeout(f"no reply from {self._host.address} in time")
        if task.cancelled():
            raise QueryTimeout("no reply will come: this peer left while the handler ran")
        return task.result()

    def _forget(self, task: asyncio.Task[bytes]) -> None:
        self._handlers.running.discard(task)
        if not task.cancelled():
            task.exception()  # its caller may have gone, and asyncio would log it as lost

    async def _connect(self, address: str, seconds: float) -> Connection:
        host, hello = self._host, {**FOR_REQUESTS, "sender": self._me().to_json()}
        return await Connection.open(
            parse_address(address), host._keys, host.cluster, seconds, **hello
        )

    def _me(self) -> PeerInfo:
        host = self._host
        return PeerInfo(host.name, self._core().context.whereabouts, host.address)


def _recipient(candidate: Candidate) -> object:
    """A peer that the caller named has no known instance, and goes by its name and position."""
    return candidate.instance or [candidate.peer.name, *candidate.peer.position]
