"""The operations of a connection for requests.

Another peer may run a handler here, or reserve a slot of one. A client may have this peer pass a
request on. Handling and passing on have separate budgets, or two peers could fill up with requests
that wait for each other. Reservations have a third, so that a service at its capacity takes no
room from the others.
"""

from functools import partial

from quadpeer import limits
from quadpeer.api.key_file import check_client_name
from quadpeer.api.requests import Order, Request, peer_from
from quadpeer.api.results import PeerInfo
from quadpeer.errors import InvalidInput
from quadpeer.node.services.requests.routing import Requests
from quadpeer.rpc.dispatch import Budget, Call, Operation, Router
from quadpeer.rpc.server import Caller
from quadpeer.wire import Rejected
from quadpeer.wire.channel import Frame

PEERS_OPERATIONS = "handle", "reserve"
CLIENTS_OPERATIONS = "request", "request_all"

_RELAY_SECONDS = 1.0  # past a client's timeout, for sending it the outcome


class RequestOperations:
    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._handlers = requests.handlers
        self._handled, self._passed_on, self._reserved = Budget(), Budget(), Budget()

    def router(self, caller: Caller) -> Router:
        """A peer names itself as `sender` in its hello, and a client does not."""
        operation = partial(Operation, body_bytes=limits.BODY_BYTES, running=self._handlers.running)
        if "sender" in caller.hello:
            try:
                handle = partial(self._handle, peer_from(caller.hello["sender"]))
            except InvalidInput as error:
                raise Rejected("a hello has a malformed sender") from error
            names, made = (
                PEERS_OPERATIONS,
                [
                    operation(handle, self._handled, grace=0.0),
                    operation(self._reserve, self._reserved, grace=0.0, is_load=False),
                ],
            )
        else:
            client = caller.client.name if caller.client else None
            names, made = (
                CLIENTS_OPERATIONS,
                [
                    operation(partial(ask, client), self._passed_on, grace=_RELAY_SECONDS)
                    for ask in (self._ask_one, self._ask_all)
                ],
            )
        operations = dict(zip(names, made, strict=True))

        def route(head: Frame) -> Operation:
            if type(op := head.get("op")) is not str or op not in operations:
                raise InvalidInput(f"this connection takes no request {op!r:.40}")
            return operations[op]

        return route

    async def _handle(self, sender: PeerInfo, call: Call) -> list[Frame]:
        head = call.head
        ticket = None if head.get("ticket") is None else _ticket_of(head)
        if "from" in head:
            sender = peer_from(sender.to_json() | {"position": head["from"]})
        client = check_client_name(str(head["client"])) if "client" in head else None
        request = Request(call.body, sender, _service_of(head), client)
        reply = await self._handlers.run(request, head.get("to"), ticket)
        return [{"payload": reply, "result": {}}]

    async def _reserve(self, call: Call) -> list[Frame]:
        def on_held(seconds_needed: float) -> None:
            call.notify({"held": seconds_needed})

        head = call.head
        await self._handlers.reserve(_service_of(head), head.get("to"), _ticket_of(head), on_held)
        return [{"payload": b"", "result": {}}]

    async def _ask_one(self, client: str | None, call: Call) -> list[Frame]:
        order = Order.from_json(call.head, call.body, to_all=False)
        order.client = client
        reply = await self._requests.one_for_a_client(order, call.head["timeout"])
        return [{"payload": reply.payload, "peer": reply.peer.to_json(), "result": {}}]

    async def _ask_all(self, client: str | None, call: Call) -> list[Frame]:
        order = Order.from_json(call.head, call.body, to_all=True)
        order.client = client
        every = await self._requests.all(order, call.head["timeout"])
        return [
            *({"payload": reply.payload, "peer": reply.peer.to_json()} for reply in every.replies),
            *({"payload": b"", "peer": p.to_json(), "failure": why} for p, why in every.failed),
            {"payload": b"", "result": {"complete": every.complete, "problem": every.problem}},
        ]


def _service_of(head: Frame) -> str:
    return str(head.get("service"))[:80]


def _ticket_of(head: Frame) -> int:
    if type(ticket := head.get("ticket")) is not int:
        raise InvalidInput("a ticket is a whole number")
    return ticket
