"""Who has offered and drained what on one peer, as a value. A change makes a new one.

The peer's *own* instances come from its program, flags or config file. Those of *clients* lie on
top, so that a reload cannot undo them. A client's offer of an endpoint that is also the peer's own
keeps that one's handler, and its check unless it brings another.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from quadpeer.api.offers import InstanceId
from quadpeer.node.services.offers import Offered

EVERY_SERVICE = "*"


class Registration(NamedTuple):
    offered: Offered
    ttl: float | None = None
    lapses_at: float | None = None  # on the monotonic clock
    check: Mapping[str, object] = {}  # as a client gave it, for the state directory


class Drain(NamedTuple):
    reason: str | None  # None exempts one service from a drain of all
    is_by_a_client: bool


@dataclass(frozen=True, slots=True)
class Registry:
    own: dict[InstanceId, Registration] = field(default_factory=dict)
    clients: dict[InstanceId, Registration] = field(default_factory=dict)
    drains: dict[str, Drain] = field(default_factory=dict)  # by service, or EVERY_SERVICE

    def instances(self) -> dict[InstanceId, Offered]:
        merged = {id: each.offered for id, each in self.own.items()}
        for id, (offered, *_) in self.clients.items():
            own = merged.get(id, offered)
            merged[id] = replace(own, weight=offered.weight, health=offered.health or own.health)
        return merged

    def names(self) -> set[str]:
        return {id.name for id in (*self.own, *self.clients)}

    def drained(self) -> dict[str, str]:
        """The reason for each service that is offered and drained."""
        of_all = self.drains.get(EVERY_SERVICE)
        drains = {name: self.drains.get(name, of_all) for name in self.names()}
        return {name: d.reason for name, d in drains.items() if d and d.reason is not None}

    def next_lapse(self) -> float | None:
        times = (each.lapses_at for each in (*self.own.values(), *self.clients.values()))
        return min(filter(None, times), default=None)

    def without(self, is_gone: Callable[[Registration], bool]) -> Self:
        """A service's drain ends with its last instance."""
        own, clients = (
            {id: each for id, each in layer.items() if not is_gone(each)}
            for layer in (self.own, self.clients)
        )
        ended = self.names() - {id.name for id in (*own, *clients)}
        drains = {name: drain for name, drain in self.drains.items() if name not in ended}
        return replace(self, own=own, clients=clients, drains=drains)

    def with_drain(self, name: str | None, drain: Drain) -> Self:
        """With no name, it covers every service, also those that are offered later."""
        if name is None:
            return replace(self, drains={} if drain.reason is None else {EVERY_SERVICE: drain})
        offered = {*self.names(), EVERY_SERVICE}  # so that the table is bounded
        drains = {each: old for each, old in self.drains.items() if each in offered}
        drains[name] = drain
        if drain.reason is None and EVERY_SERVICE not in drains:
            del drains[name]
        return replace(self, drains=drains)
