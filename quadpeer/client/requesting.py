"""A client's requests, which its peer passes on."""

import asyncio
from collections.abc import Awaitable, Callable

from quadpeer.api.requests import Failure, Order, RepliesResult, Reply
from quadpeer.api.results import PeerInfo
from quadpeer.client.connection import Connection
from quadpeer.client.pool import Pool
from quadpeer.query.values import inert
from quadpeer.wire.channel import Frame


class RequestsThroughPeer:
    def __init__(self, address: str, connect: Callable[[float], Awaitable[Connection]]) -> None:
        self._address = address
        self._pool = Pool(lambda _, seconds: connect(seconds))

    async def one(self, order: Order, seconds: float) -> Reply:
        item = (await self._call("request", order, seconds))[-1]
        return Reply(item["payload"], order.to or PeerInfo.from_json(item["peer"]))

    async def all(self, order: Order, seconds: float) -> RepliesResult:
        *items, last = await self._call("request_all", order, seconds)
        result = RepliesResult([], [], last["result"]["complete"], last["result"].get("problem"))
        for item in items:
            peer = PeerInfo.from_json(item["peer"])
            if "failure" in item:
                result.failed.append(Failure(peer, inert(item["failure"])))
            else:
                result.replies.append(Reply(item["payload"], peer))
        return result

    async def close(self) -> None:
        self._pool.close("this client has been closed")

    async def _call(self, op: str, order: Order, seconds: float) -> list[Frame]:
        deadline = asyncio.get_running_loop().time() + seconds
        head = {"op": op, **order.to_json()}
        return await self._pool.call(self._address, head, order.payload, deadline)
