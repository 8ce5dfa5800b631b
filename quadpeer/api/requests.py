"""A request as its caller puts it, as a handler gets it, and what comes back."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Self

from quadpeer import limits
from quadpeer.api.results import Json, Listing, PeerInfo
from quadpeer.errors import InvalidInput
from quadpeer.geometry.notation import to_position, to_radius
from quadpeer.query.filters import Filters
from quadpeer.query.query import HERE, Query
from quadpeer.query.services import check_service
from quadpeer.query.values import check_name

_FILTERS = {"tags", *Filters.__annotations__} - {"service"}
_ADDRESS_BYTES = 300
_PLAIN_RADII = (type(None), str, int, float)


@dataclass(slots=True)
class Request:
    """`sender` is the peer that asks. A client's request comes from the peer that it talks to,
    and `client` is then the name of its client key, if it used one."""

    payload: bytes
    sender: PeerInfo
    service: str
    client: str | None = None


@dataclass(slots=True)
class Reply:
    payload: bytes
    peer: PeerInfo

    def to_json(self) -> Json:
        return {
            "peer": self.peer.to_json(),
            "payload": self.payload.decode(errors="replace"),
            "payload_base64": base64.b64encode(self.payload).decode(),
        }


class Failure(NamedTuple):
    """A peer that gave no reply, and why."""

    peer: PeerInfo
    error: str

    def to_json(self) -> Json:
        return {"peer": self.peer.to_json(), "error": self.error}


@dataclass(slots=True)
class RepliesResult(Listing[Reply]):
    """Both lists are nearest first. Not `complete` if a peer failed or may have been missed, and
    then `problem` says why."""

    replies: list[Reply]
    failed: list[Failure]
    complete: bool
    problem: str | None = field(default=None, compare=False)

    def _items(self) -> list[Reply]:
        return self.replies

    def to_json(self) -> Json:
        return {
            "replies": [reply.to_json() for reply in self.replies],
            "failed": [failure.to_json() for failure in self.failed],
            "complete": self.complete,
        } | ({"problem": self.problem} if self.problem else {})


@dataclass(slots=True)
class Order:
    """A checked request. It is for the peer `to`, or else for those that `query` finds."""

    service: str
    payload: bytes
    query: Query
    to: PeerInfo | None
    spread: str | None = None  # above 0, and as given: its unit depends on the space
    exact: bool = False
    client: str | None = None  # set by the peer that the client talks to, and never by the client

    @classmethod
    def of(
        cls,
        service: Any,
        payload: object,
        near: Any,
        radius: Any,
        to: object,
        filters: Mapping[str, Any],
        *,
        to_all: bool,
        spread: Any = None,
        exact: object = False,
    ) -> Self:
        is_plain = type(near) is str or (type(near) is tuple and {*map(type, near)} == {float})
        if is_plain and not filters and type(service) is str and type(radius) in _PLAIN_RADII:
            query = _plain_query(service, near, radius, to_all)
        else:
            query = _query(service, near, radius, to_all, filters)
        if to is not None:
            if not isinstance(to, PeerInfo):
                raise InvalidInput(f"`to` must be a PeerInfo, not {type(to).__name__}")
            is_filtered = filters and _FILTERS & query.filter.to_json().keys()
            if query.position != HERE or radius is not None or is_filtered:
                raise InvalidInput("give either `to`, or a position, a radius and filters")
        if type(exact) is not bool:
            raise InvalidInput(f"`exact` must be True or False, not {exact!r:.40}")
        if (spread := _check_spread(spread)) and (exact or to):
            raise InvalidInput("a request that is exact, or is to one peer, takes no spread")
        return cls(query.filter.service or "", _check_body(payload), query, to, spread, exact)

    def to_json(self) -> Json:
        """The request as JSON, without its payload."""
        if to := self.to:
            bare = PeerInfo(to.name, to.position, to.address).to_json()
            return {"service": self.service, "to": peer_from(bare).to_json()}
        choice = {"spread": self.spread, "exact": self.exact}
        return self.query.to_json() | {name: value for name, value in choice.items() if value}

    @classmethod
    def from_json(cls, json: Json, payload: bytes, *, to_all: bool) -> Self:
        to = peer_from(json["to"]) if "to" in json else None
        filters = {name: json[name] for name in _FILTERS if name in json}
        near, radius = json.get("position", HERE), json.get("radius")
        near = tuple(near) if type(near) is list else near
        choice = {name: json[name] for name in ("spread", "exact") if name in json}
        service = json.get("service")
        return cls.of(service, payload, near, radius, to, filters, to_all=to_all, **choice)

    def why_no_one(self) -> str:
        within = f" within {self.query.radius}" if self.query.radius else ""
        passing = (
            " that passes the filters" if _FILTERS & self.query.filter.to_json().keys() else ""
        )
        return f"no peer{within}{passing} has a healthy handler for {self.service!r}"


def peer_from(json: object) -> PeerInfo:
    """Validates a peer that the other end of a connection has named."""
    if not isinstance(json, dict) or not isinstance(json.get("position"), list):
        raise InvalidInput("a peer has a name, a position and an address")
    if not isinstance(address := json.get("address"), str) or len(address) > _ADDRESS_BYTES:
        raise InvalidInput(f"{address!r:.80} is not an address")
    return PeerInfo(check_name(json.get("name")), to_position(json["position"]), address)


def _query(
    service: object, near: object, radius: object, to_all: bool, filters: Mapping[str, Any]
) -> Query:
    for name in filters.keys() - _FILTERS:
        raise TypeError(f"a request got an unexpected keyword argument {name!r}")
    wanted = {"service": check_service(service), "handler": True}
    query = Query.of("nearest", {**filters, **wanted, "position": near, "radius": radius})
    return Query("within", query.position, query.radius, filter=query.filter) if to_all else query


@lru_cache(maxsize=64, typed=True)
def _plain_query(service: str, near: object, radius: object, to_all: bool) -> Query:
    """Cached, because checking the arguments costs as much as sending the request."""
    return _query(service, near, radius, to_all, {})


def _check_spread(spread: Any) -> str | None:
    if spread is None or (type(spread) is float and not spread):
        return None
    return str(spread) if to_radius(spread, geo=True, what="spread") else None


def _check_body(payload: object) -> bytes:
    if isinstance(payload, str):
        try:
            payload = payload.encode()
        except UnicodeEncodeError:
            raise InvalidInput("the payload has a lone surrogate, so it is not text") from None
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise InvalidInput(f"a payload must be bytes or text, not {type(payload).__name__}")
    if len(data := bytes(payload)) > limits.BODY_BYTES:
        raise InvalidInput(
            f"the payload has {len(data)} bytes, and the limit is {limits.BODY_BYTES}"
        )
    return data
