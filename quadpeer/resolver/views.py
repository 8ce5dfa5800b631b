"""What DNS remembers of each service: a view, which is the result of its latest choice.

Only a query starts a refresh, so a name that no one asks for costs no timer and no traffic. A view
has one refresh under way at most, so the overlay's traffic does not grow with the rate of queries.

Views of services that have had an instance are in a table of their own. Made-up names never have
one, so in a flood they can only push out each other. Their choices are also limited in rate: each
costs as much as tens of replies, and would fill the socket's queue for every name.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from itertools import accumulate
from random import choices
from time import monotonic
from typing import TypeAlias

from dns.rcode import Rcode

from quadpeer import limits
from quadpeer.api.addresses import parse_address
from quadpeer.errors import QuadpeerError
from quadpeer.node.asking.choosing import Candidate
from quadpeer.node.peer import Peer
from quadpeer.node.runtime.log import Log
from quadpeer.node.services.lifetimes import VIEW_GRACE, record_lifetime, refresh_interval
from quadpeer.query.query import HERE, Query
from quadpeer.resolver import zone
from quadpeer.resolver.messages import Reply
from quadpeer.resolver.zone import Groups, Instance, Node

Key: TypeAlias = tuple[str, int]  # a service, and how many of its instances are wanted

_CHOICE_SECONDS = 4.0  # SERVFAIL must arrive within the 5 s that most clients wait
_SERVFAIL = Reply(Rcode.SERVFAIL)


class View:
    """With no groups, the service is proven absent. With None, nothing is known."""

    __slots__ = ("_groups", "_lifetime", "_replies", "due_at", "expires_at")

    def __init__(self, groups: Groups | None, period: float) -> None:
        interval = refresh_interval(period)
        self.due_at = monotonic() + interval
        self.expires_at = self.due_at + (VIEW_GRACE * interval if groups else 0)
        self._groups, self._lifetime = groups, record_lifetime(period)
        # A service has six names, and only five types differ, so this table stays small.
        self._replies: dict[tuple[bytes, int], tuple[list[Reply], list[int]]] = {}

    def reply(self, node: Node, kind: int) -> Reply:
        if self._groups is None:
            return _SERVFAIL
        key = node.name, kind if kind in zone.SERVICE_KINDS else 0
        if not (encoded := self._replies.get(key)):
            weights = zone.service_replies(node, kind, self._groups, self._lifetime)
            encoded = self._replies[key] = list(weights), list(accumulate(weights.values()))
        replies, totals = encoded
        return replies[0] if len(replies) == 1 else choices(replies, cum_weights=totals)[0]


_UNKNOWN = View(None, period=0)  # has expired from the start


class Views:
    def __init__(self, source: Callable[[], Peer], spread: str, log: Log) -> None:
        self._source, self._spread, self._log = source, spread, log
        # In both tables, the view that was refreshed longest ago comes first.
        self._offered: OrderedDict[Key, View] = OrderedDict()
        self._others: OrderedDict[Key, View] = OrderedDict()
        self._refreshes: dict[Key, asyncio.Task[None]] = {}
        self._waiters: dict[Key, list[Callable[[View], None]]] = {}
        self._waiting = 0
        self._tokens, self._filled_at = float(limits.DNS_UNKNOWN_BURST), monotonic()

    def get(self, key: Key) -> View | None:
        """The view to serve, or None if the query must wait. One that is due is refreshed."""
        view = self._offered.get(key) or self._others.get(key, _UNKNOWN)
        now = monotonic()
        if now < view.due_at:
            return view
        if key not in self._refreshes:
            if not (self._is_in_use(key[0]) or self._take_token(now)):
                self._warn("too many unknown names were asked for in a short time")
                return _UNKNOWN
            self._keep(key, view, is_offered=False)
            self._refreshes[key] = asyncio.create_task(self._refresh(key))
        return view if now < view.expires_at else None

    def wait(self, key: Key, waiter: Callable[[View], None]) -> None:
        """After `get` gave None: call the waiter once, when the refresh has ended."""
        self._waiters.setdefault(key, []).append(waiter)
        self._waiting += 1
        if self._waiting > limits.DNS_QUERIES:
            # The longest queue gives way, so that a name that is held up fails no other.
            self._warn(f"the limit of {limits.DNS_QUERIES} waiting DNS queries was reached")
            self._release(max(self._waiters, key=lambda k: len(self._waiters[k])), _UNKNOWN)

    async def stop(self) -> None:
        for refresh in self._refreshes.values():
            refresh.cancel()
        await asyncio.gather(*self._refreshes.values(), return_exceptions=True)

    def _is_in_use(self, service: str) -> bool:
        has_view = (service, 1) in self._offered or (service, limits.DNS_RECORDS) in self._offered
        return has_view or self._source().has_offered(service)

    def _take_token(self, now: float) -> bool:
        """From the token bucket that limits choices for unknown names."""
        refill = (now - self._filled_at) * limits.DNS_UNKNOWN_RATE
        tokens = min(self._tokens + refill, limits.DNS_UNKNOWN_BURST)
        self._tokens, self._filled_at = tokens - (tokens >= 1), now
        return tokens >= 1

    async def _refresh(self, key: Key) -> None:
        view = _UNKNOWN  # not kept: a peer that is only starting must be asked again at once
        try:
            groups, period = await self._choose(*key)
            view = View(groups, period)
            self._keep(key, view, is_offered=bool(groups))
        except QuadpeerError as error:
            self._warn(str(error))
        finally:
            if self._refreshes.get(key) is asyncio.current_task():  # unless it was pushed out
                del self._refreshes[key]
                self._release(key, view)

    async def _choose(self, service: str, count: int) -> tuple[Groups | None, float]:
        self._log.summarize_if_due()
        chooser = self._source().chooser
        query = Query.of("nearest", {"position": HERE, "k": count, "service": service})
        chosen = await chooser.choose(query, self._spread, _CHOICE_SECONDS, patient=False)
        if not chosen.groups and chosen.problem is not None:
            self._warn(chosen.problem)
            return None, chooser.period
        return [_instances(group) for group in chosen.groups], chooser.period

    def _keep(self, key: Key, view: View, *, is_offered: bool) -> None:
        table = self._offered if is_offered or key in self._offered else self._others
        self._others.pop(key, None)
        table[key] = view
        table.move_to_end(key)
        if len(table) > limits.DNS_NAMES:
            oldest, _ = table.popitem(last=False)
            if refresh := self._refreshes.pop(oldest, None):
                self._warn(f"the limit of {limits.DNS_NAMES} DNS names was reached")
                refresh.cancel()
                self._release(oldest, _UNKNOWN)

    def _release(self, key: Key, view: View) -> None:
        waiters = self._waiters.pop(key, [])
        self._waiting -= len(waiters)
        for waiter in waiters:
            waiter(view)

    def _warn(self, cause: str) -> None:
        self._log.recurring("a DNS query failed", cause)


def _instances(group: list[Candidate]) -> list[Instance]:
    """Nearest first, and equally near ones by a hash, which Python salts for each process.

    So a truncated reply names the same instances each time, but other ones at each server.
    """
    ordered = sorted(group, key=lambda c: (c.peer.distance, hash(c.peer.address)))
    return [
        Instance(zone.to_ip(host or parse_address(c.peer.address)[0]), port, weight)
        for c in ordered
        for host, port, weight in c.offer.endpoints
    ]
