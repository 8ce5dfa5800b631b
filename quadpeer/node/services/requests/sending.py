"""One attempt of a request: over TCP to another peer, or straight to this peer's handler."""

import asyncio
from collections.abc import Callable, Sequence

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.api.requests import Order, Reply, Request
from quadpeer.api.results import PeerInfo
from quadpeer.errors import Overloaded, QueryTimeout
from quadpeer.node.asking.choosing import Candidate
from quadpeer.node.incarnations import Incarnations
from quadpeer.node.runtime.keyring import Keyring
from quadpeer.node.runtime.shared import Shared
from quadpeer.node.services.requests.handling import Handlers
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.dialects import FOR_REQUESTS
from quadpeer.rpc.pool import Pool
from quadpeer.wire.channel import Frame


class Sender:
    def __init__(
        self, shared: Shared, incarnations: Incarnations, keyring: Keyring, handlers: Handlers
    ) -> None:
        self._shared = shared
        self._incarnations = incarnations
        self._keyring = keyring
        self._handlers = handlers
        self._loop = asyncio.get_running_loop()
        self._pool = Pool(self._connect)
        self._pool_is_for: tuple[str, Sequence[bytes]] | None = None

    def knows(self, address: str) -> bool:
        return address == self._address or address in self._pool

    async def reaches(self, address: str, deadline: float, patience: float) -> bool:
        """Whether a request could go there now. A connection that is slow goes on opening."""
        if address == self._address:
            return True
        return await self._connections().reaches(address, deadline, patience)

    async def ask(
        self, order: Order, candidate: Candidate, ticket: int | None, deadline: float
    ) -> Reply:
        peer, recipient = candidate.peer, _recipient(candidate)
        if peer.address == self._address:
            request = Request(order.payload, self._me(), order.service, order.client)
            return Reply(await self._ask_itself(request, recipient, ticket, deadline), peer)
        head: dict[str, object] = {"op": "handle", "service": order.service, "to": recipient}
        if order.client:
            head["client"] = order.client
        if ticket is not None:
            head["ticket"] = ticket
        core = self._incarnations.current.core.fast_for("requests")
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
        if address == self._address:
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

    @property
    def _address(self) -> str:
        return self._incarnations.current.address

    def _connections(self) -> Pool:
        """The pool, renewed if this peer's address or keys have changed since it was last used."""
        if self._pool_is_for != (self._address, self._keyring.keys):
            self._pool_is_for = self._address, self._keyring.keys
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
            raise QueryTimeout(f"no reply from {self._address} in time")
        if task.cancelled():
            raise QueryTimeout("no reply will come: this peer left while the handler ran")
        return task.result()

    def _forget(self, task: asyncio.Task[bytes]) -> None:
        self._handlers.running.discard(task)
        if not task.cancelled():
            task.exception()  # its caller may have gone, and asyncio would log it as lost

    async def _connect(self, address: str, seconds: float) -> Connection:
        hello = {**FOR_REQUESTS, "sender": self._me().to_json()}
        credentials = self._shared.credentials(self._keyring.keys)
        return await credentials.open(parse_address(address), seconds, **hello)

    def _me(self) -> PeerInfo:
        return PeerInfo(
            self._shared.name, self._incarnations.current.core.context.whereabouts, self._address
        )


def _recipient(candidate: Candidate) -> object:
    """A peer that the caller named has no known incarnation, and goes by name and position."""
    return candidate.incarnation or [candidate.peer.name, *candidate.peer.position]
