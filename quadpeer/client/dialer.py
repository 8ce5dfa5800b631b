"""Opening a client's connections: with its key, and to whichever of its peers answers."""

import asyncio
import contextlib
import os
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from quadpeer.api.addresses import parse_address
from quadpeer.api.arguments import DEFAULT_CLUSTER
from quadpeer.api.key_file import read_keys
from quadpeer.api.off_loop import off_loop
from quadpeer.api.results import Json
from quadpeer.client.failover import PeerChoice, parse_addresses
from quadpeer.errors import Refused, Unreachable
from quadpeer.rpc.connection import Connection


def require_edition(connection: Connection, unknown: list[str]) -> None:
    """Refuses the options that the peer is too old for, since it may silently ignore them."""
    if unknown:
        raise Refused(
            f"the peer at {connection.name} is too old for {' and '.join(unknown)}: "
            "upgrade it, or ask another"
        )


class Dialer:
    """`on_change` is called when the open connections lead to a peer that has been given up."""

    def __init__(
        self,
        address: str | Iterable[str],
        cluster: str | None,
        key_file: str | os.PathLike[str] | None,
        discover: bool,
        on_change: Callable[[], None],
    ) -> None:
        # A network may have several clusters, so discovery needs a name, as it does in a peer.
        self.cluster = (cluster or DEFAULT_CLUSTER) if discover else cluster
        wanted = self.cluster if discover else None
        self.peers = PeerChoice(parse_addresses(address), wanted, self.open, on_change)
        self.hello: Json = {"space": "", "dimensions": 0}  # of the latest connection
        self.is_closed = False
        self._key_file = key_file
        self._openings: set[asyncio.Timeout] = set()  # `close` expires them

    async def open(self, timeout: float, at: str | None = None, /, **hello: Any) -> Connection:
        """Connects to the peer `at`, or else to any. Closing the dialer meanwhile ends that."""
        if not self.is_closed:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None) as opening:
                    self._openings.add(opening)
                    try:
                        connection = await self._dial(timeout, at, hello)
                    finally:
                        self._openings.discard(opening)
                if not self.is_closed:
                    return connection
                connection.close()
        raise Unreachable("this client has been closed")

    async def keys(self, timeout: float) -> tuple[bytes, ...]:
        """Reads the key file for each connection, so that a key rotation takes effect."""
        if (path := self._key_file) is None:
            return ()
        try:
            async with asyncio.timeout(timeout):
                return await off_loop(("keys", os.fspath(path)), lambda: read_keys(path))
        except TimeoutError:
            raise Unreachable(f"the key file {path} could not be read in time") from None

    async def close(self) -> None:
        self.is_closed = True
        while self._openings:
            self._openings.pop().reschedule(0)
        await self.peers.close()

    async def _dial(self, timeout: float, at: str | None, hello: Json) -> Connection:
        def dial(address: str, seconds: float) -> Awaitable[Connection]:
            return Connection.open(parse_address(address), keys, self.cluster, seconds, **hello)

        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        keys = await self.keys(timeout)
        left = max(deadline - loop.time(), 0.001)
        connection = await (dial(at, left) if at else self.peers.connect(dial, left))
        self.hello = connection.hello
        return connection
