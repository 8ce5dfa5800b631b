"""What one peer offers and has drained, as a value. Each change makes a new `Registry`.

There is one `Record` for each instance. The peer's *own* instances come from its program, flags or
config file. A client's offer of such an instance is an *override* of its weight and its check. The
override ends with the instance, and a later edit of the weight or the check wins over it.
"""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias
from zlib import crc32

from quadpeer import limits
from quadpeer.api.offers import InstanceId, check_count
from quadpeer.errors import InvalidInput
from quadpeer.query.services import Endpoint, Offer, Services, check_weight

if TYPE_CHECKING:
    from quadpeer.api.requests import Request
    from quadpeer.node.services.checks import HealthCheck

Handler: TypeAlias = Callable[["Request"], Awaitable[bytes | str] | bytes | str]

EVERY_SERVICE = "*"


@dataclass(frozen=True, slots=True)
class Offered:
    """One offer, by the peer or by a client. Making one checks it."""

    id: InstanceId
    weight: int = 1
    health: "HealthCheck | None" = None
    handler: Handler | None = None
    capacity: int | None = None  # how many requests its handler takes at once
    ttl: float | None = None
    lapses_at: float | None = None  # on the monotonic clock
    settings: Mapping[str, object] = field(default_factory=dict)  # its check, as a client gave it

    def __post_init__(self) -> None:
        check_weight(self.weight)
        handler: object = self.handler
        if handler is not None and not callable(handler):
            hint = f"; for a port, write port={handler}" if type(handler) is int else ""
            raise InvalidInput(
                "a handler must be an async function that takes a Request, "
                f"not {handler!r:.60}{hint}"
            )
        if self.capacity is not None:
            check_capacity(self.capacity)
            if handler is None:
                raise InvalidInput("a capacity counts requests, so it needs a handler")

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint(self.id.host, self.id.port, self.weight)


class Base(NamedTuple):
    """The own instance's weight and a checksum of its health check, from when an override was made.
    A difference shows that the config has been edited since, even while the peer was off."""

    weight: int
    checksum: int

    @classmethod
    def of(cls, own: Offered) -> Self:
        return cls(own.weight, crc32(repr(own.health).encode()))


UNKNOWN_BASE = Base(0, 0)  # release 0.3.0 did not save whether a client's offer was an override


class Record(NamedTuple):
    own: Offered | None = None
    client: Offered | None = None
    base: Base | None = None  # only an override has one

    @property
    def offered(self) -> Offered | None:
        """None for a saved override, until the peer offers its instance again."""
        own, client = self.own, self.client
        if own and client:
            return replace(own, weight=client.weight, health=client.health or own.health)
        return own or (client if self.base in (None, UNKNOWN_BASE) else None)

    def with_own(self, own: Offered) -> "Record":
        client, old, new = self.client, self.base, Base.of(own)
        if client is None or old is None:
            return Record(own)
        if old != UNKNOWN_BASE and old.weight != new.weight:
            client = replace(client, weight=own.weight)
        if old != UNKNOWN_BASE and old.checksum != new.checksum:
            client = replace(client, health=None, settings={})
        return Record(own, client, new)


class Drain(NamedTuple):
    reason: str | None
    is_saved: bool  # a client's drain lasts over a restart, and the program's own does not
    by: str | None = None
    at: str | None = None

    @property
    def is_exemption(self) -> bool:
        """Whether this is no drain, but marks one service as resumed while all are drained."""
        return self.reason is None


@dataclass(frozen=True, slots=True)
class Registry:
    records: dict[InstanceId, Record] = field(default_factory=dict)
    drains: dict[str, Drain] = field(default_factory=dict)  # by service, or EVERY_SERVICE

    def instances(self) -> dict[InstanceId, Offered]:
        return {id: offered for id, each in self.records.items() if (offered := each.offered)}

    def drain_of(self, name: str) -> Drain | None:
        drain = self.drains.get(name) or self.drains.get(EVERY_SERVICE)
        return drain if drain and not drain.is_exemption else None

    def next_lapse(self) -> float | None:
        offers = (each for record in self.records.values() for each in (record.own, record.client))
        return min((each.lapses_at for each in offers if each and each.lapses_at), default=None)

    def saved_part(self) -> "Registry":
        records = {id: Record(None, r.client, r.base) for id, r in self.records.items() if r.client}
        return Registry(records, {name: d for name, d in self.drains.items() if d.is_saved})

    def with_own(self, added: Iterable[Offered], removed: Iterable[InstanceId] = ()) -> "Registry":
        """One step, so that a service whose port is edited keeps its drain."""
        gone = {id for id in removed if self.records.get(id, Record()).own}
        records = {id: each for id, each in self.records.items() if id not in gone}
        for each in added:
            records[each.id] = self.records.get(each.id, Record()).with_own(each)
        return self._with(records)

    def with_client(self, offered: Offered) -> "Registry":
        own = self.records.get(offered.id, Record()).own
        return self._with(
            self.records | {offered.id: Record(own, offered, Base.of(own) if own else None)}
        )

    def without(self, wanted: InstanceId) -> "Registry":
        """With no port, all instances of the name."""
        return self._with({id: r for id, r in self.records.items() if not wanted.covers(id)})

    def without_lapsed(self, now: float) -> "Registry":
        def is_over(offered: Offered | None) -> bool:
            return bool(offered and offered.lapses_at and offered.lapses_at <= now)

        records = {id: each for id, each in self.records.items() if not is_over(each.own)}
        records |= {id: Record(each.own) for id, each in records.items() if is_over(each.client)}
        return self._with({id: each for id, each in records.items() if any(each)})

    def without_leftovers(self) -> "Registry":
        """Drop the saved overrides and drains of instances that the peer has not offered again."""
        names = {EVERY_SERVICE, *(id.name for id in self.instances())}
        records = {id: each for id, each in self.records.items() if each.offered}
        return Registry(records, {name: d for name, d in self.drains.items() if name in names})

    def drained(self, name: str | None, drain: Drain) -> "Registry":
        """With no name, it covers every service, also those that are offered later. The program's
        drain never replaces a client's, because only the client's lasts over a restart."""
        key, drains = name or EVERY_SERVICE, dict(self.drains)
        if name is None:
            kept = {} if drain.is_saved else drains
            drains = {each: d for each, d in kept.items() if d.is_saved and not d.is_exemption}
        old = drains.get(key)
        if drain.is_saved or not (old and old.is_saved and not old.is_exemption):
            drains[key] = drain
        return Registry(self.records, drains)

    def resumed(self, name: str | None) -> "Registry":
        drains = {each: drain for each, drain in self.drains.items() if name not in (None, each)}
        if name and (of_all := drains.get(EVERY_SERVICE)) and name in self.names():
            drains[name] = Drain(None, of_all.is_saved)
        return Registry(self.records, drains)

    def _with(self, records: dict[InstanceId, Record]) -> "Registry":
        """A service's drain ends with its last instance."""
        ended = self.names() - Registry(records).names()
        return Registry(records, {name: d for name, d in self.drains.items() if name not in ended})

    def names(self) -> set[str]:
        return {id.name for id in self.instances()}


def check_capacity(capacity: object) -> int:
    if type(capacity) is not int or not 1 <= capacity <= limits.SERVED_REQUESTS:
        raise InvalidInput(
            f"a capacity must be from 1 to {limits.SERVED_REQUESTS}, not {capacity!r:.40}"
        )
    return capacity


def as_services(instances: Iterable[Offered]) -> Services:
    """What the overlay is told of these instances."""
    by_name: dict[str, list[Offered]] = {}
    for each in instances:
        by_name.setdefault(each.id.name, []).append(each)
    check_count(sum(map(len, by_name.values())))
    services = {}
    for name, group in by_name.items():
        with_port = [each for each in group if each.id.port]
        local = next((each for each in with_port if each.id.host is None), None)
        services[name] = Offer(
            local.id.port if local else None,
            any(each.handler for each in group),
            (local or next((each for each in group if each.handler), group[0])).weight,
            tuple(each.endpoint for each in with_port if each is not local),
        )
    return services
