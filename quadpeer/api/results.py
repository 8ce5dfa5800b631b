"""What queries return. `to_json` gives the form that the commands and the HTTP API print."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeAlias, TypeVar

Json: TypeAlias = dict[str, Any]
Position: TypeAlias = tuple[float, ...]
T = TypeVar("T")


class Listing(ABC, Generic[T]):
    """A result that can be counted, indexed and iterated over as its main list."""

    __slots__ = ()

    @abstractmethod
    def _items(self) -> list[T]: ...

    def __len__(self) -> int:
        return len(self._items())

    def __iter__(self) -> Iterator[T]:
        return iter(self._items())

    def __getitem__(self, index: int) -> T:
        return self._items()[index]

    def __bool__(self) -> bool:
        return True  # even when empty: programs written for 0.1.0 test `if result`


@dataclass(slots=True)
class PeerInfo:
    """It has `tags` if it answered for itself, and a `distance` if the query had a centre.

    `services` are its healthy ones, each with its `port` if it has one and `handler: True` if it
    takes requests. `endpoint` is the host and port of the service that the query was for.
    """

    name: str
    position: Position
    address: str
    tags: dict[str, str] | None = None
    distance: float | None = None
    services: dict[str, Json] = field(default_factory=dict)
    endpoint: str | None = None

    def __hash__(self) -> int:
        return hash((self.name, self.position, self.address))

    def to_json(self) -> Json:
        json: Json = {"name": self.name, "position": list(self.position), "address": self.address}
        if self.tags is not None:
            json["tags"] = self.tags
        if self.distance is not None:
            json["distance"] = self.distance
        return json | _given(services=self.services, endpoint=self.endpoint)

    @classmethod
    def from_json(cls, json: Json) -> Self:
        position = tuple(json["position"])
        found = (
            json.get("tags"),
            json.get("distance"),
            json.get("services", {}),
            json.get("endpoint"),
        )
        return cls(json["name"], position, json["address"], *found)


def _given(**values: object) -> Json:
    """The JSON keys that are left out when their value is empty."""
    return {key: value for key, value in values.items() if value}


def _write(peers: list[PeerInfo]) -> list[Json]:
    return [peer.to_json() for peer in peers]


def _read(peers: list[Json]) -> list[PeerInfo]:
    return [PeerInfo.from_json(peer) for peer in peers]


@dataclass(slots=True)
class SearchResult:
    """`in_area`: the target lies in the peer's own A(v). `path`, if traced, has both ends."""

    peer: PeerInfo
    hops: int
    in_area: bool
    path: list[PeerInfo] | None = None

    def to_json(self) -> Json:
        json: Json = {"peer": self.peer.to_json(), "hops": self.hops, "in_area": self.in_area}
        return json if self.path is None else json | {"path": _write(self.path)}

    @classmethod
    def from_json(cls, json: Json) -> Self:
        path = _read(json["path"]) if "path" in json else None
        return cls(PeerInfo.from_json(json["peer"]), json["hops"], json["in_area"], path)


@dataclass(slots=True)
class PeersResult(Listing[PeerInfo]):
    """Nearest first, then by name. Not `complete` if part of the region could not be reached,
    and then `problem` says why."""

    peers: list[PeerInfo]
    complete: bool
    visited: int
    problem: str | None = field(default=None, compare=False)

    def _items(self) -> list[PeerInfo]:
        return self.peers

    def to_json(self) -> Json:
        json = {"peers": _write(self.peers), "complete": self.complete, "visited": self.visited}
        return json | _given(problem=self.problem)

    @classmethod
    def from_json(cls, json: Json) -> Self:
        return cls(_read(json["peers"]), json["complete"], json["visited"], json.get("problem"))


@dataclass(slots=True)
class SendResult:
    """An unacknowledged peer may or may not have had the payload. `problem` says why the send is
    not `complete`."""

    acknowledged: list[PeerInfo]
    unacknowledged: list[PeerInfo]
    complete: bool
    problem: str | None = field(default=None, compare=False)

    def to_json(self) -> Json:
        return {
            "acknowledged": _write(self.acknowledged),
            "unacknowledged": _write(self.unacknowledged),
            "complete": self.complete,
            **_given(problem=self.problem),
        }

    @classmethod
    def from_json(cls, json: Json) -> Self:
        acknowledged, unacknowledged = _read(json["acknowledged"]), _read(json["unacknowledged"])
        return cls(acknowledged, unacknowledged, json["complete"], json.get("problem"))


@dataclass(slots=True)
class Detour:
    """There is no direct link to `peer`, so traffic goes by way of `via`."""

    peer: PeerInfo
    via: PeerInfo

    def describe(self, start: PeerInfo) -> str:
        ends = " and ".join(sorted(f"{end.name} ({end.address})" for end in (start, self.peer)))
        return f"{ends} cannot talk directly: traffic goes by way of {self.via.name}"

    def to_json(self) -> Json:
        return {"peer": self.peer.to_json(), "via": self.via.to_json()}

    @classmethod
    def from_json(cls, json: Json) -> Self:
        return cls(PeerInfo.from_json(json["peer"]), PeerInfo.from_json(json["via"]))


@dataclass(slots=True)
class Status:
    """`area` is A(v) as its low and high corners. `problem` says why a peer has not joined, or
    why its queries may fail.
    `instance` tells this run of the peer from others, as `edge_instances` do for its edges.
    `unhealthy` says why each service that is missing from `peer.services` is down.
    `anchor` is given if the peer has moved away from it, and edges are shown at theirs.
    `gpsd` says why the position may be out of date.
    `refusals` says why seeds, former peers and discovered ones will not have this peer."""

    peer: PeerInfo
    left: PeerInfo | None
    right: PeerInfo | None
    quad: list[PeerInfo]
    area: tuple[Position, Position]
    state: str
    counters: dict[str, int]
    space: str
    cluster: str
    period: float
    problem: str | None
    instance: str
    edge_instances: list[str]
    detours: list[Detour] = field(default_factory=list)
    unhealthy: dict[str, str] = field(default_factory=dict)
    slack: float = 0.0
    anchor: Position | None = None
    gpsd: str | None = None
    refusals: list[str] = field(default_factory=list)

    def to_json(self) -> Json:
        return {
            "self": self.peer.to_json(),
            "left": self.left and self.left.to_json(),
            "right": self.right and self.right.to_json(),
            "quad": _write(self.quad),
            "area": {"low": list(self.area[0]), "high": list(self.area[1])},
            **{name: getattr(self, name) for name in _PLAIN_STATUS_FIELDS},
            **_given(detours=[detour.to_json() for detour in self.detours]),
            **_given(unhealthy=self.unhealthy, slack=self.slack, gpsd=self.gpsd),
            **_given(anchor=list(self.anchor or ()), refusals=self.refusals),
        }

    @classmethod
    def from_json(cls, json: Json) -> Self:
        return cls(
            PeerInfo.from_json(json["self"]),
            json["left"] and PeerInfo.from_json(json["left"]),
            json["right"] and PeerInfo.from_json(json["right"]),
            _read(json["quad"]),
            (tuple(json["area"]["low"]), tuple(json["area"]["high"])),
            **{name: json[name] for name in _PLAIN_STATUS_FIELDS},
            detours=[Detour.from_json(detour) for detour in json.get("detours", ())],
            unhealthy=json.get("unhealthy", {}),
            slack=json.get("slack", 0.0),
            anchor=tuple(json["anchor"]) if "anchor" in json else None,
            gpsd=json.get("gpsd"),
            refusals=json.get("refusals", []),
        )


_PLAIN_STATUS_FIELDS = (
    "state",
    "counters",
    "space",
    "cluster",
    "period",
    "problem",
    "instance",
    "edge_instances",
)
