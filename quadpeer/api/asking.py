"""The region queries and requests of `Peer` and `Client`, which differ in who does the work."""

import logging
from abc import ABCMeta, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Protocol, Unpack

from quadpeer.api.arguments import check_timeout
from quadpeer.api.off_loop import off_loop
from quadpeer.api.results import Instance, PeerInfo, PeersResult, SendResult
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import to_radius
from quadpeer.query.filters import Filters
from quadpeer.query.query import HERE, BoxLike, Kind, PositionLike, Query, check_margin
from quadpeer.query.services import check_service
from quadpeer.query.values import check_name, check_payload

if TYPE_CHECKING:  # loaded with the first request, so that other commands start as quickly
    from quadpeer.api.requests import Order, RepliesResult, Reply
    from quadpeer.api.watching import Changes, Watch


class Requester(Protocol):
    async def one(self, order: "Order", seconds: float) -> "Reply": ...
    async def all(self, order: "Order", seconds: float) -> "RepliesResult": ...


# The commands and the servers use these, and programs written for earlier releases may. They go on
# working, but they are left out of `help` and of tab completion.
INTERNAL = frozenset(
    {"answer", "answer_lost", "catalog", "deliver", "follow", "call_at", "trace_at"}
    | {"chooser", "offering", "roster", "has_offered"}
)


class HidesInternals(ABCMeta):
    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name not in INTERNAL]


class Public(metaclass=HidesInternals):
    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in INTERNAL]


class Asking(Public):
    _timeout: float

    async def nearest(
        self,
        position: PositionLike,
        k: int = 1,
        *,
        radius: float | str | None = None,
        tags: Mapping[str, str] | None = None,
        timeout: float | None = None,
        **filters: Unpack[Filters],
    ) -> PeersResult:
        """Exactly the k nearest peers that pass the filters, none farther than `radius`."""
        query = _query("nearest", filters, position=position, k=k, radius=radius, tags=tags)
        return await self.answer(query, timeout)

    async def within(
        self,
        position: PositionLike | None = None,
        radius: float | str | None = None,
        *,
        box: BoxLike | None = None,
        polygon: object = None,
        tags: Mapping[str, str] | None = None,
        timeout: float | None = None,
        **filters: Unpack[Filters],
    ) -> PeersResult:
        """Every peer that passes the filters within a radius, a box or a polygon. Edges count.

        A polygon is GeoJSON: a mapping, or an object with `__geo_interface__`.
        """
        region = {"position": position, "radius": radius, "box": box, "polygon": polygon}
        check = partial(_query, "within", filters, tags=tags, **region)
        # Validating a large polygon takes seconds, which would starve a peer on the same loop.
        query = check() if polygon is None else await off_loop(object(), check)
        return await self.answer(query, timeout)

    def watch(
        self,
        position: PositionLike | None = None,
        radius: float | str | None = None,
        *,
        box: BoxLike | None = None,
        polygon: object = None,
        margin: float | str | None = None,
        tags: Mapping[str, str] | None = None,
        **filters: Unpack[Filters],
    ) -> "Watch":
        """`async with` this, for the peers that `within` would find, and each change to them.

        A peer exits only when it is more than `margin` outside. A region round "here" follows
        the peer that watches. With a filter and no region, it watches everywhere.
        """
        region = {"position": position, "radius": radius, "box": box, "polygon": polygon}
        return self.follow(_query("watch", filters, tags=tags, **region), margin)

    async def peers(
        self,
        *,
        tags: Mapping[str, str] | None = None,
        lost: bool = False,
        timeout: float | None = None,
        **filters: Unpack[Filters],
    ) -> PeersResult:
        """Every peer that passes the filters. It visits the whole overlay.

        With `lost`, they are the peers that were lost in the last day and are not back.
        """
        query = _query("peers", filters, tags=tags)
        return await (self.answer_lost if lost else self.answer)(query, timeout)

    async def send(
        self,
        position: PositionLike,
        payload: bytes | str,
        *,
        radius: float | str | None = None,
        tags: Mapping[str, str] | None = None,
        id: str | None = None,
        timeout: float | None = None,
        **filters: Unpack[Filters],
    ) -> SendResult:
        """Deliver a payload to the nearest peer that passes the filters, or to all within a radius.

        If the nearest cannot be told for sure, no one gets it. Each gets it at most once.
        Give an `id` to make that hold if you call again.
        """
        query = _query("send", filters, position=position, radius=radius, tags=tags)
        return await self.deliver(query, payload, id, timeout)

    async def request(
        self,
        service: str,
        payload: bytes | str = b"",
        *,
        near: PositionLike = HERE,
        radius: float | str | None = None,
        to: PeerInfo | None = None,
        spread: float | str = 0.0,
        exact: bool = False,
        timeout: float | None = None,
        **filters: Any,
    ) -> "Reply":
        """Ask the nearest instance of the service that takes the request, or the peer `to`.

        Those up to `spread` farther than the nearest share its load. With `exact`, it is the one
        nearest or no one. A handler does the work at most once, and none has done it unless this
        returns, or raises `RequestFailed` or `QueryTimeout`.
        """
        order = _orders().of(
            service, payload, near, radius, to, filters, to_all=False, spread=spread, exact=exact
        )
        return await self._requester().one(order, self._seconds(timeout))

    async def request_all(
        self,
        service: str,
        payload: bytes | str = b"",
        *,
        near: PositionLike = HERE,
        radius: float | str | None = None,
        timeout: float | None = None,
        **filters: Any,
    ) -> "RepliesResult":
        """Ask every peer that has a handler for the service, none farther than `radius`."""
        order = _orders().of(service, payload, near, radius, None, filters, to_all=True)
        return await self._requester().all(order, self._seconds(timeout))

    async def resolve(
        self,
        service: str,
        spread: float | str = 0,
        local: bool = False,
        *,
        timeout: float | None = None,
    ) -> Instance:
        """One healthy instance of the service, drawn by weight from the nearest, as DNS draws it.

        Those up to `spread` farther than the nearest share its load. With `local`, only instances
        within `spread` of the peer count. The errors are those of `request`.
        """
        return await self._resolve(*check_lookup(service, spread, local), self._seconds(timeout))

    @abstractmethod
    async def _resolve(
        self, service: str, spread: float | str, local: bool, seconds: float
    ) -> Instance: ...

    @abstractmethod
    def _requester(self) -> Requester: ...

    def _seconds(self, timeout: float | None) -> float:
        return self._timeout if timeout is None else check_timeout(timeout)

    @abstractmethod
    async def answer(self, query: Query, timeout: float | None = None) -> PeersResult: ...

    @abstractmethod
    async def answer_lost(self, query: Query, timeout: float | None = None) -> PeersResult: ...

    def follow(self, query: Query, margin: object = None) -> "Watch":
        from quadpeer.api.watching import Watch

        return Watch(partial(self._changes_in, query, check_margin(margin)))

    @abstractmethod
    def _changes_in(
        self, query: Query, margin: str, changes: "Changes"
    ) -> AbstractAsyncContextManager[None]: ...

    async def deliver(
        self, query: Query, payload: object, id: object = None, timeout: float | None = None
    ) -> SendResult:
        return await self._deliver(query, *check_delivery(payload, id), timeout)

    @abstractmethod
    async def _deliver(
        self, query: Query, payload: bytes, id: str | None, timeout: float | None
    ) -> SendResult: ...


def check_lookup(service: object, spread: Any, local: object) -> tuple[str, float | str, bool]:
    if type(local) is not bool:
        raise InvalidInput(f"`local` must be True or False, not {local!r:.40}")
    to_radius(spread or 0, geo=True, what="spread")
    return check_service(service), spread or 0, local


def check_delivery(payload: object, id: object) -> tuple[bytes, str | None]:
    return check_payload(payload), None if id is None else check_name(id, "the id")


@cache
def _orders() -> "type[Order]":
    from quadpeer.api.requests import Order

    return Order


def _query(kind: Kind, filters: Mapping[str, object], /, **arguments: Any) -> Query:
    for name in filters.keys() - Filters.__annotations__.keys():
        raise TypeError(f"{kind}() got an unexpected keyword argument {name!r}")
    query = Query.of(kind, {**arguments, **filters})
    for note in query.outline.notes if query.outline else ():
        logging.getLogger("quadpeer").warning("polygon: %s", note)
    return query
