"""Single calls to a peer over TCP. A `Client` makes them, and so does a peer that asks another."""

import asyncio
import math

from quadpeer.api.addresses import parse_address
from quadpeer.api.arguments import DEFAULT_TIMEOUT
from quadpeer.api.results import Json, Status
from quadpeer.errors import QueryTimeout
from quadpeer.rpc.connection import Connection, Credentials


async def result_of(
    connection: Connection, head: Json, deadline: float, body: bytes | None = None
) -> Json:
    """The peer is given nine tenths of the time, so that its partial answer still arrives."""
    result: Json = (await connection.call(head, deadline, body, margin=math.inf))[-1]["result"]
    return result


async def fetch_status(
    address: str,
    credentials: Credentials,
    timeout: float = DEFAULT_TIMEOUT,
    through: str | None = None,
) -> Status:
    head = {"op": "edge_status", "address": address} if through else {"op": "status"}
    try:
        return Status.from_json(await call_peer(through or address, head, credentials, timeout))
    except QueryTimeout:
        raise QueryTimeout(f"{address} did not answer in time") from None


async def call_peer(address: str, head: Json, credentials: Credentials, timeout: float) -> Json:
    """The result of one operation, on a connection of its own."""
    connection = await credentials.open(parse_address(address), timeout)
    try:
        return await result_of(connection, head, asyncio.get_running_loop().time() + timeout)
    finally:
        connection.close()
