"""The replies for services' names. The peer's core knows the instances, and this encodes them.

The core hands out the same `Resolution` until the answer changes, so each reply is encoded once.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from random import choices

from dns.rcode import Rcode
from dns.rdatatype import SRV

from quadpeer import limits
from quadpeer.errors import QuadpeerError
from quadpeer.node.asking.choosing import Chooser
from quadpeer.node.runtime.log import Log
from quadpeer.protocol.base.timing import record_life
from quadpeer.protocol.choosing.resolving import Breadth, Lookup, Resolution
from quadpeer.protocol.queries.collector import Match
from quadpeer.resolver import zone
from quadpeer.resolver.messages import DnsReply
from quadpeer.resolver.zone import Name, Target

_SERVFAIL = DnsReply(Rcode.SERVFAIL)


class Answers:
    """`chooser` gives that of the peer, and raises while the peer is not running."""

    def __init__(self, chooser: Callable[[], Chooser], spread: str, log: Log) -> None:
        self._chooser, self._spread, self._log = chooser, spread, log
        self._lookup = lru_cache(limits.DNS_NAMES)(self._lookup_for)
        # The replies that a name and type may get, with their cumulative weights.
        self._encoded: dict[tuple[bytes, int], tuple[Resolution, list[DnsReply], list[int]]] = {}

    def fixed(self, name: Name, kind: int, server: str) -> DnsReply:
        """For a name that is no service's."""
        try:
            lifetime = record_life(self._chooser().period)
        except QuadpeerError:
            lifetime = 0
        return zone.fixed_reply(name, kind, zone.to_ip(server), lifetime)

    def ready(self, name: Name, kind: int) -> DnsReply | None:
        """None if the query must wait for `awaited`."""
        try:
            resolution = self._chooser().current(self._lookup(name, kind == SRV))
            return self._reply(resolution, name, kind) if resolution else None
        except QuadpeerError as error:
            return self._failure(str(error))

    async def awaited(self, name: Name, kind: int) -> DnsReply:
        try:
            resolution = await self._chooser().look_up(self._lookup(name, kind == SRV))
            return self._reply(resolution, name, kind)
        except QuadpeerError as error:
            return self._failure(str(error))

    def _lookup_for(self, name: Name, is_for_srv: bool) -> Lookup:
        breadth = Breadth.GROUP if name.is_near else Breadth.ONE
        if not name.is_near and (is_for_srv or not name.has_address):
            breadth = Breadth.NEAREST
        spread = self._chooser().distance(self._spread)
        return Lookup(name.service or "", breadth, spread, name.is_local)

    def _reply(self, resolution: Resolution, name: Name, kind: int) -> DnsReply:
        if not resolution.groups:
            if resolution.complete:
                return zone.no_such_name(name, record_life(self._chooser().period))
            return self._failure(resolution.problem or self._chooser().why_incomplete())
        key = name.wire, kind if kind in zone.SERVICE_KINDS else 0
        encoded = self._encoded.get(key)
        if encoded is None or encoded[0] is not resolution:
            groups = [_targets(group, name.service or "") for group in resolution.groups]
            weights = zone.service_replies(name, kind, groups, record_life(self._chooser().period))
            encoded = self._encoded[key] = resolution, [*weights], [*accumulate(weights.values())]
            if len(self._encoded) > 2 * limits.DNS_NAMES:
                del self._encoded[next(iter(self._encoded))]
        _, replies, totals = encoded
        return replies[0] if len(replies) == 1 else choices(replies, cum_weights=totals)[0]

    def _failure(self, cause: str) -> DnsReply:
        self._log.summarize_if_due()
        self._log.recurring("a DNS query failed", cause)
        return _SERVFAIL


def _targets(group: list[Match], service: str) -> list[Target]:
    """Nearest first, and equally near ones by a hash, which Python salts for each process.

    So a truncated reply names the same instances each time, but other ones at each server.
    """
    return [
        Target(zone.to_ip(host or match.peer.address[0]), port, weight)
        for match in sorted(group, key=lambda each: (each.distance, hash(each.peer.address)))
        for host, port, weight in match.services[service].endpoints
    ]
