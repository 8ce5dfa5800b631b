"""A client's requests, which its peer passes on."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

from quadpeer import limits
from quadpeer.api.requests import Failure, Order, RepliesResult, Reply
from quadpeer.api.results import PeerInfo
from quadpeer.client.dialer import require_edition
from quadpeer.client.failover import PeerChoice
from quadpeer.query.values import inert
from quadpeer.rpc.connection import Connection
from quadpeer.rpc.pool import Pool
from quadpeer.wire.channel import Frame

_SPREAD_EDITION = 2
_BURST_SHARE = 0.25
_RELAY_MARGIN_SECONDS = 0.5  # the peer gives up this much earlier, so that its reason still arrives


class RequestsThroughPeer:
    """Uses two connections. A service's requests take the second once they fill a share of the
    first one's window. Otherwise a burst for a slow handler would hold up other services.
    """

    def __init__(
        self, peers: PeerChoice, connect: Callable[[float], Awaitable[Connection]]
    ) -> None:
        self._peers = peers
        self._pool = Pool(lambda _, seconds: connect(seconds))
        self._bursts = Pool(lambda _, seconds: connect(seconds))
        self._load: Counter[str] = Counter()  # on the first connection, in bytes, by service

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

    def renew(self) -> None:
        for pool in (self._pool, self._bursts):
            pool.renew()

    async def close(self) -> None:
        for pool in (self._pool, self._bursts):
            await pool.close("this client has been closed")

    async def _call(self, op: str, order: Order, seconds: float) -> list[Frame]:
        deadline = asyncio.get_running_loop().time() + seconds
        head = {"op": op, **order.to_json()}
        service, load = order.service, self._load
        if load[service] >= limits.WINDOW_BYTES * _BURST_SHARE:
            return await self._call_on(self._bursts, head, order, deadline)
        size = max(len(order.payload), limits.WINDOW_BYTES // limits.WINDOW_REQUESTS)
        load[service] += size
        try:
            return await self._call_on(self._pool, head, order, deadline)
        finally:
            load[service] -= size
            if not load[service]:
                del load[service]

    async def _call_on(self, pool: Pool, head: Frame, order: Order, deadline: float) -> list[Frame]:
        def call(connection: Connection) -> Awaitable[list[Frame]]:
            # An older peer would ignore `spread`, and send every request to the one nearest.
            unknown = ["spread"] if order.spread and connection.edition < _SPREAD_EDITION else []
            require_edition(connection, unknown + order.query.newer_than(connection.edition))
            to_all, margin = head["op"] == "request_all", _RELAY_MARGIN_SECONDS
            return connection.call(
                head, deadline, order.payload, margin=margin, expects_many=to_all
            )

        send = partial(pool.run, self._peers.name, deadline, call)
        return await self._peers.run(send, deadline, is_repeatable=False, has_not_run=True)
