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

    `services` are its healthy ones, each with its `port` if it has one on the peer's host and
    `handler: True` if it takes requests. `endpoints` are the hosts and ports of the service that
    the query was for, and `endpoint` is the first. A lost peer has the `seconds` since its loss.
    """

    name: str
    position: Position
    address: str
    tags: dict[str, str] | None = None
    distance: float | None = None
    services: dict[str, Json] = field(default_factory=dict)
    endpoint: str | None = None
    endpoints: list[str] = field(default_factory=list, compare=False)
    seconds: float | None = field(default=None, compare=False)

    def __hash__(self) -> int:
        return hash((self.name, self.position, self.address))

    def to_json(self) -> Json:
        json: Json = {"name": self.name, "position": list(self.position), "address": self.address}
        if self.tags is not None:
            json["tags"] = self.tags
        if self.distance is not None:
            json["distance"] = self.distance
        if self.seconds is not None:
            json["seconds"] = self.seconds
        return json | _given(
            services=self.services, endpoint=self.endpoint, endpoints=self.endpoints
        )

    @classmethod
    def from_json(cls, json: Json) -> Self:
        position = tuple(json["position"])
        found = (
            json.get("tags"),
            json.get("distance"),
            json.get("services", {}),
            endpoint := json.get("endpoint"),
            json.get("endpoints", [endpoint] if endpoint else []),
            json.get("seconds"),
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
class Instance:
    """One offer of a service. Its `state` is healthy, unhealthy, draining or lost, and `reason`
    says why it is not healthy. It has no `endpoint` if it has no port. One that is draining says
    who drained it, and when, in UTC."""

    service: str
    peer: PeerInfo
    endpoint: str | None
    state: str
    reason: str | None
    weight: int
    drained_by: str | None = field(default=None, compare=False)
    drained_at: str | None = field(default=None, compare=False)

    def to_json(self) -> Json:
        return {"service": self.service, "peer": self.peer.to_json()} | self.own_json()

    def own_json(self) -> Json:
        """Without the peer, for a list in which all have the same."""
        json = {name: getattr(self, name) for name in _INSTANCE_FIELDS}
        return json | _given(drained_by=self.drained_by, drained_at=self.drained_at)

    @classmethod
    def from_json(cls, json: Json, peer: PeerInfo | None = None) -> Self:
        own = {name: json[name] for name in _INSTANCE_FIELDS}
        own |= {name: json.get(name) for name in ("drained_by", "drained_at")}
        return cls(peer=peer or PeerInfo.from_json(json["peer"]), **own)


_INSTANCE_FIELDS = "service", "endpoint", "state", "reason", "weight"


@dataclass(slots=True)
class ServicesResult(Listing[Instance]):
    """By service, and then by peer. Not `complete` if some peer could not be asked, and then
    `problem` names it. `silent` are those peers. `warnings` name any that were asked through
    others."""

    instances: list[Instance]
    complete: bool
    problem: str | None = None
    silent: list[PeerInfo] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list, compare=False)

    def _items(self) -> list[Instance]:
        return self.instances

    def to_json(self) -> Json:
        json = {"instances": [each.to_json() for each in self.instances], "complete": self.complete}
        return json | _given(
            problem=self.problem, silent=_write(self.silent), warnings=self.warnings
        )


@dataclass(slots=True)
class OffersResult(Listing[Instance]):
    """The instances that a change was about. `warning` says why it will not last over a restart."""

    instances: list[Instance]
    warning: str | None = None

    def _items(self) -> list[Instance]:
        return self.instances

    def to_json(self) -> Json:
        json = {"instances": [each.to_json() for each in self.instances]}
        return json | _given(warning=self.warning)

    @classmethod
    def from_json(cls, json: Json) -> Self:
        return cls([Instance.from_json(each) for each in json["instances"]], json.get("warning"))


@dataclass(slots=True)
class Absence:
    """One peer's record that another, in this `incarnation`, was lost or `has_left`."""

    peer: PeerInfo
    incarnation: str
    has_left: bool
    instances: list[Instance]

    def to_json(self) -> Json:
        json = {"peer": self.peer.to_json(), "incarnation": self.incarnation}
        return json | _given(has_left=self.has_left, instances=_write_own(self.instances))

    @classmethod
    def from_json(cls, json: Json) -> Self:
        peer = PeerInfo.from_json(json["peer"])
        return cls(peer, json["incarnation"], "has_left" in json, _read_own(json, peer))


def _write_own(instances: list[Instance]) -> list[Json]:
    return [each.own_json() for each in instances]


def _read_own(json: Json, peer: PeerInfo) -> list[Instance]:
    return [Instance.from_json(each, peer) for each in json.get("instances", ())]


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
    """All that one peer says of itself. docs/reference/json.md describes each field."""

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
    instances: list[Instance] = field(default_factory=list)
    absences: list[Absence] = field(default_factory=list)
    spares: list[PeerInfo] = field(default_factory=list)
    protocol: str = "fast"
    messages_sent: dict[str, int] = field(default_factory=dict)
    uptime: float | None = field(default=None, compare=False)
    former_instances: list[str] = field(default_factory=list)
    peers_lost: int | None = None
    seeds: int | None = None
    seeds_answering: int | None = None
    keys: list[str] | None = None
    just_started: bool = field(default=False, compare=False)

    def to_json(self) -> Json:
        return {
            "self": self.peer.to_json(),
            "left": self.left and self.left.to_json(),
            "right": self.right and self.right.to_json(),
            "quad": _write(self.quad),
            "area": {"low": list(self.area[0]), "high": list(self.area[1])},
            **{name: getattr(self, name) for name in _PLAIN_STATUS_FIELDS},
            "protocol": self.protocol,
            **{n: value for n in _LATER_STATUS_FIELDS if (value := getattr(self, n)) is not None},
            **_given(messages_sent=self.messages_sent, former_instances=self.former_instances),
            **_given(just_started=self.just_started),
            **_given(detours=[detour.to_json() for detour in self.detours]),
            **_given(unhealthy=self.unhealthy, slack=self.slack, gpsd=self.gpsd),
            **_given(anchor=list(self.anchor or ()), refusals=self.refusals),
            **_given(instances=_write_own(self.instances), spares=_write(self.spares)),
            **_given(absences=[absence.to_json() for absence in self.absences]),
        }

    @classmethod
    def from_json(cls, json: Json) -> Self:
        return cls(
            peer := PeerInfo.from_json(json["self"]),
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
            instances=_read_own(json, peer),
            protocol=json.get("protocol", "fast"),
            just_started=json.get("just_started", False),
            former_instances=json.get("former_instances", []),
            **{name: json[name] for name in _LATER_STATUS_FIELDS if name in json},
            messages_sent=json.get("messages_sent", {}),
            spares=_read(json.get("spares", [])),
            absences=[Absence.from_json(absence) for absence in json.get("absences", ())],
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
_LATER_STATUS_FIELDS = "uptime", "peers_lost", "seeds", "seeds_answering", "keys"  # since 0.4.0


def ago(seconds: float | None) -> str:
    seconds = seconds or 0.0
    for unit, length in ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"


# The keys of `Status.counters`, and what each counts.
COUNTERS = {
    "datagrams_sent": "Datagrams handed to the socket",
    "datagrams_received": "Datagrams read from the socket",
    "datagrams_malformed": "Datagrams dropped because they could not be decoded",
    "datagrams_foreign": "Datagrams dropped because of their cluster, space or wire version",
    "datagrams_wrong_key": "Datagrams dropped because of a wrong or missing key",
    "datagrams_replayed": "Datagrams dropped because they had arrived before",
    "datagrams_misaddressed": "Datagrams dropped because they were for an earlier peer here",
    "datagrams_relayed": "Datagrams passed on for two peers that cannot reach each other",
    "send_errors": "Datagrams that could not be sent",
    "queries_shed": "Query datagrams dropped under overload",
    "frames_malformed": "Client connections closed because of a malformed frame",
    "frames_foreign": "Client connections closed because of their cluster or wire version",
    "frames_wrong_key": "Client connections closed because of a wrong or missing key",
    "connections_refused": "Client connections closed at the limit, or for never greeting",
    "requests": "Client requests received",
    "requests_refused": "Client requests refused under overload",
    "searches_retried": "Searches repeated with acknowledged hops",
    "searches_timed_out": "Searches that got no answer",
    "searches_over_hop_limit": "Searches dropped at the hop limit",
    "answers_incomplete": "Region queries that ended incomplete",
    "errands_failed": "Walks that another peer was asked to steer, and this one then did itself",
    "walks_restarted": "Region queries begun again, after a move or a loss of touch",
    "leases_refused": "Leases of watches refused at the limit",
    "payloads_received": "Payloads handed to the application",
    "payloads_refused": "Payloads refused as too old, or while leaving",
    "parcels_resent": "Messages sent again for lack of an acknowledgement",
    "parcels_sent_unacknowledged": "Messages sent just once because too many were pending",
    "evictions": "List neighbours and quad edges taken for dead",
    "log_lines_dropped": "Log lines of this process that could not be written",
    "internal_errors": "Bugs: exceptions that the peer survived",
}
