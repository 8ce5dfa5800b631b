"""What the zone needs to know, asked of a peer."""

from collections.abc import Callable
from typing import TypeAlias

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.client.client import Client
from quadpeer.errors import Overloaded, QuadpeerError, Unreachable
from quadpeer.node.peer import Peer
from quadpeer.node.runtime.log import Log
from quadpeer.query.query import HERE
from quadpeer.resolver.zone import Instance, to_ip

Source: TypeAlias = Peer | Client

_LONGEST_LIFETIME_SECONDS = 5
_SEARCH_SECONDS = 4.0  # SERVFAIL must arrive within the 5 s that most clients wait


class PeerDirectory:
    def __init__(self, source: Callable[[], Source], log: Log) -> None:
        self._source = source
        self._log = log
        self._searches = 0

    async def lifetime(self) -> int:
        """At most a period, so that a cache adds little to the time that a health check takes."""
        return min(int((await self._source().status()).period), _LONGEST_LIFETIME_SECONDS)

    async def nearest(self, service: str, count: int) -> list[Instance]:
        self._log.summarize_if_due()
        try:
            return await self._search(service, count)
        except QuadpeerError as error:
            self._log.recurring("a DNS query failed", str(error))
            raise

    async def _search(self, service: str, count: int) -> list[Instance]:
        if self._searches >= limits.DNS_QUERIES:
            raise Overloaded(f"the limit of {limits.DNS_QUERIES} DNS queries at once was reached")
        self._searches += 1
        try:
            found = await self._source().nearest(
                HERE, count, service=service, timeout=_SEARCH_SECONDS
            )
        finally:
            self._searches -= 1
        if not found.complete:
            raise Unreachable(found.problem)
        return [
            Instance(to_ip(parse_address(peer.address)[0]), peer.services[service].get("port"))
            for peer in found.peers
        ]
